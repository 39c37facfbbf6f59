"""Time a whole checkpoint (read, condition, store, publish), as history grows tenfold."""

import tempfile
from datetime import UTC, datetime, time, timedelta
from pathlib import Path

from benchmarks.timing import LAST_DAY, medians, simulated_workspace
from rvcast.pipeline.steps.checkpoint import issue
from rvcast.pipeline.store.integrity.copies import renew_backup
from rvcast.pipeline.store.writing.transaction import transaction
from rvcast.pipeline.workspace.folder import Workspace

OPEN = datetime.combine(LAST_DAY, time(9), UTC)
SESSIONS = 250


def _with_history(folder: Path, sessions: int) -> Workspace:
    """Make bars, and as many fits, forecasts and laws as a desk would have issued over them."""
    workspace = simulated_workspace(folder, sessions)
    issue(workspace, "sim", OPEN)
    days = f"(SELECT ({sessions} - range)::INT AS ago FROM range({sessions}))"
    with transaction(workspace) as store:
        moved = f"session_date - ago AS session_date, {store.stamp()} AS batch"
        for table in ("forecasts", "laws"):
            store.rows(
                f"INSERT INTO {table} SELECT issued.* REPLACE ({moved}, "
                "checkpoint - to_days(ago) + to_minutes(5 * step) AS checkpoint) "
                f"FROM {table} AS issued, {days}, range(96) AS steps(step) ORDER BY checkpoint"
            )
        store.rows(
            f"INSERT INTO fits SELECT fits.* REPLACE ({moved}, fit_id || ago AS fit_id) "
            f"FROM fits, {days}"
        )
    renew_backup(workspace.root)
    return workspace


def _next_checkpoint(workspace: Workspace):
    times = (OPEN + timedelta(minutes=5 * step) for step in range(1, 96))
    return lambda: issue(workspace, "sim", next(times), origin="scheduled")


def run() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        desks = [_with_history(Path(scratch, str(n)), n) for n in (SESSIONS, 10 * SESSIONS)]
        short, long = medians(*map(_next_checkpoint, desks), repeats=95)
    print(f"{SESSIONS} sessions of history: {1e3 * short:.0f} ms (target: at most 150)")
    print(f"Ten times that: {1e3 * long:.0f} ms, a ratio of {long / short:.2f} (at most 1.5)")
