"""Fill in the outcomes of stored forecasts of prices, portfolios, and variance past the close.

Each is read from the continuous series of the grid, as in a backtest. All books are looked up as
one, so each series is named with its book.
"""

from collections.abc import Mapping
from datetime import date, datetime, timedelta
from typing import NamedTuple

import numpy as np
import polars as pl

from rvcast.pipeline.common.arrays import Floats, Ints
from rvcast.pipeline.common.sql_text import query_text
from rvcast.pipeline.market.measures import continuous
from rvcast.pipeline.market.measures.continuous import ContinuousSeries
from rvcast.pipeline.market.measures.definitions import definitions
from rvcast.pipeline.market.measures.outcomes import later_outcomes_of
from rvcast.pipeline.store.prices.bars import read_bars
from rvcast.pipeline.store.prices.spans import within
from rvcast.pipeline.store.writing.writer import Store
from rvcast.pipeline.workspace.settings import Book
from rvcast.pipeline.workspace.settings.horizons import OPEN, PAST_CLOSE, Horizon

_KEY = ["book", "checkpoint", "horizon"]
_OF_PRICES = ("actual_prices", "actual_returns", "actual_variances")
_SERIES = pl.concat_str("book", "instrument", separator="\n").alias("instrument")
_LONGEST_HORIZON = timedelta(days=200)
_LONGEST_NIGHT = timedelta(days=60)
_FEW_CELLS = 200_000  # Portfolios' rows times series.


class Due(NamedTuple):
    """A book's horizons that end at `since` or later, and start in a session up to `last`."""

    book: Book
    since: datetime
    last: date


def fill_outcomes(store: Store, due: Mapping[str, Due]) -> bool:
    """Bring these horizons' outcomes into line with the grid, and say whether any had ended."""
    names, (books, since, last) = list(due), zip(*due.values(), strict=True)
    earliest = min(since).date() - _LONGEST_HORIZON
    laws = store.frame(query_text("ended_horizons"), [names, [*since], [*last], earliest])
    if laws.is_empty():
        return False
    prices = _series(store, laws, dict(zip(names, books, strict=True)))
    legs = _price_outcomes(prices, laws)
    fresh = legs.group_by("row_id", maintain_order=True).agg(
        *map(pl.first, _KEY),
        *(f"new_{name}" for name in _OF_PRICES),
        changed=pl.any_horizontal(_differs(name) for name in _OF_PRICES).any(),
    )
    _update(store, "risk_laws", fresh, _OF_PRICES)
    ended = fresh.select(*_KEY, "changed")
    _fill_portfolios(store, prices, ended, legs, due)
    _fill_variances(store, prices, ended.filter(pl.col("horizon").is_in(PAST_CLOSE)), due)
    return True


def _series(store: Store, laws: pl.DataFrame, books: Mapping[str, Book]) -> ContinuousSeries:
    """Read the sessions that these horizons cover, and the one before if any crosses a close."""
    crossing = pl.col("horizon").is_in(PAST_CLOSE)
    final = pl.when(crossing).then(pl.col("horizon_end").dt.date() + timedelta(days=7))
    bounds = laws.group_by("book").agg(
        first=pl.col("session_date").min(),
        last=final.otherwise("session_date").max(),
        from_close=(crossing & pl.col("seen_steps").list.contains(0)).any(),
    )
    spans = {}
    for name, first, last, from_close in bounds.rows():
        query = "SELECT max(session_date) FROM grid WHERE book = ? AND session_date BETWEEN ? AND ?"
        days = [name, first - _LONGEST_NIGHT, first - timedelta(days=1)]
        spans[name] = (from_close and store.rows(query, days)[0][0]) or first, last
    rows = store.frame(
        f"SELECT book, {', '.join(continuous.COLUMNS)} FROM grid WHERE {within(spans)}"
    )
    spreads = {
        f"{name}\n{spread}": {f"{name}\n{leg}": weight for leg, weight in legs.items()}
        for name in spans
        for spread, legs in books[name].spreads.items()
    }
    return ContinuousSeries.of(rows.with_columns(_SERIES), spreads)


def _price_outcomes(prices: ContinuousSeries, laws: pl.DataFrame) -> pl.DataFrame:
    """Give a row for each instrument of each law, with its `start` and its new outcomes.

    A horizon is found in the grid by its times, so that its outcome outlives a change of hours.
    """
    unknown = pl.col("instruments").list.eval(pl.when(pl.element().is_null()).then(0.0))
    legs = (
        laws.with_columns(pl.col(_OF_PRICES).fill_null(unknown))
        .explode("instruments", "seen_steps", "priced_at", *_OF_PRICES)
        .rename({"instruments": "instrument"})
    )
    series = prices.numbers(legs.select(_SERIES).to_series())
    since, until = (legs[name].dt.epoch("us").to_numpy() for name in ("priced_at", "horizon_end"))
    start = prices.at(series, since, (legs["seen_steps"] == 0).to_numpy())
    end = prices.at(series, until, (legs["horizon"] == OPEN).to_numpy())
    found = prices.outcomes(start, end, legs["horizon"].is_in(PAST_CLOSE).to_numpy())
    figures = found.price, np.expm1(found.log_return), found.squares
    return legs.with_columns(
        *(
            pl.Series(f"new_{k}", v, nan_to_null=True)
            for k, v in zip(_OF_PRICES, figures, strict=True)
        ),
        start=start,
        series=series,
    )


def _fill_portfolios(
    store: Store,
    prices: ContinuousSeries,
    ended: pl.DataFrame,
    instruments: pl.DataFrame,
    due: Mapping[str, Due],
) -> None:
    """Follow each portfolio whose prices' outcomes have changed, or that holds an expiry."""
    with store.showing("ended", ended):
        legs = store.frame(query_text("ended_positions"), [ended["checkpoint"].min()])
    if legs.is_empty():
        return
    # The models take a second to import, which an ingest with no forecasts to settle is spared.
    from rvcast.pipeline.evaluation.risk_outcomes import OUTCOMES

    located = instruments.select(*_KEY, "instrument", "series", "start", "horizon_end")
    legs = legs.join(located, [*_KEY, "instrument"], maintain_order="left")
    # A checkpoint's few rows are followed for all books at once, and a long history book by book.
    few = legs["row_id"].n_unique() * legs["series"].n_unique() <= _FEW_CELLS
    parts = legs.partition_by("horizon" if few else ["book", "horizon"])
    fresh = pl.concat(_followed(store, prices, part, due) for part in parts)
    _update(
        store,
        "portfolios",
        fresh.with_columns(changed=pl.any_horizontal(map(_differs, OUTCOMES))),
        OUTCOMES,
    )


def _followed(
    store: Store, prices: ContinuousSeries, legs: pl.DataFrame, due: Mapping[str, Due]
) -> pl.DataFrame:
    """Give the new outcomes of portfolios over one horizon, from a row for each leg."""
    from rvcast.pipeline.evaluation.risk_outcomes import OUTCOMES, profits
    from rvcast.pipeline.models.risk.expiries import ContractBars

    rows = legs.unique("row_id", keep="first", maintain_order=True)
    row = legs["row_id"].rle_id().to_numpy()
    named = legs.select(pl.concat_str("series", "contract", separator="\n", ignore_nulls=True))
    _, firsts, column = np.unique(
        named.to_series().to_numpy(), return_index=True, return_inverse=True
    )
    notionals, start = np.zeros((len(rows), 1, len(firsts))), np.full((len(rows), len(firsts)), -1)
    np.add.at(notionals[:, 0], (row, column), legs["notional"].to_numpy())
    start[row, column] = legs["start"].to_numpy()

    expiries = legs.with_columns(row=row, column=column).drop_nulls("contract")
    bars: dict[tuple[str, str], ContractBars] = {}
    for book, name in expiries["book", "instrument"].unique().rows():
        own = due[book].book
        last = max(expiries["horizon_end"]) + timedelta(minutes=own.bar_minutes)
        wanted = {name: ([name], min(expiries["checkpoint"]), last)}
        bars[book, name] = ContractBars(own, read_bars(store, wanted)[name])
    of_rows = expiries.with_columns(pl.col("checkpoint").dt.epoch("us")).rows_by_key(
        "row", named=True
    )

    def spreads(origins: Ints, times: Ints) -> Floats:
        paths = np.zeros((*times.shape, len(firsts)))
        for place, origin in enumerate(origins.tolist()):
            for leg in of_rows.get(origin, ()):
                which = leg["contract"], leg["leader"], leg["spread"], leg["checkpoint"]
                paths[place, :, leg["column"]] = (
                    np.nan
                    if leg["spread"] is None
                    else bars[leg["book"], leg["instrument"]].moves(*which, times[place])
                )
        return paths

    ends = rows["horizon_end"].dt.epoch("us").to_numpy()[:, None]
    held = legs["series"].to_numpy()[firsts], start, notionals, spreads
    found = profits(prices, *held, [Horizon(rows["horizon"][0])], ends)[..., 0, 0]
    return rows.select("row_id", *_KEY, *OUTCOMES).with_columns(
        pl.Series(f"new_{name}", values, nan_to_null=True)
        for name, values in zip(OUTCOMES, found, strict=True)
    )


def _fill_variances(
    store: Store, prices: ContinuousSeries, ended: pl.DataFrame, due: Mapping[str, Due]
) -> None:
    """A forecast of a series that the book now defines otherwise keeps the outcome that it has."""
    if ended.is_empty():
        return
    with store.showing("ended", ended):
        rows = store.frame(
            "SELECT rowid AS row_id, book, session_date, checkpoint, instrument, horizon, "
            "horizon_end, seen_steps, definition, actual FROM forecasts "
            "SEMI JOIN ended USING (book, checkpoint, horizon) WHERE checkpoint >= ?",
            [ended["checkpoint"].min()],
        )
    current = [
        f"{name}\n{definition}"
        for name, day in rows["book", "session_date"].unique().rows()
        for definition in definitions(due[name].book.on(day))
    ]
    fresh = pl.Series(later_outcomes_of(rows.with_columns(_SERIES), prices), nan_to_null=True)
    is_current = pl.concat_str("book", "definition", separator="\n").is_in(current)
    rows = rows.with_columns(new_actual=pl.when(is_current).then(fresh).otherwise("actual"))
    _update(store, "forecasts", rows.with_columns(changed=_differs("actual")), ("actual",))


def _differs(name: str) -> pl.Expr:
    """Compare a column with its new values. Running sums round by where they began."""
    old, new = pl.col(name), pl.col(f"new_{name}")
    return ((old - new).abs() > 1e-7 * old.abs()).fill_null(old.ne_missing(new))


def _update(store: Store, table: str, rows: pl.DataFrame, columns: tuple[str, ...]) -> None:
    """Set columns to their new values. A checkpoint is published whole, so all of it is stamped."""
    if (changed := rows.filter("changed")).is_empty():
        return
    assigned = ", ".join(f"{name} = new_{name}" for name in columns)
    fresh = changed.select(
        "row_id", *(f"new_{name}" for name in columns), of_book="book", at="checkpoint"
    )
    since = [changed["checkpoint"].min()]
    with store.showing("fresh", fresh):
        query = f"UPDATE {table} SET {assigned} FROM fresh WHERE {table}.rowid = row_id"
        store.rows(f"{query} AND checkpoint >= ?", since)
        store.rows(
            f"UPDATE {table} SET batch = {store.stamp()} WHERE checkpoint >= ? "
            'AND (book, checkpoint) IN (SELECT of_book, "at" FROM fresh)',
            since,
        )
