"""What the grid has doubted is said beside the figures that it bears on."""

from datetime import UTC

import polars as pl

from rvcast.pipeline.sources.simulated import simulate
from rvcast.pipeline.steps.ingest.load import ingest_bars
from tests.support import FIRST_DAY, LAST_DAY, at, in_process


def test_a_change_of_units_is_named_by_forecast_and_risk(workspace):
    bars = simulate(workspace.book("eu"), FIRST_DAY, LAST_DAY).filter(instrument="DAX")
    late = bars.filter(pl.col("ts") > at(f"{LAST_DAY} 10:00").astimezone(UTC))
    ingest_bars(workspace, late.with_columns(pl.col("open", "high", "low", "close") / 100), "feed")
    (workspace.root / "p.csv").write_text("symbol,notional\nDAX,500000\n")
    for command in (["forecast"], ["risk", "--positions", "p.csv"]):
        done = in_process(*command, "--at", f"{LAST_DAY} 12:00", cwd=workspace.root)
        assert "The price level of DAX shifted" in " ".join(done.stderr.split())
