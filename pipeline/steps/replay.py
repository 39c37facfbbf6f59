"""A workspace's clock: the wall clock, unless a demo has set it to a simulated day."""

from datetime import datetime

from pipeline.market import clock
from pipeline.steps.notes import read_note, write_note
from pipeline.workspace import Workspace

_NOTE = "replay.json"


def replay_clock(workspace: Workspace) -> datetime | None:
    text = workspace.settings.simulated and read_note(workspace.state / _NOTE)
    return datetime.fromisoformat(text) if text else None


def set_replay_clock(workspace: Workspace, now: datetime) -> None:
    write_note(workspace.state / _NOTE, now.isoformat())


def workspace_now(workspace: Workspace) -> datetime:
    """The wall clock, or the replay's clock while or after a demo replays."""
    return replay_clock(workspace) or clock.now()
