"""How quickly the command answers, as a whole process."""

import tempfile
from datetime import UTC, datetime, time
from functools import partial
from pathlib import Path

from benchmarks.timing import LAST_DAY, medians, process_cost, simulated_workspace
from rvcast.pipeline.steps.checkpoint import issue


def run() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        workspace = simulated_workspace(Path(scratch), 1250)
        issue(workspace, "sim", datetime.combine(LAST_DAY, time(12), UTC))
        rvcast = partial(process_cost, workspace.root, "-m", "rvcast")
        helping, asking, valuing = medians(
            lambda: rvcast("--help"),
            lambda: rvcast("sql", "FROM latest_forecasts"),
            lambda: rvcast("risk", "--at", f"{LAST_DAY} 12:00", "-p", "S0=5m", "-p", "S1=-4m"),
            repeats=15,
        )
    print(f"rvcast --help: {helping:.2f} s (target: at most 0.3)")
    print(f"rvcast sql on latest_forecasts: {asking:.2f} s (at most 0.7)")
    print(f"rvcast risk from the record: {valuing:.2f} s (at most 2)")
