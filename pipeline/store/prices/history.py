"""Read the past rows of a book's grid that a fit is given."""

from datetime import date, timedelta

import polars as pl

from rvcast.pipeline.models.inputs.history import REACH
from rvcast.pipeline.store.prices.grid import read_grid
from rvcast.pipeline.store.writing.writer import Store

# Sessions in which nothing moved are dropped from a history, so a few more are read than it needs.
_SESSIONS_READ = REACH + REACH // 10


def read_history(store: Store, name: str, before: date) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Read a book's rows before a date, as far back as any can bear on a fit, and its findings."""
    first = store.rows(
        "SELECT DISTINCT session_date FROM grid WHERE book = ? AND session_date < ? "
        f"ORDER BY session_date DESC LIMIT 1 OFFSET {_SESSIONS_READ}",
        [name, before],
    )
    rows = read_grid(store, name, first[0][0] if first else date.min, before - timedelta(days=1))
    return rows, read_findings(store, name)


def read_findings(store: Store, name: str) -> pl.DataFrame:
    """Read the kinds of finding of each of a book's sessions, which say why history is short."""
    return store.frame("SELECT DISTINCT session_date, kind FROM grid_issues WHERE book = ?", [name])
