"""How the variance of a return over many steps differs from the sum of its steps' variances.

A thin instrument follows the market a step or two late, so its step correlations understate those
of longer returns (the Epps effect), and a price that bounces between bid and ask moves less than
its steps suggest. Both show in a portfolio's variance ratio, after Lo and MacKinlay (1988).
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from rvcast.pipeline.common.arrays import Floats, Ints
from rvcast.pipeline.market.grid import Grid, running_sum
from rvcast.pipeline.models.risk.constants import RISK

_RIDGE = 1e-4  # A portfolio whose legs cancel to within this has a ratio of 1.


@dataclass(frozen=True, eq=False)
class Aggregation:
    """Covariances (n, n) of standardised returns: of single steps, and per step of long returns."""

    step: Floats
    long: Floats
    long_steps: int

    @classmethod
    def of(cls, history: Grid, correlation: Floats) -> Self:
        """Estimate from the end of a history, whose steps have about this correlation (n, n)."""
        recent = history.sessions(slice(-RISK.ratio_sessions, None))
        observed = recent.observed
        returns = np.where(observed, recent.returns, 0)
        sessions, steps, count = returns.shape
        total = np.einsum("skj,skj->sj", returns, returns)
        weight = 0.5 ** (np.arange(sessions)[::-1, None] / RISK.ratio_half_life) * observed.mean(1)
        returns *= np.sqrt(weight / np.where(total > 0, total, np.inf))[:, None]

        # Each step falls in as many overlapping sums as a sum has steps: Bartlett's estimator.
        length = max(2, min(RISK.long_steps, steps // 3))
        ends, path = np.arange(1, steps + length), running_sum(returns)
        sums = path[:, np.minimum(ends, steps)] - path[:, np.maximum(ends - length, 0)]
        sums, returns = sums.reshape(-1, count), returns.reshape(-1, count)
        values, vectors = np.linalg.eigh(correlation)
        prior = RISK.ratio_prior * (vectors * np.maximum(values, _RIDGE)) @ vectors.T
        return cls(returns.T @ returns + prior, sums.T @ sums / length + prior, length)

    def long_ratio(self, exposures: Floats) -> Floats:
        """Return (...) ratios at `long_steps`, of portfolios (..., n) in standard deviations."""
        step, long = (((exposures @ m) * exposures).sum(-1) for m in (self.step, self.long))
        return np.asarray(np.where(step > 0, long, 1) / np.where(step > 0, step, 1))

    def reach(self, steps: Ints) -> Floats:
        """Return the share of a long ratio's excess over 1 that applies over these many steps."""
        return np.minimum((1 - 1 / steps) / (1 - 1 / self.long_steps), 1)
