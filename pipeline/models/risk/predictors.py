"""What past sessions say about a book's correlations, as it stood before each open."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rvcast.pipeline.common.arrays import Flags, Floats, Ints
from rvcast.pipeline.market.grid import Grid
from rvcast.pipeline.models.risk.constants import RISK

_POWER_ITERATIONS = 6


@dataclass(frozen=True, eq=False)
class RiskPredictors:
    """The state before each of S sessions of K regular steps. A level is NaN until it is known."""

    shape: Floats  # (S, K) each step's usual variance, relative to the mean step's
    level: Floats  # (S, n) the mean step's variance in the sessions behind `correlation`
    year_level: Floats  # (S, n) the same over about a year
    correlation: Floats  # (S, n, n) estimated pair by pair, so not always positive semi-definite
    factor: Floats  # (S, n) its leading eigenvector: the portfolio that is long the market
    baseline: Floats  # (S, n, n) the exponentially weighted covariance of a whole session
    last_price: Floats  # (S, n)


class CorrelationHistory:
    """Running averages over a history, from which any session's predictors can be read."""

    def __init__(self, history: Grid) -> None:
        observed = history.observed
        returns = np.where(observed, history.returns, 0)
        self._shape = _usual_shape(returns**2, observed)
        steps = np.einsum("sk,skj->sj", self._shape[:-1], observed)
        variance = _ratio((returns**2).sum(1), steps)
        logs = np.log(np.where(variance > 0, variance, np.nan))
        weights = observed.mean(1) * np.isfinite(logs)
        self._level = np.exp(_weighted_past(logs, weights, RISK.decays, RISK.shares))
        self._year_level = np.exp(_weighted_past(logs, weights, RISK.decays[-1:]))
        self._correlation = _past_correlations(returns, observed, self._shape, variance)
        self._baseline = _past_covariances(returns, steps / returns.shape[1])
        self._last_price = _last_prices(history.prices[:, -1])

    def before(self, known: Ints) -> RiskPredictors:
        """Return the predictors that follow each of these numbers of sessions."""
        correlation = self._correlation[known].astype(float)
        factor = np.linalg.eigh(correlation)[1][..., -1]
        # Where longs and shorts balance, the book's first instruments are the longs.
        factor *= np.where(factor @ np.linspace(1.1, 1, factor.shape[1]) < 0, -1, 1)[:, None]
        return RiskPredictors(
            self._shape[known],
            self._level[known],
            self._year_level[known],
            correlation,
            factor,
            self._baseline[known].astype(float),
            self._last_price[known],
        )


def tempered(standard: Floats, observed: Flags) -> Floats:
    """Shrink the steps of (..., K, n) standardised returns in which the whole book jumped."""
    size = (standard**2).sum(-1) / np.maximum(observed.sum(-1), 1)
    return np.asarray(standard / np.sqrt(1 + size / RISK.jump)[..., None])


def _ratio(top: Floats, bottom: Floats) -> Floats:
    return top / np.where(bottom > 0, bottom, np.nan)


def _weighted_past(
    values: Floats, weights: Floats, decays: Sequence[float], shares: Sequence[float] = (1.0,)
) -> Floats:
    """Average the rows before each of 0 to S, with exponential weights. NaN if there are none."""
    terms = np.stack([np.where(weights > 0, values, 0) * weights, weights], 1)[..., None]
    sums = np.zeros((len(values) + 1, 2, values.shape[1], len(decays)))
    for row, term in enumerate(terms):
        sums[row + 1] = sums[row] * decays + term
    blended = sums @ (np.subtract(1, decays) * shares)
    return _ratio(blended[:, 0], blended[:, 1])


def _last_prices(closes: Floats) -> Floats:
    """Return (S + 1, n): the last of the sessions' closes (S, n) that there was before each."""
    closes = np.vstack([np.full(closes.shape[1], np.nan), closes])
    rows = np.where(np.isnan(closes), 0, np.arange(len(closes))[:, None])
    return np.take_along_axis(closes, np.maximum.accumulate(rows), 0)


def _usual_shape(squares: Floats, observed: Flags) -> Floats:
    """Return (S + 1, K) variances of each step relative to its session's, pooled over the book."""
    relative = _ratio(squares, _ratio(squares.sum(1), 1.0 * observed.sum(1))[:, None])
    counts = (observed & np.isfinite(relative)).sum(2)
    pooled = _ratio(np.nansum(relative, 2), 1.0 * counts)
    usual = _weighted_past(pooled, counts / squares.shape[2], RISK.decays[-1:])
    return np.maximum(np.nan_to_num(usual, nan=1.0), RISK.least_shape)


def _past_correlations(returns: Floats, observed: Flags, shape: Floats, variance: Floats) -> Floats:
    """Return (S + 1, n, n) means of daily realized correlations, each over its shared steps."""
    sessions, steps, count = returns.shape
    past = np.empty((sessions + 1, count, count), np.float32)
    decays = np.array(RISK.decays)
    sums, weights = np.zeros((2, count, count, len(decays)))
    kernel = (1 - decays) * RISK.shares
    deviation = np.sqrt(np.where(variance > 0, variance, np.inf))
    for day in range(sessions + 1):
        own = sums @ kernel / np.maximum(weights @ kernel, 1e-300)
        past[day] = _completed(own, np.minimum(weights[..., -1] / RISK.sessions_to_trust, 1))
        if day < sessions:
            mask = observed[day] * 1.0
            standard = returns[day] / np.sqrt(shape[day, :, None]) / deviation[day]
            standard = tempered(standard, observed[day])
            squares = (standard**2).T @ mask
            scale = np.sqrt(squares * squares.T)
            shared = (scale > 0) * (mask.T @ mask) / steps
            realized = standard.T @ standard / np.maximum(scale, 1e-300)
            sums = decays * sums + (shared * realized)[..., None]
            weights = decays * weights + shared[..., None]
    return past


def _completed(own: Floats, trust: Floats) -> Floats:
    """Fill in the pairs that have too little history, from each one's correlation with the market.

    That keeps them consistent with the others, whose correlations thus need no repair.
    """
    if trust.min() == 1:
        return own
    known, weights = trust * own, np.linspace(1.1, 1, len(own))
    for _ in range(_POWER_ITERATIONS):
        loadings = known @ weights
        loadings /= np.sqrt(np.maximum(loadings @ weights, 1e-300))
        weights = loadings
    loadings = np.clip(loadings + (1 - trust.diagonal()) * RISK.loading_of_a_newcomer, -1, 1)
    completed = known + (1 - trust) * np.outer(loadings, loadings)
    np.fill_diagonal(completed, 1)
    return completed


def _past_covariances(returns: Floats, observed_share: Floats) -> Floats:
    """Return (S + 1, n, n) exponentially weighted means of daily realized covariance matrices."""
    sessions, _, count = returns.shape
    past = np.zeros((sessions + 1, count, count), np.float32)
    total, weight = np.zeros((count, count)), np.full(count, 1e-30)
    for day in range(sessions):
        total = RISK.baseline_decay * total + returns[day].T @ returns[day]
        weight = np.maximum(RISK.baseline_decay * weight + observed_share[day], 1e-30)
        past[day + 1] = total / np.sqrt(weight * weight[:, None])
    return past
