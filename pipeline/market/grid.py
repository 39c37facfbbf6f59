"""The return grid as the models see it: arrays over sessions, steps and series."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any, Self

import numpy as np
import polars as pl
from numpy.typing import NDArray

from rvcast.pipeline.common.arrays import Flags, Floats, Ints
from rvcast.pipeline.market.cleaning.earlier import ADVISERS
from rvcast.pipeline.market.quality import DROPPED, Quality
from rvcast.pipeline.workspace.settings import Book

Dates = NDArray[np.datetime64]

_DAY = 24 * 60
# What a step holds when the session has no row for the series, or did not have the step.
_BLANK_STEPS = {
    "returns": 0.0,
    "quality": Quality.MISSING.value,
    "seen": 0,
    "fine": np.nan,
    "ranges": np.nan,
    "volume": np.nan,
}
# A usable session that had fewer than this share of today's steps is not complete on today's hours.
_LEAST_STEPS_IN_COMMON = 0.9


@dataclass(frozen=True, eq=False)
class Grid:
    """S sessions that have the same K steps, for n series. What is not known is NaN."""

    dates: Dates  # (S,)
    slots: Ints  # (K,) each step's place in a regular session
    returns: Floats  # (S, K, n) log returns; 0 for a step without a bar
    quality: Ints  # (S, K, n) a `Quality`
    seen: Ints  # (S, K, n) steps that were settled when this one ended
    fine: Floats  # (S, K, n) Σ|r| / √count over the finer bars within a step
    ranges: Floats  # (S, K, n) log(high / low)
    volume: Floats  # (S, K, n); this and the two before may be `DROPPED`: see `advising`
    prices: Floats  # (S, K + 1, n) the last price at the open and after each step
    gap: Floats  # (S, n) log return from the previous close to the first price
    complete: Flags  # (S, n) over, and observed well enough to believe its variance

    @classmethod
    def from_rows(
        cls, rows: pl.DataFrame, dates: Sequence[date], slots: Ints, names: Sequence[str]
    ) -> Self:
        """Arrange the rows of sessions that all have these slots.

        A series without a row for a date has no bars on it.
        """
        days, rows, session, series = _locate(rows, dates, names)
        arrays = _blank(len(days), len(slots), len(names))
        for column in (*_BLANK_STEPS, "prices"):
            if (given := rows[column].is_not_null().to_numpy()).any():
                lists = rows[column].drop_nulls().list.to_array(arrays[column].shape[1])
                arrays[column][session[given], :, series[given]] = lists.to_numpy()
        for column in ("gap", "complete"):
            arrays[column][session, series] = rows[column].to_numpy()
        return cls(days, slots, **arrays)

    @classmethod
    def on_hours(cls, rows: pl.DataFrame, dates: Sequence[date], book: Book) -> Self:
        """Lay sessions of any hours on the book's plain `hours`, by the wall clock.

        A step that a session did not have, as on a half day or under shorter hours, is unobserved.
        Of the prices, only each session's last is kept. Advice that was dropped in a session is
        left out of all of it.
        """
        days, rows, session, series = _locate(rows, dates, book.series)
        steps = book.bars_per_session
        whole = np.zeros(len(days), dtype=bool)
        arrays = _blank(len(days), steps, len(book.series))
        for slots, numbers in _layouts(rows, session, book).items():
            own, chosen = np.array(slots), np.isin(session, numbers)
            part = cls.from_rows(rows.filter(chosen), days[numbers].tolist(), own, book.series)
            kept = own >= 0
            cells = np.ix_(np.array(numbers), own[kept])
            for column in _BLANK_STEPS:
                arrays[column][cells] = getattr(part, column)[:, kept]
            arrays["seen"][cells] = np.maximum.accumulate(np.append(0, own + 1))[part.seen[:, kept]]
            arrays["gap"][numbers], arrays["prices"][numbers, -1] = part.gap, part.prices[:, -1]
            whole[numbers] = kept.sum() >= _LEAST_STEPS_IN_COMMON * steps
        for values in (arrays[name] for name in ADVISERS):
            np.copyto(values, np.nan, where=(values == DROPPED).any(1, keepdims=True))
        np.maximum.accumulate(arrays["seen"], axis=1, out=arrays["seen"])
        # In the hour that autumn repeats, a slot's second step comes after later slots' first.
        np.minimum(arrays["seen"], np.arange(1, steps + 1)[:, None], out=arrays["seen"])
        arrays["complete"][session, series] = rows["usable"].to_numpy() & whole[session]
        return cls(days, np.arange(steps), **arrays)

    def __len__(self) -> int:
        return len(self.dates)

    def sessions(self, rows: slice | Ints | Flags) -> Self:
        """Take some of the sessions."""
        arrays = {name: value[rows] for name, value in vars(self).items() if name != "slots"}
        return type(self)(slots=self.slots, **arrays)

    def series(self, columns: slice) -> Self:
        """Take some of the series."""
        shared = {"dates": self.dates, "slots": self.slots}
        own = {k: v[..., columns] for k, v in vars(self).items() if k not in shared}
        return type(self)(self.dates, self.slots, **own)

    @property
    def observed(self) -> Flags:
        """Whether each step's return is known to be that step's own, of shape (S, K, n)."""
        return np.asarray(self.quality == Quality.GOOD)

    def advising(self) -> Flags:
        """Say whether each of ADVISERS still counts after 0, 1, ... K steps: (S, K + 1, n, 3)."""
        dropped = np.stack([getattr(self, name) == DROPPED for name in ADVISERS], axis=-1)
        return np.insert(~dropped, 0, True, axis=1)

    def accrued(self) -> Floats:
        """Give the realized variance after 0, 1, ... K steps: (S, K + 1, n)."""
        return running_sum(self.returns**2)

    def rv(self) -> Floats:
        """Give each session's realized variance (S, n), which is NaN unless it is complete."""
        return np.where(self.complete, (self.returns**2).sum(1), np.nan)

    def running_observed(self, values: Floats, also: Flags | None = None) -> Floats:
        """Sum values (S, K, n, ...) over the steps that seemed observed after 0, 1, ... K steps.

        The start of a stale run counts while it looks good, and drops out once the run is known
        to be stale. So no sum uses what came later. `also` marks more steps to count.
        """
        extra = (1,) * (values.ndim - 3)
        good = self.observed if also is None else self.observed | also
        if good.all():
            return running_sum(values)
        sums = running_sum(values * good.reshape(*good.shape, *extra))
        if (flat := self.quality == Quality.FLAT).any():
            of_flat = running_sum(values * flat.reshape(*flat.shape, *extra))
            start = _last_step_where(~flat).reshape(*of_flat.shape[:3], *extra)
            sums += of_flat - np.take_along_axis(of_flat, start, axis=1)
        return sums

    def running_unobserved(self, values: Floats) -> Floats:
        """Sum values (S, K, n) over the steps that `running_observed` leaves out."""
        return np.maximum(running_sum(values) - self.running_observed(values), 0)

    def across_gaps(self, values: Floats) -> Floats:
        """Add to the value (S, K, n) of each resumed step those of the gap that it spans."""
        resumed, running = self.quality == Quality.RESUMED, running_sum(values)
        start = _last_step_where(self.observed | resumed)[:, :-1]
        return np.where(resumed, running[:, 1:] - np.take_along_axis(running, start, 1), values)


def running_sum(values: Floats | Flags) -> Floats:
    """Sum the first 0, 1, ... K entries of axis 1."""
    sums = np.zeros((len(values), values.shape[1] + 1, *values.shape[2:]))
    np.cumsum(values, axis=1, out=sums[:, 1:])
    return sums


def _last_step_where(flags: Flags) -> Ints:
    """After 0, 1, ... K steps, give the number of the last step that has the flag, or 0."""
    numbers = np.zeros((len(flags), flags.shape[1] + 1, flags.shape[2]), dtype=np.int64)
    numbers[:, 1:] = flags * np.arange(1, flags.shape[1] + 1)[:, None]
    return np.maximum.accumulate(numbers, axis=1)


def _locate(
    rows: pl.DataFrame, dates: Sequence[date], names: Sequence[str]
) -> tuple[Dates, pl.DataFrame, Ints, Ints]:
    """Keep the rows of these dates and series, and give each one's place among them."""
    days, column = np.array(dates, dtype="datetime64[D]"), {n: k for k, n in enumerate(names)}
    row_days = rows["session_date"].to_numpy()
    series = np.array([column.get(name, -1) for name in rows["instrument"]], dtype=np.int64)
    kept = np.isin(row_days, days) & (series >= 0)
    session = np.searchsorted(days, row_days[kept])
    return days, rows if kept.all() else rows.filter(kept), session, series[kept]


def _blank(sessions: int, steps: int, series: int) -> dict[str, NDArray[Any]]:
    by_step = {k: np.full((sessions, steps, series), blank) for k, blank in _BLANK_STEPS.items()}
    shape = sessions, series
    by_step["prices"] = np.full((sessions, steps + 1, series), np.nan)
    return by_step | {"gap": np.full(shape, np.nan), "complete": np.zeros(shape, dtype=bool)}


def _layouts(rows: pl.DataFrame, session: Ints, book: Book) -> dict[tuple[int, ...], list[int]]:
    """Group the sessions by the slots of their steps. A step outside the book's hours has −1."""
    bar = book.bar_minutes
    minutes = np.concatenate([np.arange(start, end) for start, end in book.spans])
    slot_at = np.full(_DAY, -1)
    slot_at[minutes % _DAY] = np.arange(len(minutes)) // bar
    numbers, first_rows = np.unique(session, return_index=True)
    ends = rows["ends"].gather(first_rows)
    walls = ends.explode().dt.convert_time_zone(book.timezone).dt.replace_time_zone(None)
    slots = slot_at[(walls.dt.epoch("s").to_numpy() // 60 - 1) % _DAY]
    layouts: dict[tuple[int, ...], list[int]] = {}
    parts = np.split(slots, np.cumsum(ends.list.len().to_numpy()))
    for number, part in zip(numbers.tolist(), parts, strict=False):
        layouts.setdefault(tuple(part.tolist()), []).append(number)
    return layouts
