"""The law of returns past the close: today's to the close, and then nights and later sessions.

Each of the three parts has its share of the forecast variances, and a correlation of its own.
Later sessions blend today's with the last months'. Nights have that of past nights, which is
often the higher. The later parts' tails are Student's t, whose freedom grows with the horizon.
Their size is learned from past returns, for the market's portfolio and for hedged ones.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.special import gammaln, stdtrit

from rvcast.pipeline.common.arrays import Floats, Ints
from rvcast.pipeline.market.grid import Grid
from rvcast.pipeline.models.ahead.features import by_length
from rvcast.pipeline.models.ahead.forecaster import AheadForecast, AheadParameters
from rvcast.pipeline.models.constants.ahead import AHEAD
from rvcast.pipeline.models.inputs.history import LONG_MEMORY, MEMORY, mean_of_given, ratio
from rvcast.pipeline.models.risk.labels import STATUSES
from rvcast.pipeline.models.risk.law import ReturnLaw
from rvcast.pipeline.models.risk.model import RiskForecast
from rvcast.pipeline.models.risk.tails import LEVELS, SHORTFALL_LEVEL
from rvcast.pipeline.workspace.settings.horizons import Horizon

_LARGEST_NIGHT = 3.0  # In root mean squares over the book. One night must not set a correlation.
_LARGEST_RETURN = 4.0  # In deviations. One return must not set a variance ratio.
_HEDGED_PORTFOLIOS = 8  # More say little more of a large book.
_RIDGE = 4e-6  # As in today's correlation: it keeps a matrix positive in single precision.


@dataclass(frozen=True, eq=False)
class LaterReturns:
    """What the sessions before each of S dates say of the returns of n instruments after it."""

    sessions: Floats  # (S, n, n) the steps' correlation, times the sessions that it is from
    nights: Floats  # (S, n, n) the same of nights, each scaled by its usual size
    riskmetrics: Floats  # (S, n, n) the baseline's covariance from close to close
    night_share: Floats  # (S, n) the part of the baseline's variance that is the night's

    def extend(
        self, within: RiskForecast, made: AheadForecast, fitted: AheadParameters
    ) -> RiskForecast:
        """Add the horizons past the close to a forecast of those within the session."""
        today, session, cells = within.law, within.origins.session, made.ends.shape
        later = self._law(today, made, session, fitted)
        # RiskMetrics counts days, and the usual share of one in the rest of today or in a night.
        night = self.night_share[session, None]
        whole, at_open = np.array([(h.sessions, h.ends_at_open) for h in made.horizons]).T[
            ..., None
        ]
        days = within.baseline_share[:, :1] * (1 - night) + whole + at_open * night
        status = np.maximum(within.status[:, :1], made.young * STATUSES.index("young"))

        def joined(first: np.ndarray, second: np.ndarray) -> np.ndarray:
            return np.concatenate([first, np.broadcast_to(second, cells + first.shape[2:])], 1)

        law = replace(
            today,
            variances=joined(today.variances, later.variances),
            correlation=joined(today.correlation, later.correlation),
            tails=joined(today.tails, later.tails),
            steps=joined(today.steps, later.steps),
        )
        return replace(
            within,
            law=law,
            status=joined(within.status, status),
            baseline=joined(within.baseline, self.riskmetrics[session, None]),
            baseline_share=joined(within.baseline_share, days),
            later_ends=made.ends,
        )

    def _law(
        self, today: ReturnLaw, made: AheadForecast, session: Ints, fitted: AheadParameters
    ) -> ReturnLaw:
        """Extend the law to the close, which is the first of `today`'s horizons."""
        rest, mean, later, nights = today.correlation[:, :1], made.mean, *made.design[1:3]
        weight = by_length(AHEAD.today_correlation, made.horizons)[:, None, None]
        # One session of today's keeps the correlation of a new instrument defined.
        of_sessions = weight * rest + (1 - weight) * _unit(self.sessions[session, None] + rest)
        prior = AHEAD.night_correlation_sessions * of_sessions
        of_nights = _unit(self.nights[session, None] + prior)
        to_close = today.variances[:, :1]
        added = np.maximum(mean - to_close, 0)
        at_night = added * np.minimum(nights / np.maximum(later, 1e-300), 1)
        parts = (rest, to_close), (of_sessions, added - at_night), (of_nights, at_night)
        covariance = sum(c * np.sqrt(v[..., None] * v[..., None, :]) for c, v in parts)
        ridge = _RIDGE * added[..., None] * np.eye(mean.shape[-1])
        correlation = _unit(covariance + ridge)
        np.einsum("bhjj->bhj", correlation)[:] = 1

        # The law will apply the variance ratios of an hour or so, which the learned ones replace.
        hourly = [today.aggregation.long_ratio(held).mean() for held in _held(mean.shape[-1])]
        windows = fitted.windows.max(1, keepdims=True)
        trust = np.isfinite(fitted.variance_ratios) * windows / (windows + AHEAD.ratio_windows)
        prior = np.stack([by_length(AHEAD.market_ratios, made.horizons), np.ones(len(trust))], 1)
        ratios = trust * np.nan_to_num(fitted.variance_ratios) / hourly + (1 - trust) * prior
        ratios *= 1 + AHEAD.ratio_widening / (windows + 1)
        own = np.sqrt(ratios[:, [0, 0, 1], None]) * t_sizes(made.horizons)[:, None]
        share = (to_close / mean).mean(-1)[..., None, None]
        tails = np.sqrt(share * today.tails[:, :1] ** 2 + (1 - share) * own**2)
        # No instrument's range is narrower than over a shorter horizon.
        shorter, variances = today.tails[:, 0], to_close[:, 0]
        for place in range(tails.shape[1]):
            least = shorter * np.sqrt((variances / mean[:, place]).max(-1))[:, None, None]
            shorter, variances = np.maximum(tails[:, place], least), mean[:, place]
            tails[:, place] = shorter
        stored = correlation.astype(np.float32).astype(float)
        return ReturnLaw(mean, stored, today.factor, tails, made.steps, today.aggregation)


class ReturnHistory:
    """The moves of a history's instruments, from which `LaterReturns` are read for any date."""

    def __init__(self, history: Grid) -> None:
        self._gap = np.nan_to_num(history.gap)
        self._rv = (history.returns**2 * history.observed).sum(1)
        scaled = _tempered(history)[:, 1:]
        self._products = (scaled.swapaxes(1, 2) @ scaled).astype(np.float32)
        self._daily = history.returns.sum(1) + self._gap

    def before(self, known: Ints, fallback: Floats) -> LaterReturns:
        """Read the first `known` (S,) sessions. `fallback` (S, n, n) serves a series with none."""
        parts = zip(*map(self._before, known.tolist()), strict=True)
        sessions, nights, daily, share = map(np.array, parts)
        new = np.einsum("sjj->sj", daily) == 0
        return LaterReturns(
            sessions, nights, daily + fallback * (new[..., None] & new[:, None]), share
        )

    def _before(self, known: int) -> tuple[Floats, ...]:
        rows = slice(max(known - LONG_MEMORY, 0), known)
        gap, daily = self._gap[rows], self._daily[rows]
        age = np.arange(len(gap))[::-1]
        weight = 0.5 ** (age / AHEAD.session_half_life)
        sessions = np.tensordot(weight, self._products[rows], 1)
        scale = np.sqrt(np.nan_to_num(ratio(weight @ (self._rv[rows] > 0), np.diag(sessions))))
        sessions *= scale * scale[:, None]

        size = mean_of_given(np.where(gap != 0, np.abs(gap), np.nan), 0)
        nights = np.nan_to_num(gap / size) / np.sqrt(AHEAD.size_to_variance)
        nights /= np.maximum(np.sqrt((nights**2).mean(1, keepdims=True)) / _LARGEST_NIGHT, 1)
        nights *= 0.5 ** (age[:, None] / AHEAD.night_half_life / 2)

        weight = AHEAD.riskmetrics_decay ** age[:, None] * np.logical_or.accumulate(daily != 0)
        daily = daily * np.sqrt(np.nan_to_num(ratio(weight, weight.sum(0))))
        at_night, by_day = (values[-MEMORY:].sum(0) for values in (gap**2, self._rv[rows]))
        share = np.nan_to_num(ratio(at_night, at_night + by_day))
        return sessions, nights.T @ nights, daily.T @ daily, share


def variance_ratios(standard: Floats, history: Grid) -> Floats:
    """Give (H, 2) mean squared returns over their forecasts: the market's, and hedged portfolios'.

    `standard` (B, H, n) has past returns in forecast deviations, or NaN, and `history` their
    sessions. A ratio is below 1 where moves tend to be undone, and NaN if nothing is known of it.
    """
    moves = _tempered(history).reshape(-1, standard.shape[-1])
    correlation = _unit(moves.T @ moves + 1e-30 * np.eye(moves.shape[1]))
    known, found = np.isfinite(standard), []
    for held in _held(standard.shape[-1]):
        # Each portfolio holds those of its instruments whose outcomes are known.
        squares = (np.nan_to_num(standard) @ held.T) ** 2
        expected = np.stack([((known * w) @ correlation * w * known).sum(-1) for w in held], -1)
        squares = np.minimum(squares, _LARGEST_RETURN**2 * expected)
        found.append(ratio(squares.sum((0, 2)), expected.sum((0, 2))))
    return np.stack(found, axis=1)


def _held(count: int) -> tuple[Floats, Floats]:
    """Give the market's portfolio (1, n), and some (P, n) that are hedged against it."""
    return np.ones((1, count)), (np.eye(count) - 1 / count)[:: 1 + count // _HEDGED_PORTFOLIOS]


def _tempered(history: Grid) -> Floats:
    """Give each session's night and then its steps (S, K + 1, n), scaled for a correlation.

    A wild session weighs more than a calm one, as it does in a covariance, but only by the root.
    """
    returns = history.returns * history.observed
    moves = np.concatenate([np.nan_to_num(history.gap)[:, None], returns], axis=1)
    size = (moves**2).sum(1, keepdims=True) ** 0.25
    return np.asarray(moves / np.where(size > 0, size, np.inf))


def _unit(covariance: Floats) -> Floats:
    deviation = np.sqrt(np.einsum("...jj->...j", covariance))
    return np.asarray(covariance / (deviation[..., None] * deviation[..., None, :]))


@cache
def t_sizes(horizons: tuple[Horizon, ...]) -> Floats:
    """Give (H, 3) sizes of the 1% and 5% quantiles and the shortfall of t laws of variance 1."""
    nu = by_length(AHEAD.freedoms, horizons)[:, None]
    sizes = -stdtrit(nu, [*LEVELS[:2], SHORTFALL_LEVEL])
    edge = sizes[:, 2:]
    log_density = gammaln((nu + 1) / 2) - gammaln(nu / 2) - (nu + 1) / 2 * np.log1p(edge**2 / nu)
    shortfall = np.exp(log_density) / np.sqrt(np.pi * nu) * (nu + edge**2) / (nu - 1)
    return np.asarray(np.hstack([sizes[:, :2], shortfall / SHORTFALL_LEVEL]) * np.sqrt(1 - 2 / nu))
