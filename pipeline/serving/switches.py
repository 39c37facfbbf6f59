"""What an operator has switched off: in Prefect, or with a book's `paused`.

`serve` keeps Prefect's part in a state file, so that it holds in other processes, and while
Prefect is down.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from rvcast.pipeline.serving.cron import covers
from rvcast.pipeline.workspace.folder import Workspace
from rvcast.pipeline.workspace.state import read_note, write_note

Key = tuple[str, str | None]
"""A flow and a book. Ingest has no book."""


@dataclass(frozen=True)
class Switch:
    """A deployment is off as a whole, or at the times of some of its schedules."""

    all_off: bool = False
    lines_off: tuple[str, ...] = ()


def is_off(switches: Mapping[Key, Switch], workspace: Workspace, key: Key, due: datetime) -> bool:
    """Say whether a flow is switched off for a book at this time."""
    switch, book = switches.get(key, Switch()), workspace.settings.books.get(key[1] or "")
    if switch.all_off or book is None:
        return switch.all_off
    return book.paused or any(covers(line, due, book.zone) for line in switch.lines_off)


def read_switches(workspace: Workspace) -> dict[Key, Switch]:
    noted = read_note(_note(workspace)) or []
    return {(flow, book): Switch(all_off, tuple(lines)) for flow, book, all_off, lines in noted}


def write_switches(workspace: Workspace, switches: Mapping[Key, Switch]) -> None:
    write_note(_note(workspace), [(*key, s.all_off, s.lines_off) for key, s in switches.items()])


def _note(workspace: Workspace) -> Path:
    return workspace.state / "switches.json"
