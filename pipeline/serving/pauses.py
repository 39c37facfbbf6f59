"""Say what an operator has paused: in Prefect, or with a book's `paused`.

`serve` keeps Prefect's part in a state file, so that it holds in other processes, and while
Prefect is down.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from rvcast.pipeline.serving.cron import covers
from rvcast.pipeline.workspace.folder import Workspace
from rvcast.pipeline.workspace.state import read_state, write_state

Key = tuple[str, str | None]
"""A flow and a book. Ingest has no book."""


@dataclass(frozen=True)
class Pause:
    """A deployment is paused as a whole, or at the times of the schedules in `lines`."""

    whole: bool = False
    lines: tuple[str, ...] = ()


def is_paused(pauses: Mapping[Key, Pause], workspace: Workspace, key: Key, due: datetime) -> bool:
    """Say whether a flow is paused for a book at this time."""
    pause, book = pauses.get(key, Pause()), workspace.settings.books.get(key[1] or "")
    if pause.whole or book is None:
        return pause.whole
    return book.paused or any(covers(line, due, book.zone) for line in pause.lines)


def read_pauses(workspace: Workspace) -> dict[Key, Pause]:
    noted = read_state(_state_file(workspace)) or []
    return {(flow, book): Pause(whole, tuple(lines)) for flow, book, whole, lines in noted}


def write_pauses(workspace: Workspace, pauses: Mapping[Key, Pause]) -> None:
    write_state(_state_file(workspace), [(*key, s.whole, s.lines) for key, s in pauses.items()])


def _state_file(workspace: Workspace) -> Path:
    return workspace.state / "switches.json"
