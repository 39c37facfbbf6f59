"""What the sessions before a date say about it, known before its open.

Each session of the training data gets its own predictors, from the sessions before it alone. So
the regression learns from inputs exactly as noisy as those that it will be given.
"""

from dataclasses import dataclass

import numpy as np

from rvcast.pipeline.common.arrays import Floats, Ints
from rvcast.pipeline.market.grid import Dates
from rvcast.pipeline.models.adaptive import calendar
from rvcast.pipeline.models.adaptive.events import EventEffects
from rvcast.pipeline.models.inputs.group_history import TYPICAL_DAILY_VARIANCE, GroupHistory
from rvcast.pipeline.models.inputs.history import (
    MEMORY,
    Trailing,
    TrailingByKind,
    log_of_positive,
    mean_of_given,
)
from rvcast.pipeline.models.inputs.session_levels import MEAN_ABSOLUTE

SHAPES = ("week", "month", "weekday", "monthday")
WEEK, MONTH, QUARTER = 5, 22, 66  # In sessions.

# Each of these inputs is a summary's mean over a few sessions, less its mean over more.
_CHANGES = (
    ("late", 1, QUARTER),
    ("fine", 1, MONTH),
    ("fine", WEEK, MONTH),
    ("ranges", 1, MONTH),
    ("volume", 1, MONTH),
    ("volume", WEEK, MONTH),
)


@dataclass(frozen=True, eq=False)
class DailyPredictors:
    """The predictors for S dates, the K steps of a regular session, and n series."""

    size: Floats  # (S, K, n) the expected |return|: the week's level, in the date's usual shape
    clock_multiplier: Floats  # (S, K, n) the factor in that which is due to other zones' clocks
    event_multiplier: Floats  # (S, K, n) the factor by which scheduled events raise it further
    shapes: Floats  # (S, K, n, 4) the shape of each of SHAPES' sessions, over the usual one
    intrabar_ratios: Floats  # (S, n, 2) the usual `fine` and `ranges` per unit of size, or NaN
    volume: Floats  # (S, K, n) the usual volume, or NaN
    gap: Floats  # (S, n) the usual absolute overnight gap, or NaN
    tick: Floats  # (S, n) the smallest move of a usual session
    zero_rate: Floats  # (S, K, n) how often the step's return has been exactly zero
    sessions: Floats  # (S, n) how many informative sessions the series has had in the last year
    daily: Floats  # (S, n, F) the features that hold all day
    daily_names: list[str]

    def variance(self, slots: Ints | slice) -> Floats:
        """Give the variance that these steps' sizes imply, events apart.

        Normal returns have (π/2) size². Returns of whole ticks have at least size × tick.
        """
        size = self.size[:, slots]
        return np.asarray(size * np.maximum(size / MEAN_ABSOLUTE**2, self.tick[:, None]))


class LaggedStatistics:
    """Running totals over a history, from which the predictors for any date are read."""

    def __init__(self, history: GroupHistory) -> None:
        grid, levels = history.grid, history.levels
        self._history, self._steps = history, len(grid.slots)
        self._constants = history.spec.constants.adaptive
        size, fine, ranges, volume = (
            np.where(grid.observed, values, np.nan)
            for values in (np.abs(grid.returns), grid.fine, grid.ranges, grid.volume)
        )
        relative, mean_size = levels.relative, np.exp(log_of_positive(mean_of_given(size, 1)))
        intrabar = np.stack([mean_of_given(v, 1) / mean_size for v in (fine, ranges)], axis=-1)

        # The last week must not carry its offset of the clocks into the next week.
        self._shape, clocks = Trailing(relative), history.clocks.of_history
        whole_day = mean_of_given(relative, 1) / mean_of_given(relative / clocks, 1)
        whole_day = np.where(np.isnan(whole_day), 1, whole_day)
        self._level = Trailing(levels.log_size - np.log(whole_day))
        self._recent_shape = Trailing(relative * whole_day[:, None] / clocks)
        self._weekdays = TrailingByKind(calendar.weekday(grid.dates), relative)
        self._monthdays = TrailingByKind(calendar.monthday(grid.dates), relative)
        self._intrabar, self._volume = Trailing(intrabar), Trailing(volume)
        self._gap, self._counts = Trailing(np.abs(grid.gap)), Trailing(levels.counts.astype(float))
        self._tick = Trailing(np.where(size > 0, size, np.inf).min(1))
        self._zeros = Trailing(np.where(grid.observed, size == 0, np.nan))

        late = mean_of_given(relative[:, -max(self._steps // 4, 1) :], 1)
        summaries = {
            "late": np.log(late + self._constants.shape.least),
            "fine": 2 * log_of_positive(intrabar[..., 0]),
            "ranges": 2 * log_of_positive(intrabar[..., 1]),
            "volume": log_of_positive(mean_of_given(volume, 1)),
        }
        self._summaries = {
            name: Trailing(np.where(levels.counts, values, np.nan))
            for name, values in summaries.items()
        }
        self._returns = Trailing(grid.returns.sum(1) + np.nan_to_num(grid.gap))
        self.events = EventEffects(history, lambda rows: size[rows] / self._size(rows)[0])

    def predictors(self, dates: Dates) -> DailyPredictors:
        """Read each date's predictors from the sessions before it."""
        known, clocks = self._history.known_before(dates), self._history.clocks.factor(dates)
        (size, shape), c = self._size(known), self._constants.shape
        shapes = [self._recent_shape.mean(known, length, shape, 1) for length in (WEEK, MONTH)]
        for past, kinds, weight in (
            (self._weekdays, calendar.weekday(dates), c.weekday_sessions),
            (self._monthdays, calendar.monthday(dates), c.monthday_sessions),
        ):
            total, count = past.totals(kinds, known)
            shapes.append((total + weight * shape) / (count + weight))
        daily = self._daily(dates, known)
        return DailyPredictors(
            size=size * clocks,
            clock_multiplier=clocks,
            event_multiplier=self.events.multiplier(dates),
            shapes=np.stack(shapes, axis=-1) / shape[..., None],
            intrabar_ratios=self._intrabar.mean(known, MONTH),
            volume=self._volume.mean(known, MONTH),
            gap=self._gap.mean(known, QUARTER),
            tick=np.nan_to_num(self._tick.mean(known, WEEK)),
            zero_rate=self._zero_rate(known),
            sessions=self._counts.totals(known, MEMORY)[0],
            daily=np.nan_to_num(np.stack(np.broadcast_arrays(*daily.values()), axis=-1)),
            daily_names=list(daily),
        )

    def _week(self, known: Ints) -> Floats:
        """Give the last week's log level. A series without a past takes its book's."""
        own = self._level.mean(known, WEEK)
        typical = np.log(MEAN_ABSOLUTE * np.sqrt(TYPICAL_DAILY_VARIANCE / self._steps))
        of_book = np.nan_to_num(mean_of_given(own, 1, keepdims=True), nan=typical)
        return np.where(np.isnan(own), of_book, own)

    def _size(self, known: Ints) -> tuple[Floats, Floats]:
        """Give each step's expected size, and its usual shape, smoothed while sessions are few."""
        (total, count), c = self._shape.totals(known, MEMORY), self._constants.shape
        of_book = (total.sum(-1, keepdims=True) + 1) / (count.sum(-1, keepdims=True) + 1)
        rough = (total + c.book_sessions * of_book) / (count + c.book_sessions)
        shifts = np.arange(len(c.smoother))[:, None] - len(c.smoother) // 2
        near = np.clip(np.arange(self._steps) + shifts, 0, self._steps - 1)
        smooth = np.einsum("w,swkj->skj", c.smoother, rough[:, near]) / sum(c.smoother)
        shape = np.maximum(
            (total + c.smooth_sessions * smooth) / (count + c.smooth_sessions), c.least
        )
        return np.exp(self._week(known))[:, None] * shape, shape

    def _zero_rate(self, known: Ints) -> Floats:
        c = self._constants.zeros
        total, count = self._zeros.totals(known, c.sessions)
        # Without the first step, which is always zero where bars have no open.
        all_day = (total[:, 1:].sum(1) / (count[:, 1:].sum(1) + 1))[:, None]
        rate = (total + c.day_sessions * all_day) / (count + c.day_sessions)
        return np.asarray(np.clip(rate, 1e-9, c.most_rate))

    def _daily(self, dates: Dates, known: Ints) -> dict[str, Floats]:
        week = self._week(known)
        usual_move = np.exp(week) * np.sqrt(self._steps) / MEAN_ABSOLUTE
        found = {
            f"level_{length}": 2 * (self._level.mean(known, length) - week)
            for length in (1, 2, MONTH, QUARTER, MEMORY)
        }
        for length in (1, WEEK, MONTH):
            move = self._returns.mean(known, length) * np.sqrt(length)
            found[f"return_{length}"] = squash(move / usual_move)
        for name, short, long in _CHANGES:
            summary = self._summaries[name]
            found[f"{name}_{short}"] = summary.mean(known, short) - summary.mean(known, long)
        previous = self._history.grid.dates[np.maximum(known - 1, 0)]
        found["level_by_events"] = 2 * np.log(self.events.multiplier(previous).mean(1))
        flags = calendar.flags(dates, previous)
        return found | {name: flag[:, None].astype(float) for name, flag in flags.items()}


def squash(deviations: Floats) -> Floats:
    """Map standard deviations into (−1, 1), nearly linearly up to two of them."""
    return np.tanh(deviations / 3)
