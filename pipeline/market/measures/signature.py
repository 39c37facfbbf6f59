"""The volatility signature: mean realized variance against the interval at which it is sampled."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from rvcast.pipeline.market import clock
from rvcast.pipeline.market.bars import split
from rvcast.pipeline.market.cleaning.earlier import Earlier
from rvcast.pipeline.market.hours.sessions import sessions_between
from rvcast.pipeline.market.hours.timeline import Timeline, previous
from rvcast.pipeline.market.measures.completeness import judge
from rvcast.pipeline.market.sampling.returns import on_grid
from rvcast.pipeline.workspace.settings import Book

INTERVALS = (1, 2, 3, 5, 10, 15, 20, 30, 60, 120)
_SCHEMA = pl.Schema(
    {"instrument": pl.String(), "minutes": pl.Int64(), "sessions": pl.Int64()}
    | dict.fromkeys(("rv", "std_error"), pl.Float64())
)


def signature(book: Book, bars: pl.DataFrame, intervals: Sequence[int] = INTERVALS) -> pl.DataFrame:
    """Average each instrument's realized variance over its usable sessions, by sampling interval.

    Noise raises realized variance at short intervals, so `bar` is best set where the curve levels
    off. `bars` is as for `book_rows`, and is cleaned in the same way. Intervals are in minutes,
    and count from the start of each span of hours. Those that are no multiple of an instrument's
    bars are left out. `std_error` is that of the mean `rv`, if sessions were independent.
    """
    found, now = [], clock.micros(clock.now())
    for name, own in split(bars, book.instruments).items():
        days = sessions_between(book, *map(clock.instant, own.ts[[0, -1]])) if len(own.ts) else []
        if not days:
            continue
        timeline = Timeline.of(days)
        series = on_grid(own, timeline, Earlier(), now)
        usable = judge(series, timeline.total(series.returns**2), timeline, now).usable
        if series.moves is None or not (count := int(usable.sum())):
            continue
        moves, (opens, closes, session) = series.moves, timeline.spans
        span, length = closes.searchsorted(moves.ts), int(np.median(own.seconds))
        for minutes in (each for each in intervals if 60 * each % length == 0):
            interval = (moves.ts - opens[span] - 1) // (minutes * clock.MINUTE)
            begins = np.append(
                0, np.flatnonzero((interval != previous(interval)) | (span != previous(span)))
            )
            squares = np.add.reduceat(moves.values, begins) ** 2
            rv = np.bincount(session[span[begins]], squares, len(days))[usable]
            error = rv.std(ddof=1) / np.sqrt(count) if count > 1 else None
            found.append((name, minutes, count, rv.mean(), error))
    return pl.DataFrame(found, _SCHEMA, orient="row")
