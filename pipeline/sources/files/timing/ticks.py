"""Gather ticks into bars of one minute.

A tick at 10:00:00 belongs to the bar that ends at 10:01: clocks cut fractions off, so it may have
come after 10:00. But a tick exactly at a close, as a closing auction is, belongs to the bar that
ends then, since no trade comes after it.
"""

from collections.abc import Iterator
from datetime import timedelta

import numpy as np
import polars as pl

from rvcast.pipeline.market.clock import instant
from rvcast.pipeline.market.hours.sessions import sessions_between
from rvcast.pipeline.sources.files.columns.words import PRICES
from rvcast.pipeline.sources.files.reading import Known
from rvcast.pipeline.sources.files.tables.cells import LINE
from rvcast.pipeline.sources.files.timing.spacing import MINUTE
from rvcast.pipeline.sources.files.values.rows import NO_PRICE, Rows

_PARTS_HELD = 16
# Without a book, a close is a round time that is followed by this long a silence.
_SILENCE = 10 * MINUTE
_ROUND = 5 * MINUTE
_MARGIN = timedelta(minutes=1)


def minute_bars(chunks: Iterator[pl.DataFrame], rows: Rows, known: Known) -> pl.DataFrame:
    """Make a file's bars, with `micros` at their ends. A minute's ticks may lie anywhere in it."""
    parts: list[pl.DataFrame] = []
    close, micros, direction = pl.col("close"), pl.col("micros"), 0
    for chunk in chunks:
        rows.set_aside(chunk.filter(close <= 0), NO_PRICE, close)
        # Tied times say nothing of the direction, however many of them there are.
        newest_first = micros.diff().sign().over("instrument", "contract").sum() < 0
        direction = direction or (-1 if chunk.select(newest_first).item() else 1)
        ticks = chunk.filter(close > 0).select(
            "instrument",
            "contract",
            "micros",
            "volume",
            *(pl.coalesce(name, close) for name in PRICES),
            first="micros",
            order=pl.col(LINE) * direction,
        )
        parts.append(_merged(ticks, apart=micros % MINUTE == 0))
        if len(parts) > _PARTS_HELD:
            parts = [_merged(pl.concat(parts), apart=micros % MINUTE == 0)]
    held = pl.concat(parts).sort("instrument", "micros")
    moved = [
        part.with_columns(minute=(micros - _is_close(part, known).cast(pl.Int64)) // MINUTE)
        for part in held.partition_by("instrument") or [held]
    ]
    bars = _merged(pl.concat(moved), minute=pl.col("minute"))
    end = (pl.col("minute") + 1) * MINUTE
    bars = bars.with_columns(micros=end, bar_seconds=pl.lit(60, pl.Int32))
    return bars.sort("instrument", "micros", "contract")


def _is_close(part: pl.DataFrame, known: Known) -> pl.Expr:
    """Flag those of one instrument's sorted rows that are exactly at a close or a break."""
    micros = pl.col("micros")
    book = known.book_of(part["instrument"][0]) if part.height else None
    if book is None:
        following = (
            pl.when(pl.col("first") > micros.shift()).then("first").shift(-1).backward_fill()
        )
        return (micros % _ROUND == 0) & (following - micros >= _SILENCE).fill_null(True)
    days = sessions_between(book, instant(part["micros"][0]), instant(part["micros"][-1]) + _MARGIN)
    if not days:
        return pl.lit(False)
    ends, starts = np.concatenate([d.ends for d in days]), np.concatenate([d.starts for d in days])
    return micros.is_in(np.setdiff1d(ends, starts).tolist())


def _merged(rows: pl.DataFrame, **keys: pl.Expr) -> pl.DataFrame:
    """Merge rows that span `first` to `micros`, by minute. Equal times count in the order given."""
    keys = {"minute": pl.col("micros") // MINUTE} | keys
    return (
        rows.group_by("instrument", "contract", *(key.alias(name) for name, key in keys.items()))
        .agg(
            pl.col("open").sort_by("first", "order").first(),
            pl.col("high").max(),
            pl.col("low").min(),
            pl.col("close").sort_by("micros", "order").last(),
            pl.when(pl.col("volume").count() > 0).then(pl.col("volume").sum()).alias("volume"),
            pl.col("first").min(),
            pl.col("micros").max(),
            pl.col("order").max(),
        )
        .select(rows.columns)
    )
