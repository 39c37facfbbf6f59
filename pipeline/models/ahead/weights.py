"""The weight of each night and session to come: its variance, in ordinary sessions.

A night weighs more if it holds a weekend, holidays or a release. A session weighs less if it is a
half day or a quiet day of the week, and more if it has an event. Each effect is learned from the
sessions before the forecast's own, and starts from a prior.
"""

import numpy as np

from rvcast.pipeline.common.arrays import Floats, Ints
from rvcast.pipeline.market.grid import Grid
from rvcast.pipeline.models.adaptive.calendar import weekday
from rvcast.pipeline.models.adaptive.events import EventEffects
from rvcast.pipeline.models.ahead.calendar import TradingDays
from rvcast.pipeline.models.constants.ahead import AHEAD
from rvcast.pipeline.models.inputs.group_history import GroupHistory
from rvcast.pipeline.models.inputs.history import LONG_MEMORY, MEMORY, Trailing, TrailingByKind

_DAY = 86_400_000_000
_WHOLE = 0.9  # A session with less of the usual observed says little of its weekday.
_LARGEST_DAY, _LARGEST_STEP, _LARGEST_SURPRISE = 2.0, 0.2, 6.0  # One shock must not set a weight.
_TINY = 1e-9  # The weight of a night in a market that never closes.


class SessionWeights:
    """The weights of sessions, by a history of S sessions of n series."""

    def __init__(self, history: GroupHistory, days: TradingDays, events: EventEffects) -> None:
        grid, levels = history.grid, history.levels
        self._days, self._events = days, events
        size = 2 * levels.log_size
        excess = size - Trailing(size).mean(np.arange(len(grid)) + 1, days.week)
        excess = np.where(levels.completeness > _WHOLE, excess, np.nan)
        excess = np.clip(excess, -_LARGEST_DAY, _LARGEST_DAY)
        self._weekdays, self._any_day = (
            TrailingByKind(weekday(grid.dates), excess),
            Trailing(excess),
        )
        shares = np.where(grid.observed, grid.returns**2, np.nan) / np.exp(levels.log_rv)[:, None]
        self._shape = Trailing(np.minimum(shares, _LARGEST_STEP)) if days.events else None
        self._with_events = days.dates.searchsorted(
            np.array([event.date for event in days.events], "datetime64[D]")
        )

    def weekday_effect(self, places: Ints, known: Ints) -> Floats:
        """Give the log weights (..., n) of sessions' weekdays, by the first `known` sessions."""
        kinds = weekday(self._days.dates[places])
        total, count = self._weekdays.totals(kinds, np.broadcast_to(known, kinds.shape))
        total = total - count * self._any_day.mean(known, LONG_MEMORY, 0, 1)
        of_book = total.mean(-1) / (count.mean(-1) + AHEAD.weekday_sessions)
        prior = AHEAD.book_sessions * of_book[..., None]
        return np.asarray((total + prior) / (count + AHEAD.book_sessions))

    def of(self, places: Ints, known: Ints) -> Floats:
        """Weigh the sessions (S, J) of the calendar, each row as learned by `known`: (S, J, n)."""
        usual = self._days.share[places, None] * np.exp(self.weekday_effect(places, known[:, None]))
        if self._shape is None:
            return np.asarray(usual)
        shape = self._shape.mean(known, MEMORY, _LARGEST_STEP / 100, 1)
        shape /= shape.sum(1, keepdims=True)
        excess, found = np.zeros_like(usual), {}
        for number in np.flatnonzero(np.isin(self._with_events, places[:, 1:])):
            event = self._days.events[number]
            for row, column in zip(*np.nonzero(places == self._with_events[number]), strict=True):
                if (key := (event.name, event.during_hours, event.slot, row)) not in found:
                    factors = self._events.factors_by_step(event, known[row])
                    found[key] = (shape[row] * (factors**2 - 1)).sum(0)
                # Events that come together have each learned the whole effect.
                excess[row, column] = np.maximum(excess[row, column], found[key])
        return np.asarray(usual + excess)


class NightWeights:
    """The weights of nights, by a history whose sessions had these `usual` variances (S, n)."""

    def __init__(self, grid: Grid, days: TradingDays, usual: Floats) -> None:
        self._days, place = days, days.dates.searchsorted(grid.dates)
        self._closed = float(np.median(days.opens[1:] - days.closes[:-1])) / _DAY
        # A gap after a session without bars holds more than one night.
        follows = np.diff(place, prepend=-2)[:, None] == 1
        size = np.minimum(np.abs(grid.gap) / np.sqrt(usual), AHEAD.largest_night)
        size = np.where(follows, size, np.nan)
        weekend, holidays = days.weekend[place, None], days.holidays[place, None]
        self._plain = Trailing(np.where(weekend | (holidays > 0), np.nan, size))
        self._weekends = Trailing(np.where(weekend & (holidays == 0), size, np.nan))

        expected = self._usual(place[:, None], np.arange(len(grid)))[:, 0]
        self._holiday_excess = Trailing(np.where(holidays > 0, size**2 - expected, np.nan))
        self._holidays = Trailing(np.where(np.isnan(size), np.nan, holidays))
        surprise = np.minimum(size / np.sqrt(expected / AHEAD.size_to_variance), _LARGEST_SURPRISE)
        surprise = np.where(holidays > 0, np.nan, surprise)
        self.surprises = Trailing(surprise)
        """Each past night's size, over what its weight led one to expect."""
        releases = [event for event in days.events if not (event.during_hours or event.slot)]
        self._releases = []
        for name in {event.name for event in releases}:
            dates = np.array([e.date for e in releases if e.name == name], "datetime64[D]")
            nights = np.isin(days.dates, dates)[:, None]
            self._releases.append((nights, Trailing(np.where(nights[place], surprise, np.nan))))

    def of(self, places: Ints, known: Ints) -> Floats:
        """Weigh the night before each of the sessions (S, J), as learned by `known`: (S, J, n)."""
        usual = self._usual(places, known)
        factor = np.ones_like(usual)
        for nights, past in self._releases:
            size = past.mean(known, LONG_MEMORY, AHEAD.event_night, AHEAD.event_night_sessions)
            factor = np.maximum(factor, nights[places] * size[:, None] ** 2)
        excess, count = (
            past.totals(known, LONG_MEMORY)[0] for past in (self._holiday_excess, self._holidays)
        )
        prior = AHEAD.holiday_sessions * AHEAD.holiday
        holiday = (np.maximum(excess, 0) + prior) / (count + AHEAD.holiday_sessions)
        return np.asarray(usual * factor + self._days.holidays[places, None] * holiday[:, None])

    def _usual(self, places: Ints, known: Ints) -> Floats:
        """Weigh each night as an ordinary one or as a weekend."""

        def weight(past: Trailing, memory: int, prior: float | Floats, sessions: float) -> Floats:
            size = past.mean(known, memory, np.sqrt(prior / AHEAD.size_to_variance), sessions)
            return AHEAD.size_to_variance * size**2 + _TINY

        plain = weight(self._plain, MEMORY, AHEAD.night * self._closed, AHEAD.night_sessions)
        long = weight(self._weekends, LONG_MEMORY, plain + AHEAD.weekend, AHEAD.weekend_sessions)
        return np.where(self._days.weekend[places, None], long[:, None], plain[:, None])
