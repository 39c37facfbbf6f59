"""What the sessions before a date, and the calendar, say about the horizons that start on it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rvcast.pipeline.common.arrays import Floats, Ints
from rvcast.pipeline.market.grid import Dates
from rvcast.pipeline.models.adaptive.events import EventEffects
from rvcast.pipeline.models.adaptive.predictors import MONTH, QUARTER, WEEK, squash
from rvcast.pipeline.models.ahead.calendar import PastTheClose
from rvcast.pipeline.models.ahead.weights import NightWeights, SessionWeights
from rvcast.pipeline.models.constants.ahead import AHEAD
from rvcast.pipeline.models.inputs.group_history import GroupHistory
from rvcast.pipeline.models.inputs.history import MEMORY, WINDOW, Trailing
from rvcast.pipeline.workspace.settings.horizons import Horizon


@dataclass(frozen=True, eq=False)
class AheadPredictors:
    """The predictors for S dates, H horizons and n series. Weights are in ordinary sessions."""

    ends: Ints  # (S, H) when each horizon ends
    last_close: Ints  # (S,) when the session before the date closed
    steps: Ints  # (S, H) the steps that it has after today's close
    sessions: Floats  # (S, H, n) the weight of its later sessions, with their breaks
    nights: Floats  # (S, H, n) the weight of its nights
    last_night: Floats  # (S, n) the weight of the night before the date
    breaks: Floats  # (S, K, n) the weight of the breaks that follow 0, 1, ... K − 1 steps
    level: Floats  # (S, n) the log variance of an ordinary session in the last week, or NaN
    weekday: Floats  # (S, n) the log weight of the date's own day of the week
    daily: Floats  # (S, n, F) the features that hold all day
    daily_names: list[str]


class AheadStatistics:
    """Running totals over a history, from which the predictors for any date are read.

    `series` has the numbers of the history's series in the continuous prices.
    """

    def __init__(
        self, history: GroupHistory, beyond: PastTheClose, events: EventEffects, series: Ints
    ) -> None:
        grid, levels, days, prices = history.grid, history.levels, beyond.days, beyond.prices
        self._history, self._days = history, days
        rows, place = np.arange(len(grid)), days.dates.searchsorted(grid.dates)
        self._sessions, size = SessionWeights(history, days, events), 2 * levels.log_size
        self._size = Trailing(size - self._sessions.weekday_effect(place, rows))
        self._jumpiness = Trailing(np.where(levels.counts, levels.log_rv - size, np.nan))
        self._returns = Trailing(grid.returns.sum(1) + np.nan_to_num(grid.gap))
        usual = np.exp((self._level(rows) + self._level(rows, MONTH)) / 2)
        self._nights = NightWeights(grid, days, usual)

        after_break = np.diff(history.spec.step_minutes) > history.spec.bar_minutes
        self._breaks_left = np.append(0, after_break)[::-1].cumsum()[::-1] / max(
            after_break.sum(), 1
        )
        opens = prices.at(series, days.opens[place, None], opening=True)
        across = prices.across_breaks(opens, prices.at(series, days.closes[place, None]))
        self._breaks = Trailing(np.minimum(across / usual, AHEAD.largest_night))

    def predictors(self, dates: Dates, horizons: Sequence[Horizon]) -> AheadPredictors:
        """Read each date's predictors from the sessions before it."""
        days, known = self._days, self._history.known_before(dates)
        nights, sessions = np.array([(h.nights, h.sessions) for h in horizons]).T
        places = days.dates.searchsorted(dates)[:, None] + np.arange(nights.max() + 1)
        breaks = self._breaks.mean(known, MEMORY, 0, 1)[:, None]
        of_nights, daily = self._nights.of(places, known), self._daily(known)

        def after_today(weights: Floats | Ints, counts: Ints) -> np.ndarray:
            return np.asarray(weights.cumsum(1)[:, counts] - weights[:, :1])

        return AheadPredictors(
            ends=days.horizon_ends(dates, horizons),
            last_close=days.closes[np.maximum(places[:, 0] - 1, 0)],
            steps=after_today(days.steps[places], sessions),
            sessions=after_today(self._sessions.of(places, known) + breaks, sessions),
            nights=after_today(of_nights, nights),
            last_night=of_nights[:, 0],
            breaks=breaks * self._breaks_left[:, None],
            level=self._level(known),
            weekday=self._sessions.weekday_effect(places[:, 0], known),
            daily=np.nan_to_num(np.stack(list(daily.values()), axis=-1)),
            daily_names=list(daily),
        )

    def _level(self, known: Ints, length: int = WEEK) -> Floats:
        return self._size.mean(known, length) + self._jumpiness.mean(known, MEMORY)

    def _daily(self, known: Ints) -> dict[str, Floats]:
        week, move = self._size.mean(known, WEEK), np.exp(self._level(known, MONTH) / 2)
        found = {
            f"level_{n}": self._size.mean(known, n) - week for n in (1, MONTH, QUARTER, WINDOW)
        }
        for n in (1, WEEK, MONTH):
            found[f"return_{n}"] = squash(self._returns.mean(known, n) * np.sqrt(n) / move)
        for n, weight in ((WEEK, WEEK), (MONTH, 2 * WEEK)):
            found[f"nights_{n}"] = 2 * np.log(self._nights.surprises.mean(known, n, 1, weight))
        return found
