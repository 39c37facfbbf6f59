"""A workspace's clock: the wall clock, unless a demo has set it to a simulated day."""

from datetime import datetime

from rvcast.pipeline.market import clock
from rvcast.pipeline.workspace.folder import Workspace
from rvcast.pipeline.workspace.state import read_state, write_state

_STATE_FILE = "replay.json"


def replay_clock(workspace: Workspace) -> datetime | None:
    text = workspace.settings.simulated and read_state(workspace.state / _STATE_FILE)
    return datetime.fromisoformat(text) if text else None


def set_replay_clock(workspace: Workspace, now: datetime) -> None:
    write_state(workspace.state / _STATE_FILE, now.isoformat())


def workspace_now(workspace: Workspace) -> datetime:
    """Read the wall clock, or the replay's clock during and after a demo."""
    return replay_clock(workspace) or clock.now()
