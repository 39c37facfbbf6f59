"""Tell the reader of a forecast about the findings of the grid that bear on it."""

from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np
import polars as pl

from rvcast.pipeline.common.listing import first_few
from rvcast.pipeline.market.clock import micros
from rvcast.pipeline.market.hours.sessions import Session, next_session
from rvcast.pipeline.market.hours.times import local
from rvcast.pipeline.market.quality import Quality
from rvcast.pipeline.workspace.settings import Book

SHIFT_MEMORY = timedelta(days=7)  # A change of units is mentioned for this long.

_SENTENCES = {
    "level_shift": "The price level of {names} shifted ({first}). That was taken for a change of "
    "units or a split, and not for a move. Contracts are valued at the new price, so check that "
    "its unit is that of their point values.",
    "locked": "The price of {names} stands at the extreme of a large move, since {time}. The "
    "market may be at its limit or halted, and the move may have further to go. The forecast "
    "covers the time since then too.",
    "interpolated": "Prices of {names} look interpolated ({first}), so those steps count as not "
    "observed. Give the bars as they traded, and leave an outage empty.",
    "bad_volume": "Some or all of today's volume of {names} is not used ({first}). If that "
    "persists, check its unit, and that it is each bar's own.",
    "bad_range": "Some or all of today's highs and lows of {names} are not used ({first}). If that "
    "persists, check that they are each bar's own.",
    "bad_fine_bars": "Some or all of today's finer bars of {names} are not used ({first}).",
}


@dataclass(frozen=True)
class Doubts:
    """The doubts at a checkpoint, in sentences. `locked` lists who stands at a limit or a halt."""

    sentences: tuple[str, ...] = ()
    locked: frozenset[str] = frozenset()


NO_DOUBTS = Doubts()


def doubts_at(findings: pl.DataFrame, rows: pl.DataFrame, book: Book, at: datetime) -> Doubts:
    """Word the findings up to a checkpoint. `rows` has the `quality` of its session's grid."""
    session, kind, ts = next_session(book, at), pl.col("kind"), pl.col("ts")
    today, shifted = pl.col("session_date") == session.date, kind == "level_shift"
    found = findings.filter(ts <= at, today | (shifted & (ts >= at - SHIFT_MEMORY))).sort("ts")
    grades = dict(rows.filter(today)["instrument", "quality"].rows())
    holds = [
        what != "locked" or _still_locked(grades[name], session, since, at)
        for name, what, since in found["instrument", "kind", "ts"].rows()
    ]
    found, sentences = found.filter(pl.Series(holds, dtype=pl.Boolean)), []
    for what, sentence in _SENTENCES.items():
        if (own := found.filter(kind=what)).height:
            names, first = own["instrument"].unique(maintain_order=True), own.row(0, named=True)
            time = local(first["ts"], book)
            whose = f"{names[0]} " * (len(names) > 1)
            sentences.append(
                sentence.format(
                    names=first_few(names.to_list(), 8, ", and {} more"),
                    time=time,
                    first=f"{whose}at {time}: {first['detail']}",
                )
            )
    return Doubts(tuple(sentences), frozenset(found.filter(kind="locked")["instrument"]))


def _still_locked(quality: list[int], session: Session, since: datetime, at: datetime) -> bool:
    """Tell whether a lock had been seen by a checkpoint, and had not yet ended."""
    steps = quality[int(session.ends.searchsorted(micros(since))) : session.steps_done(at)]
    dead = np.isin(steps, (Quality.STALE, Quality.MISSING))
    return bool(dead.any() and dead[dead.argmax() :].all())
