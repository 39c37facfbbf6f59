"""Check that bars fall at the times of day that a book and its history lead one to expect.

A file read in the wrong zone, or by the wrong end of its bars, is otherwise right. So its
day is slid around the clock, and a clearly better fit elsewhere is reported.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from rvcast.pipeline.common.arrays import Floats
from rvcast.pipeline.workspace.settings import Book

DAY = 24 * 60
SLOT = 30
_SLOTS = DAY // SLOT
_FEWEST_DAYS = 3
_LONG_DAY = 20 * 60


@dataclass(frozen=True, eq=False)
class Profile:
    """An average day on the book's clock."""

    days: int
    covered: Floats  # Per minute: 1 if bars usually cover it, else 0.
    moves: Floats  # Per slot: Σ|log return|.
    volume: Floats  # Per slot; all 0 if there is none.

    @classmethod
    def of(cls, bars: pl.DataFrame, book: Book) -> Self:
        bars = bars.sort("contract", "ts")
        wall = bars["ts"].dt.convert_time_zone(book.timezone).dt.replace_time_zone(None)
        last_minute = wall.dt.epoch("s").to_numpy() // 60 - 1
        minute, length = last_minute % DAY, np.maximum(bars["bar_seconds"].to_numpy() // 60, 1)
        counts = np.zeros(DAY)
        for size in np.unique(length):
            ends = np.bincount(minute[length == size], minlength=DAY)
            counts += sum(np.roll(ends, -back) for back in range(size))
        adjacent = np.append(False, np.diff(last_minute) == length[1:])
        moves = np.abs(np.diff(np.log(bars["close"].to_numpy()), prepend=0)) * adjacent
        # One bad tick or crash must not pass for a busy hour.
        moves = np.minimum(moves, np.quantile(moves, 0.99))
        return cls(
            days=len(np.unique(last_minute // DAY)),
            covered=(counts > 0.25 * counts.max()).astype(float),
            moves=np.bincount(minute // SLOT, moves, _SLOTS).astype(float),
            volume=np.bincount(minute // SLOT, bars["volume"].fill_null(0), _SLOTS).astype(float),
        )


def closes(book: Book) -> bool:
    """Tell whether a book ever closes, for part of the day or of the week."""
    return book.bars_per_session * book.bar_minutes < DAY or book.sessions_per_year < 365


def misfit(bars: pl.DataFrame, history: pl.DataFrame | None, book: Book) -> str | None:
    """Say how one instrument's new bars fail to fit, as the end of a sentence about them."""
    book = book.on(bars.select(pl.col("ts").max().dt.date()).item())
    new, hours = Profile.of(bars, book), np.zeros(DAY)
    for start, end in book.spans:
        hours[np.arange(start, end) % DAY] = 1
    if shift := _against_week(bars, book):
        return f"would fit the book's week {_moved(shift)}. Check --tz and the book's hours."
    old = None if history is None else Profile.of(history, book)
    if old and min(old.days, new.days) >= _FEWEST_DAYS:
        if shift := _against_history(new, old):
            return f"would fit the busy hours of its history {_moved(shift)}. Check --tz."
    elif shift := _against_hours(new, hours):
        return f"would fit the book's hours {_moved(shift)}. Check --tz and the book's hours."
    if new.covered.any() and not (new.covered * hours).any() and new.days > 1:
        return "lie outside the book's hours. Check --tz and the book's hours."
    size = max(int(bars["bar_seconds"][0]) // 60, 1)
    for shift in (size, -size):
        for usual in (hours, *([old.covered] if old else [])):
            if not usual.all() and np.array_equal(np.roll(new.covered, shift), usual):
                return f"would fit their session exactly {_moved(shift)}. Check --stamp."
    return None


def _best(scores: Floats) -> int:
    """Find the smallest shift, in slots, with the highest score."""
    shifts = (np.flatnonzero(scores >= scores.max() - 1e-9) + _SLOTS // 2) % _SLOTS - _SLOTS // 2
    return int(shifts[np.abs(shifts).argmin()])


def _slid(values: Floats, against: Floats) -> Floats:
    """Take the inner product after each shift of whole slots."""
    step = len(values) // _SLOTS
    return np.array([np.roll(values, shift * step) @ against for shift in range(_SLOTS)])


def _against_hours(new: Profile, hours: Floats) -> int:
    """Find the shift in minutes that covers the hours much better, or brings in far more trade."""
    overlap = _slid(new.covered, hours)
    # Part of one day fits anywhere, unless it is just as long as a session.
    telling = new.days > 1 or abs(new.covered.sum() - hours.sum()) <= SLOT
    if telling and overlap.max() >= max(0.9 * hours.sum(), overlap[0] + 45):
        return _best(overlap) * SLOT
    activity = new.volume if new.volume.any() else new.moves
    inside = _slid(activity, hours.reshape(_SLOTS, SLOT).mean(1))
    return (
        _best(inside) * SLOT if new.days >= _FEWEST_DAYS and inside.max() > 1.5 * inside[0] else 0
    )


def _against_week(bars: pl.DataFrame, book: Book) -> int:
    """Find the shift in minutes that would end the bars' weeks when the book's end.

    It is for a book that trades almost around the clock, whose days fit any zone. The shift counts
    only if the bars lack an end of the book's week as they are, and would lack neither.
    """
    opens, close = book.spans[0][0], book.spans[-1][1]
    wall = bars["ts"].dt.convert_time_zone(book.timezone).dt.replace_time_zone(None)
    ends, size = np.unique(wall.dt.epoch("s").to_numpy() // 60), int(bars["bar_seconds"][0]) // 60
    gaps = np.diff(ends)
    weekends = np.flatnonzero((gaps > 1.5 * DAY) & (gaps < 2.5 * DAY))
    if close - opens < _LONG_DAY or not len(weekends):
        return 0
    overrun, late = (
        round(float(np.median((minutes - edge + DAY // 2) % DAY - DAY // 2)) / SLOT) * SLOT
        for minutes, edge in ((ends[weekends], close), (ends[weekends + 1] - size, opens))
    )
    return -overrun if (overrun < 0 or late > 0) and late <= overrun else 0


def _against_history(new: Profile, old: Profile) -> int:
    """Find the shift in minutes that halves what is unexplained of the day's shape."""
    pair = (
        (new.volume, old.volume)
        if new.volume.any() and old.volume.any()
        else (new.moves, old.moves)
    )
    if not all(values.std() > 0 for values in pair):
        return 0
    ours, theirs = ((values - values.mean()) / values.std() for values in pair)
    correlation = _slid(ours, theirs) / _SLOTS
    best = correlation.max()
    return (
        _best(correlation) * SLOT
        if best > 0.8 and 1 - correlation[0] > 2 * (1 - best) + 0.05
        else 0
    )


def _moved(minutes: int) -> str:
    length = f"{abs(minutes) / 60:g} h" if abs(minutes) >= 60 else f"{abs(minutes)} min"
    return f"if they were {length} {'later' if minutes > 0 else 'earlier'}"
