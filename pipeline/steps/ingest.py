"""Take bars into the store."""

from datetime import datetime

import polars as pl

from pipeline.market import clock
from pipeline.steps.derive import follow_bars, transaction
from pipeline.store.bars import add_bars
from pipeline.workspace import Workspace


def ingest_bars(
    workspace: Workspace, bars: pl.DataFrame, source: str, now: datetime | None = None
) -> None:
    """Store a feed's bars, which have the columns of the table `bars`, in one transaction."""
    now = now or clock.now()
    with transaction(workspace) as store:
        spans = add_bars(store, bars.filter(pl.col("ts") <= now))
        changed = {name: (first, last) for name, first, last in spans.rows()}
        follow_bars(store, workspace, changed, now=now)
