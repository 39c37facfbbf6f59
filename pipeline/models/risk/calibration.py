"""Learn the correlation adjustment and the tails of returns from past forecasts' outcomes."""

import numpy as np

from rvcast.pipeline.common.arrays import Floats, Ints
from rvcast.pipeline.models.risk.aggregation import Aggregation
from rvcast.pipeline.models.risk.constants import RISK
from rvcast.pipeline.models.risk.correlation import adjustment, turbulence
from rvcast.pipeline.models.risk.past_outcomes import PastOutcomes, first_legs
from rvcast.pipeline.models.risk.tails import learn_tails
from rvcast.pipeline.models.risk.windows import Windows

_SCORING_ROUNDS = 3


class Calibration:
    """Sets the test portfolios' outcomes against the variances (S, C, H, n) forecast for them."""

    def __init__(self, past: PastOutcomes, mean: Floats, windows: Windows) -> None:
        self._outcomes, self._windows = past, windows
        known = np.isfinite(mean) & (mean > 0)
        self._turbulence = turbulence(np.where(known, mean, np.nan), past.span, past.calm)
        self._valid = past.valid & known
        self._deviation = np.where(self._valid, np.sqrt(np.abs(mean)) * past.holdings, 1)
        self._legs = a, b = (first := first_legs(mean.shape[-1])), first + 1
        distinct = np.abs(past.pair_terms[..., 0, :]) < RISK.copies
        counted = self._valid[..., a] & self._valid[..., b] & distinct
        # Pairs overlap and move together, so m of them are worth about √m.
        self._pair_weights = counted / np.sqrt(max(len(a), 1))

    def intercepts(self) -> Floats:
        """Return (W,) intercepts of log(1 + κ), by Fisher scoring of the pairs' QLIKE loss."""
        first, second = (self._deviation[..., leg] for leg in self._legs)
        squares, product = first**2 + second**2, 2 * first * second
        weights = self._pair_weights * self._recency(RISK.intercept_half_life)
        kernel = self._windows.kernel(self._windows, RISK.intercept_width)
        intercepts = np.full(len(kernel), RISK.prior_intercept)
        for _ in range(_SCORING_ROUNDS):
            correlation, slope = self._pair_correlation(intercepts)
            score, information = np.zeros((2, len(kernel)))
            for side, sign in enumerate((1, -1)):
                variance = squares + sign * product * correlation
                realized = self._outcomes.realized[..., side, :]
                surprise = np.minimum(realized / variance, RISK.largest_surprise)
                gradient = sign * product * slope / variance
                weighted = weights * gradient
                score += np.einsum("schm,schm->ch", weighted, surprise - 1).ravel()
                information += np.einsum("schm,schm->ch", weighted, gradient).ravel()
            evidence = kernel @ (information * intercepts + score)
            intercepts = (evidence + RISK.intercept_precision * RISK.prior_intercept) / (
                kernel @ information + RISK.intercept_precision
            )
        return intercepts

    def tails(self, intercepts: Floats, aggregation: Aggregation, steps: Ints) -> Floats:
        """Return (W, 3, 3) tables of tails, for horizons of these numbers of steps (C, H)."""
        past, (a, b) = self._outcomes, self._legs
        standard = np.where(self._valid, past.returns / self._deviation, 0)
        reach, recency = aggregation.reach(steps)[..., None], self._recency(RISK.tails_half_life)

        variance = past.market_variance(self._kappa(intercepts))[..., None]
        variance = variance * (1 + reach * (aggregation.long_ratio(past.factor)[..., None] - 1))
        whole = (self._valid | (past.factor == 0)).all(-1, keepdims=True) & (variance > 0)
        market = (standard * past.factor).sum(-1, keepdims=True)
        market = self._learn(market / np.sqrt(np.where(whole, variance, 1)), whole * recency)

        correlation = self._pair_correlation(intercepts)[0]
        legs = np.eye(standard.shape[-1])
        long_short, long_long = (aggregation.long_ratio(legs[a] + s * legs[b]) for s in (-1, 1))
        ratio = 1 + reach * (np.where(correlation > 0, long_short, long_long) - 1)
        spread = past.returns[..., a] - np.where(correlation > 0, 1, -1) * past.returns[..., b]
        first, second = self._deviation[..., a], self._deviation[..., b]
        spread /= np.sqrt(ratio * (first**2 + second**2 - 2 * first * second * np.abs(correlation)))
        hedged = self._learn(spread, self._pair_weights * recency).mean(1, keepdims=True)
        return np.concatenate([market, hedged], 1)

    def _learn(self, outcomes: Floats, weights: Floats) -> Floats:
        windows, count = self._windows, len(self._windows.points)
        near, far = (
            windows.kernel(windows, width) for width in (RISK.size_width, RISK.shape_width)
        )
        outcomes, weights = (np.moveaxis(x, 0, 2).reshape(count, -1) for x in (outcomes, weights))
        return learn_tails(outcomes, weights, near, far)

    def _kappa(self, intercepts: Floats) -> Floats:
        return adjustment(intercepts.reshape(self._turbulence.shape[1:]) + self._turbulence)

    def _pair_correlation(self, intercepts: Floats) -> tuple[Floats, Floats]:
        correlation, slope = self._outcomes.pair_correlation(self._kappa(intercepts))
        return np.clip(correlation, -RISK.copies, RISK.copies), slope

    def _recency(self, half_life: float) -> Floats:
        ages = np.arange(len(self._valid))[::-1, None, None, None]
        return np.asarray(0.5 ** (ages / half_life))
