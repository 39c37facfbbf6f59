"""The tails of a portfolio's return, in units of its forecast standard deviation.

They are learned for two portfolios: one that holds the market, whose tails are heavy and skewed,
and one that is hedged against it. Any other mixes the two by its correlation with the market.
"""

import numpy as np
from scipy.special import gamma, stdtr

from rvcast.pipeline.common.arrays import Floats
from rvcast.pipeline.models.risk.constants import RISK

LEVELS = np.array([0.01, 0.05, 0.95, 0.99])
QUANTILES = ("q01", "q05", "q95", "q99")
SHORTFALL_LEVEL = 0.025
TAIL_SHAPE = (3, 3)
"""A table of tails has three rows: the market's lower tail, its upper tail, and either tail of a
hedged portfolio. Its columns are sizes: the 1% quantile, the 5% quantile and the shortfall."""

# Outcomes are binned in multiples of their mean absolute value, finely near 0 and out to 20.
_BIN_WIDTH, _BINS = 0.03, 124
_EDGES = np.sinh(_BIN_WIDTH * np.arange(_BINS + 1))
_MIDDLES = (_EDGES[1:] + _EDGES[:-1]) / 2
# The prior is Student's t with unit variance: its mean absolute value, and its share in each bin.
_FREEDOM = RISK.prior_freedom
_PRIOR_MEAN_SIZE = np.sqrt((_FREEDOM - 2) / np.pi) * gamma((_FREEDOM - 1) / 2) / gamma(_FREEDOM / 2)
_PRIOR_SHARES = 2 * np.diff(stdtr(_FREEDOM, _EDGES * _PRIOR_MEAN_SIZE / np.sqrt(1 - 2 / _FREEDOM)))


def learn_tails(outcomes: Floats, weights: Floats, near: Floats, far: Floats) -> Floats:
    """Return (W, 2, 3) sizes of the lower and the upper tail, from standardised outcomes (W, m).

    `weights` (W, m) count sessions. The kernel `near` (W, W) pools windows for the size of the
    outcomes, and `far` for their shape, which takes many more to learn.
    """
    sizes, sessions = np.abs(outcomes), weights.sum(1)
    total = near @ np.einsum("wm,wm->w", np.minimum(sizes, RISK.largest_size), weights)
    scale = (total + RISK.size_prior * _PRIOR_MEAN_SIZE) / (near @ sessions + RISK.size_prior)
    bins = np.minimum(np.arcsinh(sizes / scale[:, None]) / _BIN_WIDTH, _BINS - 1).astype(int)
    side = 2 * np.arange(len(scale))[:, None] + (outcomes > 0)
    own = np.bincount((side * _BINS + bins).ravel(), weights.ravel(), 2 * _BINS * len(scale))
    counts = (far @ own.reshape(len(scale), -1)).reshape(-1, 2, _BINS)
    own_side = (far @ sessions / (far @ sessions + RISK.symmetry_prior))[:, None, None]
    counts = own_side * counts + (1 - own_side) * counts.mean(1, keepdims=True)
    counts += RISK.shape_prior * _PRIOR_SHARES / 2
    shares = counts / counts.sum((1, 2), keepdims=True)
    scale *= 1 + RISK.estimation_risk / (near @ sessions + RISK.size_prior)
    return np.asarray(scale[:, None, None] * _tail_sizes(shares))


def _tail_sizes(shares: Floats) -> Floats:
    """Read the quantiles and the shortfall (..., 3) from one side's histogram (..., bins)."""
    further = shares[..., ::-1].cumsum(-1)[..., ::-1] - shares

    def beyond(level: float) -> Floats:
        """Return the part of each bin that lies in the tail of this probability."""
        return np.asarray(np.clip((level - further) / shares, 0, 1))

    quantiles = [_EDGES[-1] - beyond(level) @ np.diff(_EDGES) for level in LEVELS[:2]]
    shortfall = (beyond(SHORTFALL_LEVEL) * shares) @ _MIDDLES / SHORTFALL_LEVEL
    return np.stack([*quantiles, shortfall], -1)


def standard_figures(tails: Floats, market_correlation: Floats) -> Floats:
    """Return (..., P, 5): the four quantiles and the shortfall, in standard deviations.

    `tails` (..., 3, 3) are tables, and `market_correlation` (..., P) is that of P portfolios.
    """
    lower, upper, hedged = (tails[..., None, row, :] for row in range(3))
    share = market_correlation[..., None] ** 2
    middle = share * (lower + upper) / 2 + (1 - share) * hedged
    skew = market_correlation[..., None] ** 3 * (lower - upper) / 2
    losses, gains = -(middle + skew), middle - skew
    return np.concatenate([losses[..., :2], gains[..., 1::-1], losses[..., 2:]], -1)
