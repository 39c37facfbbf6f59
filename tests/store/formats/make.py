"""Store a small simulated workspace in the current format, with what its views show.

python -m tests.store.formats.make
"""

import tarfile
import tempfile
from datetime import UTC, date
from pathlib import Path

import duckdb
import polars as pl

from rvcast.pipeline.market import clock
from rvcast.pipeline.serving.runs import RunRow, record_runs
from rvcast.pipeline.sources.simulated import simulate
from rvcast.pipeline.steps.backtest import Schedule, backtest
from rvcast.pipeline.steps.checkpoint import issue
from rvcast.pipeline.steps.ingest.load import ingest_bars
from rvcast.pipeline.steps.settle import settle
from rvcast.pipeline.store.files import StoreFiles
from rvcast.pipeline.store.writing.migrate import migrations
from tests.support import EU, at, empty_workspace, query

CONFIG = EU.replace('"09:00-17:00"', '"09:00-10:30", "12:00-12:30"')
CONFIG += 'events = "events.csv"\npositions = "positions.csv"\n'
# The first sessions are in a week when only London has changed its clocks.
FIRST, LAST = date(2024, 10, 30), date(2025, 3, 5)
ISSUED, NOT_ISSUED = at(f"{LAST} 09:30"), at(f"{LAST} 10:00")


def fill(folder):
    """A row in every view, and an import that can be undone."""
    workspace = empty_workspace(folder, CONFIG)
    (folder / "events.csv").write_text(f"time,name\n2025-02-05 10:00,rates\n{LAST} 10:00,rates\n")
    (folder / "positions.csv").write_text("portfolio,instrument,notional\na,FTSE,5e6\na,DAX,-4e6\n")
    bars = simulate(workspace.book("eu"), FIRST, LAST)
    gap = (at(f"2025-03-04 {time}").astimezone(UTC) for time in ("09:30", "10:15"))
    lost = pl.col("ts").is_between(*gap)
    ingest_bars(workspace, bars.filter(~lost), "simulated")
    ingest_bars(workspace, bars[:1].with_columns(close="high"), "simulated revision")
    ingest_bars(workspace, bars[1:2].with_columns(close=-1.0), "simulated fault")
    backtest(workspace, "eu", Schedule(warm_up=89))
    issue(workspace, "eu", ISSUED, origin="scheduled", now=ISSUED)
    settle(workspace, "eu", LAST)
    now = clock.now()
    record_runs(workspace, [RunRow("simulated", "checkpoint", "eu", ISSUED, now, now)])
    return workspace


def main():
    archive = Path(__file__).with_name(f"{len(migrations()):03d}.tar.xz")
    with tempfile.TemporaryDirectory() as scratch, tarfile.open(archive, "x:xz") as tar:
        workspace = fill(Path(scratch))
        shown = workspace.root / "shown"
        shown.mkdir()
        for view in query(workspace, "SHOW TABLES")["name"]:
            query(workspace, f"FROM {view} ORDER BY ALL").write_parquet(shown / f"{view}.parquet")
        # The snapshots are left out: they hold this folder's path, and any release rebuilds them.
        inputs = workspace.root / "rvcast.toml", *workspace.root.glob("*.csv")
        for path in (*inputs, StoreFiles(workspace.root).store, shown):
            tar.add(path, path.relative_to(workspace.root))
    print(f"Wrote {archive}, with DuckDB {duckdb.__version__}.")


if __name__ == "__main__":
    main()
