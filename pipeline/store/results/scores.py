"""Store backtests and scores."""

from collections.abc import Iterable, Mapping

import polars as pl

from rvcast.pipeline.store.prices.spans import Spans, within
from rvcast.pipeline.store.reader import Reader
from rvcast.pipeline.store.writing.writer import Store


def replace_live_scores(store: Store, spans: Spans, scores: Mapping[str, pl.DataFrame]) -> None:
    """Make each book's scores all that the live record has for these sessions."""
    if store.rows(f"DELETE FROM scores WHERE source = 'live' AND {within(spans)}") != [(0,)]:
        store.rewrote_history()
    labelled = (rows.with_columns(book=pl.lit(name)) for name, rows in scores.items())
    store.append("scores", pl.concat(labelled, rechunk=True).with_columns(source=pl.lit("live")))


def replace_backtest(
    store: Store,
    run: dict[str, object],
    tables: Mapping[str, Iterable[pl.DataFrame]],
    scores: pl.DataFrame,
) -> None:
    """Make this run, a row of `backtests`, its book's latest backtest, with these tables' rows."""
    book = run["book"]
    for table, frames in {"backtests": [pl.DataFrame([run])], **tables}.items():
        store.rows(f"DELETE FROM {table} WHERE book = ?", [book])
        for frame in frames:
            store.append(table, frame)
    store.rows("DELETE FROM scores WHERE book = ? AND source = 'backtest'", [book])
    store.append("scores", scores.with_columns(book=pl.lit(book), source=pl.lit("backtest")))
    store.rewrote_history()


def read_left_out(reader: Reader, book: str) -> pl.DataFrame:
    """Read what the book's latest backtest could not score."""
    return reader.frame("FROM backtest_left_out WHERE book = ?", [book])
