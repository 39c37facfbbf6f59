"""Issued forecasts are a record in the store: only the outcome of one is ever filled in."""

from collections.abc import Mapping

import polars as pl

from rvcast.pipeline.market.measures.outcomes import outcomes_of
from rvcast.pipeline.store.prices.spans import Spans, by_book, within
from rvcast.pipeline.store.writing.writer import Store
from rvcast.pipeline.workspace.settings.horizons import PAST_CLOSE


def read_scheduled(store: Store, spans: Spans) -> dict[str, pl.DataFrame]:
    """Read each book's scheduled forecasts."""
    query = f"SELECT * EXCLUDE batch FROM forecasts WHERE {within(spans)} AND origin = 'scheduled'"
    return by_book(store.frame(query), spans)


def fill_actuals(
    store: Store, spans: Spans, rows: pl.DataFrame, current: Mapping[str, list[str]]
) -> None:
    """Bring the outcomes of these sessions into line with `rows`, their grid, which has `book`.

    A forecast whose definition is not among its book's `current` ones keeps the outcome it has.
    Horizons past the close are left to `fill_outcomes`.
    """
    forecasts = store.frame(
        "SELECT rowid AS row_id, book, session_date, checkpoint, instrument, horizon, horizon_end, "
        f"seen_steps, last_step, definition, actual FROM forecasts WHERE {within(spans)}"
    )
    if forecasts.is_empty():
        return
    # All books are looked up as one, so each series is named with its book.
    series = pl.concat_str("book", "instrument", separator="\n").alias("instrument")
    fresh = outcomes_of(forecasts.with_columns(series), rows.with_columns(series))
    known = [f"{name}\n{each}" for name, listed in current.items() for each in listed]
    is_current = pl.concat_str("book", "definition", separator="\n").is_in(known)
    is_current &= ~pl.col("horizon").is_in(PAST_CLOSE)
    outcome = pl.when(is_current).then(pl.Series(fresh, nan_to_null=True)).otherwise("actual")
    # A checkpoint is published as a whole, so all of its rows are stamped if one changes.
    changed = forecasts.with_columns(outcome=outcome).filter(
        pl.col("outcome").ne_missing(pl.col("actual")).any().over("book", "checkpoint")
    )
    if not changed.is_empty():
        with store.showing("outcomes", changed.select("row_id", "outcome")):
            store.rows(
                f"UPDATE forecasts SET actual = outcome, batch = {store.stamp()} "
                f"FROM outcomes WHERE forecasts.rowid = row_id AND {within(spans)}"
            )
