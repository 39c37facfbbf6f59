"""Score a total activity T by how well the paper's update has forecast the variance to the close.

The score is Dawid and Sebastiani's, log v + e² / v, where e is the error of a log outcome and v is
the variance that its margin gives it. It is a proper score, so on the paper's own process its
minimum is at the true T. It needs only two moments of each margin, and one crash does not rule it.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import digamma, zeta

from rvcast.pipeline.common.arrays import Flags, Floats, Ints
from rvcast.pipeline.market.grid import running_sum
from rvcast.pipeline.models.constants.paper import PAPER, PredictiveConstants
from rvcast.pipeline.models.inputs.history import log_of_positive, ratio

# The nodes in log(r / x), about its mode. They are close enough there for a T of 10,000, and
# reach far enough for a T of 1.
_PLACES = np.linspace(-6.5, 6.5, 81)
_NODES, _NODE_WEIGHTS = 0.05 * np.sinh(_PLACES), np.cosh(_PLACES)
_LEAST_EXPONENT = -600.0  # This keeps a crash, far out in the prior's tail, from giving 0 / 0.


def log_remainder_moments(
    log_accrued: Floats, sigma: float, used: float, totals: Floats
) -> tuple[Floats, Floats]:
    """Give the mean and the variance (S, G) of log r under the paper's update.

    The generating law is log R ~ N(0, sigma²), `log_accrued` (S,) is log x, and the share `used` of
    each of the `totals` (G,) has gone. The density of log(r / x) is a factor that depends on T
    alone times one that depends on x alone, so all the integrals are one product of matrices.
    """
    u = np.log((1 - used) / used) + _NODES
    growth = np.logaddexp(0, u)  # log((x + r) / x)
    of_split = np.outer((1 - used) * u - growth, totals)
    of_split = np.exp(of_split - of_split.max(0)) * _NODE_WEIGHTS[:, None]
    of_total = -0.5 * ((log_accrued[:, None] + growth) / sigma) ** 2
    of_total = np.exp(np.maximum(of_total - of_total.max(1, keepdims=True), _LEAST_EXPONENT))
    mass, first, second = (of_total @ (of_split * u[:, None] ** power) for power in range(3))
    return log_accrued[:, None] + first / mass, np.maximum(second / mass - (first / mass) ** 2, 0)


@dataclass(frozen=True, eq=False)
class ActivityScores:
    """The scores of G total activities, at C times of day in each of S sessions."""

    knots: Ints  # (C,) the steps that had ended
    totals: Floats  # (G,) evenly spaced in logs
    scores: Floats  # (C, S, G) the mean over the instruments, of which one with no outcome adds 0
    prior: Floats  # (G,)

    @classmethod
    def of(
        cls, squares: Floats, observed: Flags, cells: Floats, sigma: float, c: PredictiveConstants
    ) -> Self:
        """Score the forecasts of scaled squared returns (S, K, n), which are 0 unless observed.

        Their session's sum has the generating law log R ~ N(0, sigma²), and `cells` (K, n) are
        their expected shares of it. Steps that were not observed have the pace of the others.
        """
        sessions, steps, series = squares.shape
        knots = np.unique(np.minimum(np.round(np.array(c.progress) * steps), steps - 1)).astype(int)
        each = np.geomspace(c.least_activity, PAPER.most_activity * steps, c.candidates)
        totals, scores = series * each, []
        came, due = running_sum(squares), running_sum(observed * cells)

        def log_of_whole(part: Floats, seen: Floats, whole: Floats | float) -> Floats:
            return log_of_positive(ratio(part * whole, seen * (seen >= c.least_coverage * whole)))

        for knot in knots.tolist():
            ahead, used = cells[knot:].sum(0), float(cells[:knot].sum())
            y = log_of_whole(came[:, -1] - came[:, knot], due[:, -1] - due[:, knot], ahead)
            mean, variance = np.zeros((sessions, 1)), np.full((sessions, 1), sigma**2)
            if knot:
                x = log_of_whole(came[:, knot].sum(1), due[:, knot].sum(1), used)
                mean, variance = log_remainder_moments(np.nan_to_num(x), sigma, used, totals)
                y[np.isnan(x)] = np.nan
            # A margin is r times an independent beta share of it.
            a = np.outer(totals, ahead)
            rest = a.sum(1, keepdims=True)
            error = np.nan_to_num(y)[:, None] - mean[..., None] - (digamma(a) - digamma(rest))
            spread = variance[..., None] + (zeta(2, a) - zeta(2, rest)) + 1e-9
            losses = np.log(spread) + error**2 / spread
            scores.append(np.einsum("sgj,sj->sg", losses, np.isfinite(y) / series))
        return cls(knots, totals, np.array(scores), np.log(each / c.prior_activity) ** 2 / 2)

    def best(self, weights: Floats, neighbour_weight: float) -> Floats:
        """Give the log of the best T at each knot (C,), with these weights (S,) on the sessions."""
        places, logs = np.arange(len(self.knots)), np.log(self.totals)
        kernel = neighbour_weight ** np.abs(places[:, None] - places)
        losses = kernel @ (weights @ self.scores) + self.prior
        least = np.clip(losses.argmin(1), 1, len(logs) - 2)
        before, at, after = (losses[places, least + shift] for shift in (-1, 0, 1))
        # Near its minimum the score is α T − β log T + γ, so three points give the minimum.
        step = logs[1] - logs[0]
        slope = np.maximum(before - 2 * at + after, 1e-12) / (2 * np.cosh(step) - 2)
        vertex = (np.sinh(step) - (after - before) / (2 * slope)) / step
        return np.asarray(logs[least] + np.log(np.clip(vertex, np.exp(-step), np.exp(step))))
