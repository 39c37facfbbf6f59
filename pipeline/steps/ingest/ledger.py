"""The inbox's ledger: how far each file has been read, and so which files have news."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path

from rvcast.pipeline.workspace.folder import Workspace
from rvcast.pipeline.workspace.state import read_state, write_state

DONE = "done"
# Seconds for which a file lies unchanged before it is moved to DONE.
_DONE_AFTER, _DONE_AFTER_GROWING = 86_400, 14 * 86_400
_SKEW = 2  # Seconds by which a writer's clock may run ahead.
_UNFINISHED = (".tmp", ".temp", ".part", ".partial", ".filepart", ".crdownload", ".swp", "~")


@dataclass(frozen=True)
class Entry:
    """An entry describes a file as it was when last read. Times are seconds on the wall clock."""

    version: list[int]  # Its size and the time of its last change.
    seen_at: float
    length: int = 0
    checksum: int = 0
    grew: bool = False
    again_at: float | None = None  # When to read it once more, even if it has not changed.

    @property
    def unread(self) -> int:
        """The bytes that are new, if the file has only been appended to."""
        size = self.version[0]
        return size - self.length if size >= self.length else size


def update_ledger(workspace: Workspace, entries: dict[str, Entry]) -> None:
    """Note these entries, and move the files that are long finished out of the way."""
    ledger, kept = _ledger(workspace) | entries, {}
    for path, version in _files(workspace):
        if (entry := ledger.get(path.name)) is None:
            continue
        idle = time.time() - entry.seen_at if version == entry.version else 0
        if idle > (_DONE_AFTER_GROWING if entry.grew else _DONE_AFTER) and not entry.again_at:
            move_to(path, DONE)
        else:
            kept[path.name] = vars(entry)
    write_state(workspace.state / "inbox.json", kept)


def _ledger(workspace: Workspace) -> dict[str, Entry]:
    noted = read_state(workspace.state / "inbox.json") or {}
    return {name: Entry(**entry) for name, entry in noted.items()}


def due_files(workspace: Workspace) -> Iterator[tuple[Path, Entry]]:
    """Yield each file that has to be read, with its entry as of now."""
    ledger, now = _ledger(workspace), time.time()
    for path, version in _files(workspace):
        entry, written = ledger.get(path.name), version[1] / 1e9
        # A writer whose clock runs a little ahead sends a bar just before it ends by ours.
        if written % 60 >= 60 - _SKEW and written // 60 == now // 60:
            continue
        if entry is None:
            yield path, Entry(version, now)
        elif entry.version != version:
            yield path, replace(entry, version=version, seen_at=now, grew=True)
        elif entry.again_at is not None and entry.again_at <= now:
            yield path, entry


def _files(workspace: Workspace) -> Iterator[tuple[Path, list[int]]]:
    for path in workspace.inbox.glob("*"):
        hidden = path.name.startswith((".", "~$")) or path.name.lower().endswith(_UNFINISHED)
        if not hidden and path.is_file() and (version := version_of(path)):
            yield path, version


def version_of(path: Path) -> list[int] | None:
    try:
        status = path.stat()
    except FileNotFoundError:
        return None
    return [status.st_size, status.st_mtime_ns]


def move_to(path: Path, folder: str) -> Path:
    """Move a file into a folder of the inbox, under a name that is free there."""
    (target := path.parent / folder).mkdir(exist_ok=True)
    names = (target / (f"{n}-{path.name[-200:]}" if n else path.name) for n in count())
    return path.rename(next(name for name in names if not name.exists()))
