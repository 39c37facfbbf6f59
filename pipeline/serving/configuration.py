"""Find the configuration in force: `rvcast.toml`, or under `serve` its last good version.

Every run is a process of its own, so `serve` keeps that version in a state file.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from functools import lru_cache
from pathlib import Path

from filelock import FileLock, Timeout

from rvcast.pipeline.common.errors import ConfigError, RvcastError
from rvcast.pipeline.workspace.folder import Workspace
from rvcast.pipeline.workspace.paths import CONFIG_NAME, STATE_NAME
from rvcast.pipeline.workspace.settings.load import load_settings, read_text
from rvcast.pipeline.workspace.state import cannot_write, read_state, write_state


@dataclass(frozen=True)
class ServeState:
    """What a running `serve` tells the other processes of its workspace."""

    api: str | None = None  # The address of its own Prefect server.
    accepted: str | None = None  # The last text of the configuration that it took up.
    refused: str | None = None  # A later text that it would not take up,
    why_refused: str | None = None  # and the reason.
    prefect_fault: str | None = None  # Why Prefect starts no runs, if it does not.

    def write(self, root: Path) -> None:
        write_state(root / STATE_NAME / "serve.json", asdict(self))


def serve_state(root: Path) -> ServeState:
    """Read the state of a running `serve`. The file outlives a kill, so it counts with the lock."""
    noted = read_state(root / STATE_NAME / "serve.json")
    try:
        if noted:
            with _lock(root).acquire(blocking=False):
                pass
    except Timeout:
        return ServeState(**noted)
    return ServeState()


@contextmanager
def sole_server(root: Path) -> Iterator[None]:
    """Hold the workspace for one `serve` or demo. The system frees it however the process ends."""
    lock = _lock(root)
    try:
        lock.acquire(timeout=1)  # `serve_state` takes it for an instant.
    except Timeout:
        raise RvcastError(
            f"Another `rvcast serve` or `rvcast demo` is already running on {root}. Stop it "
            "first, or name another workspace."
        ) from None
    except OSError as error:
        raise cannot_write(root, error) from None
    try:
        ServeState().write(root)
        yield
    finally:
        lock.release()


def saved(root: Path) -> Workspace:
    """Open the workspace as it is saved. Raise ConfigError if that is wrong, or was refused."""
    text, state = read_text(root / CONFIG_NAME), serve_state(root)
    if text == state.refused:
        raise ConfigError(state.why_refused)
    return parsed(root, text)


def in_force(root: Path) -> Workspace:
    """Open the workspace as it is saved, or else as a running `serve` last accepted it."""
    try:
        return saved(root)
    except ConfigError:
        if (accepted := serve_state(root).accepted) is None:
            raise
        return parsed(root, accepted)


@lru_cache(maxsize=8)
def parsed(root: Path, text: str) -> Workspace:
    """Parse a configuration once, since checking a hundred books takes a while."""
    return Workspace(root, load_settings(root / CONFIG_NAME, text))


def _lock(root: Path) -> FileLock:
    return FileLock(root / STATE_NAME / "serve.lock")
