"""The base forecast of the variance to a horizon past the close, and the features that correct it.

base = adaptive's mean to the close + the calendar's weight of what follows × a level

The level is the last week's, moved by the features at their prior slopes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, Self

import numpy as np

from rvcast.pipeline.common.arrays import Flags, Floats
from rvcast.pipeline.market.grid import Grid, running_sum
from rvcast.pipeline.models.adaptive.predictors import DailyPredictors, squash
from rvcast.pipeline.models.ahead.predictors import AheadPredictors
from rvcast.pipeline.models.constants.ahead import PRIOR_SLOPES, SLOPE_SESSIONS
from rvcast.pipeline.models.inputs.origins import Origins
from rvcast.pipeline.models.inputs.session_levels import MEAN_ABSOLUTE
from rvcast.pipeline.workspace.settings.horizons import Horizon

SHARES = 4
"""The first regressors are this many shares of the base, and the others are features."""
_PACE_PRIOR = 0.15  # Today's pace starts from this share of a session at the usual one.
_USUAL_DISTANCE, _LARGEST_GAP = 0.2, 6.0


class Design(NamedTuple):
    """The base forecasts at B origins, for H horizons and n series, with G regressors."""

    base: Floats  # (B, H, n)
    later: Floats  # (B, H, n) its share that is not `rest`'s
    nights: Floats  # (B, H, n) its share that is in nights and in today's breaks
    regressors: Floats  # (B, H, n, G)


@dataclass(frozen=True, eq=False)
class Situation:
    """All that is known at B origins, but for adaptive's own forecast to the close."""

    names: tuple[str, ...]
    values: Floats  # (B, n, F)
    level: Floats  # (B, n) the log variance of an ordinary session in the last week
    due: Floats  # (B, n) the variance to the close at that level
    sessions: Floats  # (B, H, n) the weight of later sessions
    nights: Floats  # (B, H, n) the weight of nights, and of today's breaks to come

    @classmethod
    def at(
        cls,
        before: AheadPredictors,
        daily: DailyPredictors,
        today: Grid,
        origins: Origins,
        waiting: Flags,
    ) -> Self:
        """Read today so far. Series that are `waiting` (B, n) have last night's move to come."""
        session, ordinary = origins.session, daily.variance(slice(None)).sum(1)
        level = np.where(np.isnan(before.level), np.log(ordinary), before.level)
        events = daily.event_multiplier[:, today.slots]
        running = running_sum(daily.variance(today.slots) * events**2)
        passed, whole = origins.so_far(running), running[session, -1]
        due = (whole - passed) * (np.exp(level + before.weekday) / ordinary)[session]

        size = daily.size[:, today.slots] * events
        prior = _PACE_PRIOR * size.sum(1)[session]
        seen, usual = (
            origins.so_far(today.running_observed(values))
            for values in (np.abs(today.returns), size)
        )
        pace = 2 * np.log((seen + prior) / (usual + prior))
        pace -= before.weekday[session] * usual / (usual + prior)
        gap = np.nan_to_num(today.gap)[session] * (origins.seen > 0)
        deviation, last_night = np.exp(level / 2)[session], before.last_night[session]
        move = squash((gap + origins.so_far(running_sum(today.returns))) / deviation)
        surprise = np.abs(gap) / (MEAN_ABSOLUTE * deviation * np.sqrt(last_night))
        found = {
            "today": pace,
            "today_late": pace * (passed / whole - 0.5),
            "move": move,
            "distance": np.abs(move) - _USUAL_DISTANCE * np.sqrt(passed / whole),
            "gap": np.where(gap != 0, np.log((1 + np.minimum(surprise, _LARGEST_GAP)) / 2), 0),
        }
        values = np.concatenate([np.stack(list(found.values()), -1), before.daily[session]], -1)
        places = origins.places(len(today.slots), before.breaks.shape[1])
        breaks = before.breaks[session[:, None], places, np.arange(places.shape[1])]
        nights = before.nights[session] + (breaks + waiting * last_night)[:, None]
        names = (*found, *before.daily_names)
        return cls(names, values, level[session], due, before.sessions[session], nights)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """Put the origins of several end to end."""
        arrays = zip(*(list(vars(part).values())[1:] for part in parts), strict=True)
        return cls(parts[0].names, *map(np.concatenate, arrays))

    def take(self, rows: slice) -> Self:
        """Take some of the origins."""
        return type(self)(self.names, *(values[rows] for values in list(vars(self).values())[1:]))

    def design(self, rest: Floats, horizons: tuple[Horizon, ...]) -> Design:
        """Join adaptive's means to the close (B, n). A feature bears only on what comes later."""
        pace = np.log(rest / self.due)[..., None]
        features = np.concatenate([np.ones_like(pace), pace, self.values], -1)
        slopes = _prior_slopes(("constant", "pace", *self.names), horizons)
        level = np.exp(self.level[:, None] + (features @ slopes).swapaxes(1, 2))
        base = rest[:, None] + level * (self.sessions + self.nights)
        later, nights = 1 - rest[:, None] / base, level * self.nights / base
        # A night is one squared return, whose logarithm falls far short of that of its mean.
        shares = np.stack([1 - later, nights, nights**2], -1)
        regressors = np.concatenate([shares, later[..., None] * features[:, None]], -1)
        return Design(base, later, nights, regressors)


def by_length(values: Sequence[float], horizons: Sequence[Horizon]) -> Floats:
    """Read figures that are given at SLOPE_SESSIONS, at the lengths of these horizons."""
    lengths = np.log([0.5 + horizon.sessions for horizon in horizons])
    return np.interp(lengths, np.log(0.5 + np.array(SLOPE_SESSIONS)), values)


@cache
def _prior_slopes(names: tuple[str, ...], horizons: tuple[Horizon, ...]) -> Floats:
    return np.array([by_length(PRIOR_SLOPES[name], horizons) for name in names])
