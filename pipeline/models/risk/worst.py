"""Quantiles of the worst point on the way to a horizon's end, by the reflection principle.

A path that touches a loss is as likely to end above it as below, so the loss is touched twice as
often as it is passed at the end. That holds at any level of volatility, and so for a mixture of
levels too. A path that is seen only at the ends of n steps overshoots, and the factor is about
k = 1 + (1 − 1/√n)². The worst point's quantile at p is thus the closing one at p / k, which is read
from the Student's t law that has the same ratio of its 1% and 5% quantiles.
"""

import numpy as np
from scipy.special import stdtrit

from rvcast.pipeline.common.arrays import Floats, Ints
from rvcast.pipeline.models.risk.constants import RISK
from rvcast.pipeline.models.risk.tails import LEVELS

WORST = ("worst_q01", "worst_q05")

_FREEDOMS = 1 / np.linspace(0.001, 0.5, 25)[:, None]
_QUANTILES = stdtrit(_FREEDOMS, LEVELS[:2])
_RATIOS = _QUANTILES[:, 0] / _QUANTILES[:, 1]
# The log of a quantile is close to linear in the log of its level, from p to p / 2.
_SLOPES = np.log2(stdtrit(_FREEDOMS, LEVELS[:2] / 2) / _QUANTILES)


def worst_points(closing: Floats, steps: Ints, in_spreads: Floats | float = 0.0) -> Floats:
    """Return (..., 2) quantiles at 1% and 5%, from the closing ones over `steps` (...) steps.

    `in_spreads` (...) is the share of the variance that is due to calendar spreads. Their moves
    partly revert, so their worst point lies further beyond the closing one.
    """
    ratio = closing[..., 0] / closing[..., 1]
    slopes = np.stack([np.interp(ratio, _RATIOS, slope) for slope in _SLOPES.T], -1)
    seen = (1 - steps**-0.5) ** 2
    reverting = 1 + RISK.spread_reversion * in_spreads * seen
    return np.asarray(closing * (1 + seen[..., None]) ** slopes * reverting[..., None])
