"""What a careful quant would write instead, on the same bars. Each has normal errors in logs.

har          log variance to come, on the daily, weekly and monthly means of log RV
har_accrued  the same, and the log variance accrued today
garch        multiplicative: E[r²] = daily level · seasonal share · GARCH(1,1)
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.special import ndtri

from rvcast.pipeline.common.arrays import Floats, Ints
from rvcast.pipeline.market.grid import Grid, running_sum
from rvcast.pipeline.market.quality import Quality
from rvcast.pipeline.models.inputs.group_history import TYPICAL_DAILY_VARIANCE
from rvcast.pipeline.models.inputs.history import (
    MEMORY,
    Trailing,
    carry_forward,
    mean_of_given,
    window,
)
from rvcast.pipeline.models.inputs.origins import Origins
from rvcast.pipeline.models.liouville.daily import HAR_LAGS, fit_har
from rvcast.pipeline.models.outputs.prediction import LEVELS

FEWEST_SESSIONS = 15
"""The baselines forecast a series once it has had this many usable sessions."""

# The daily level under the GARCH comes from a HAR once there are this many sessions.
_FIRST_HAR = 40
# The GARCH's parameters are the likeliest of these: (alpha, alpha + beta), per five minutes.
_GARCH_GRID = [(a, p) for a in (0.03, 0.06, 0.1, 0.15, 0.22) for p in (0.8, 0.9, 0.95, 0.98, 0.995)]


@dataclass(frozen=True, eq=False)
class Normal:
    """Log outcomes ~ N(mu, covariance), for S sessions, C checkpoints, H horizons and n series."""

    mu: Floats  # (S, C, H, n)
    covariance: Floats  # (C, H, n, n)

    @classmethod
    def around(cls, mu: Floats, errors: Floats, weight: Floats, fitted: int) -> "Normal":
        """Give `mu` the covariance of the past errors (S, C, H, n) whose weight (S, n) is 1."""
        errors = np.moveaxis(errors * weight[:, None, None], 0, -1)
        root = np.sqrt(np.maximum(weight.sum(0) - fitted, 1))
        covariance = errors @ np.swapaxes(errors, -1, -2) / np.outer(root, root)
        return cls.shrunk(mu, covariance, len(weight))

    @classmethod
    def shrunk(cls, mu: Floats, covariance: Floats, sessions: int) -> "Normal":
        """Shrink toward the diagonal enough to stay invertible with many series and few days."""
        series = mu.shape[-1]
        keep = np.where(np.eye(series), 1, sessions / (sessions + series))
        return cls(mu, covariance * keep + 1e-9 * np.eye(series))

    @property
    def sigma(self) -> Floats:
        return np.sqrt(np.diagonal(self.covariance, axis1=-2, axis2=-1))

    def mean(self) -> Floats:
        return np.exp(self.mu + self.sigma**2 / 2)

    def std(self) -> Floats:
        return np.asarray(self.mean() * np.sqrt(np.expm1(self.sigma**2)))

    def quantiles(self) -> Floats:
        return np.asarray(np.exp(self.mu + np.multiply.outer(ndtri(LEVELS), self.sigma)[:, None]))

    def log_score(self, outcome: Floats) -> Floats:
        """Give the joint log score (S, C, H), as `scores.log_score` defines it."""
        error = np.moveaxis(np.log(np.where(outcome > 0, outcome, np.nan)) - self.mu, 0, -1)
        distance = np.moveaxis((error * np.linalg.solve(self.covariance, error)).sum(-2), -1, 0)
        volume = np.linalg.slogdet(2 * np.pi * self.covariance)[1]
        return np.asarray((distance + volume) / (2 * self.mu.shape[-1]))


@dataclass(frozen=True, eq=False)
class _Inputs:
    """What the baselines know at C checkpoints of S sessions."""

    origins: Origins
    x: Floats  # (S, C, n, 5) the regressors of `har_accrued`, of which `har` has the first four
    floor: Floats  # (S, 1, n) far below one step's variance: it keeps a zero finite in logs
    variance: Floats  # (S, K, n) each step's, as expected before the open
    surprise: Floats  # (S, K, n) the squared return over that, or 1 if it was not observed


class Baselines:
    """The baselines for one group of series, at these checkpoints of a session's steps.

    They learn from a history of usable sessions, and forecast any later session with its steps.
    """

    def __init__(
        self, history: Grid, steps: Ints, horizons: tuple[int, ...], bar_minutes: int
    ) -> None:
        self._history, self._steps, self._horizons = history, steps, horizons
        self._shape = (-1, len(steps), 1 + len(horizons), history.returns.shape[-1])
        # These two have a row for each number of known sessions, from 0 to all.
        rv, known = _log_rv(history), np.maximum(np.arange(len(history) + 1), 1)
        self._lags = np.stack([Trailing(rv).mean(known, lag) for lag in HAR_LAGS], axis=-1)
        self._variance = _daily_level(rv)[:, None] * _seasonal_share(history, rv)

        past = self._inputs(history)
        self._past = replace(past, surprise=np.where(history.complete[:, None], past.surprise, 1))
        outcome = past.origins.ahead(history.accrued()).reshape(self._shape)
        self._y = np.log(outcome + past.floor[:, :, None])
        scale = bar_minutes / 5
        self._grid = [
            (min(alpha * scale**0.5, 0.9 * p**scale), p**scale) for alpha, p in _GARCH_GRID
        ]
        self._losses = np.array([_garch_loss(self._past.surprise, *pair) for pair in self._grid])
        self._past_garch = cache(lambda choice: self._garch(self._past, choice))

    def forecast(self, known: int, today: Grid) -> Iterator[tuple[str, Normal]]:
        """Fit on the first `known` sessions of the history, and forecast these later sessions."""
        past = slice(max(window(known).start, min(HAR_LAGS[-1], known // 4)), known)
        weight, y, now = (
            self._history.complete[past].astype(float),
            self._y[past],
            self._inputs(today),
        )
        design = np.moveaxis(self._past.x[past] * weight[:, None, :, None], 0, -2)  # (C, n, S, 5)
        targets = np.transpose(y, (1, 3, 0, 2))  # (C, n, S, H)
        gram, cross = (np.swapaxes(design, -1, -2) @ other for other in (design, targets))
        for name, count in (("har", 4), ("har_accrued", 5)):
            # At the open nothing has accrued, and the last regressor repeats the weekly mean.
            beta = np.linalg.solve(
                gram[..., :count, :count] + 1e-6 * np.eye(count), cross[..., :count, :]
            )
            errors = np.transpose(targets - design[..., :count] @ beta, (2, 0, 3, 1))
            mu = np.einsum("scjf,cjfh->schj", now.x[..., :count], beta)
            yield name, Normal.around(mu, errors, weight, count)

        choice = int(self._losses[:, past].sum(1).argmin())
        errors = y - self._past_garch(choice)[past]
        bias = np.einsum("schj,sj->chj", errors, weight / np.maximum(weight.sum(0), 1))
        yield "garch", Normal.around(self._garch(now, choice) + bias, errors - bias, weight, 1)

    def _inputs(self, days: Grid) -> _Inputs:
        """Join sessions with the history before each. A step that was not observed is not calm."""
        known = np.searchsorted(self._history.dates, days.dates)
        lags, variance = self._lags[known], self._variance[known]
        origins = Origins.at(days, self._steps, self._horizons)
        # One step at the expected pace comes before the observed ones, of which there may be none.
        step = variance.mean(1)[origins.session]
        came, due = (origins.so_far(days.running_observed(v)) for v in (days.returns**2, variance))
        missed = origins.so_far(days.running_unobserved(variance)) * (came + step) / (due + step)
        accrued = np.maximum(origins.so_far(days.accrued()), came + missed)
        floor = 0.003 * np.exp(lags[:, None, :, 1]) / len(days.slots)
        so_far = np.log(accrued.reshape(len(days), len(self._steps), -1) + floor)
        columns = np.broadcast_arrays(1.0, *np.moveaxis(lags[:, None], -1, 0), so_far)
        unknown = np.isin(days.quality, (Quality.STALE, Quality.MISSING))
        surprise = np.where(unknown, 1, days.returns**2 / days.across_gaps(variance))
        return _Inputs(origins, np.stack(columns, axis=-1), floor, variance, surprise)

    def _garch(self, inputs: _Inputs, choice: int) -> Floats:
        """Give log Σ_k variance_k (1 + (q − 1) persistence^(steps until k)), as (S, C, H, n)."""
        origins, variance, (alpha, persistence) = (
            inputs.origins,
            inputs.variance,
            self._grid[choice],
        )
        decay = persistence ** np.arange(variance.shape[1])[:, None]
        # Summed from the close backward, so that small late terms are not lost beside early ones.
        later = -running_sum((variance * decay)[:, ::-1])[:, ::-1]
        factor = origins.so_far(_garch_filter(inputs.surprise, alpha, persistence))
        excess = (factor - 1) / persistence**origins.seen
        expected = origins.ahead(running_sum(variance)) + excess[:, None] * origins.ahead(later)
        return np.asarray(np.log(expected)).reshape(self._shape)


def _garch_filter(surprises: Floats, alpha: float, persistence: float) -> Floats:
    """Give each step's GARCH factor (S, K + 1, n), known before it. It is 1 at each open."""
    q = np.ones((surprises.shape[1] + 1, *surprises[:, 0].shape))
    for k, surprise in enumerate(np.swapaxes(surprises, 0, 1)):
        q[k + 1] = 1 - persistence + alpha * surprise + (persistence - alpha) * q[k]
    return np.swapaxes(q, 0, 1)


def _garch_loss(surprises: Floats, alpha: float, persistence: float) -> Floats:
    q = _garch_filter(surprises, alpha, persistence)[:, :-1]
    return np.asarray((np.log(q) + surprises / q).sum((1, 2)))


def _log_rv(history: Grid) -> Floats:
    """Give the log RVs (S, n), with unusable ones carried on from the session before.

    Until a series' first usable session, it has the average of the others'.
    """
    trust = history.complete.astype(float)
    logs = carry_forward(np.log(history.rv()), trust, trust)
    others = np.nan_to_num(
        mean_of_given(logs, 1, keepdims=True), nan=np.log(TYPICAL_DAILY_VARIANCE)
    )
    return np.where(np.isnan(logs), others, logs)


def _daily_level(rv: Floats) -> Floats:
    """Give the expected RV (S + 1, n) by a HAR refitted monthly, and at first the last week's."""
    level = Trailing(rv).mean(np.maximum(np.arange(len(rv) + 1), 1), 5)
    for known in range(_FIRST_HAR, len(level), 22):
        rows = np.arange(known, min(known + 22, len(level)))
        for series, y in enumerate(rv.T):
            model = fit_har(y[window(known)])
            level[rows, series] = model.forecast(y, rows) + model.sigma**2 / 2
    return np.exp(level)


def _seasonal_share(history: Grid, rv: Floats) -> Floats:
    shares = np.where(history.complete[:, None], history.returns**2 / np.exp(rv)[:, None], np.nan)
    return Trailing(shares).mean(np.arange(len(rv) + 1), MEMORY, 1 / shares.shape[1], 5)
