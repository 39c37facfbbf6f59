"""The chance that the price does not move at all over a horizon.

Were the steps independent, it would be the product of their past rates of zero returns. Those
cluster and follow the day's pace, so a logistic regression corrects that product.
"""

import numpy as np
from scipy.special import expit

from rvcast.pipeline.common.arrays import Flags, Floats
from rvcast.pipeline.models.adaptive.margins import Margins
from rvcast.pipeline.models.constants.adaptive import ZeroConstants

STATE = ("size_slow", "size_day", "level_22")
"""The features that the chance follows, beside the product of the rates."""

_LEAST_LOG_ODDS = -12.0  # Rows where a zero is less likely say nothing about the coefficients.
_NEWTON_STEPS = 6


def inputs(log_zero: Floats, state: Floats) -> Floats:
    """Join the log of the product of rates (...) and the state (..., 3) as the regressors."""
    log_odds = log_zero - np.log(-np.expm1(log_zero))
    state = np.broadcast_to(state, (*log_zero.shape, len(STATE)))
    return np.concatenate([np.stack([np.ones_like(log_odds), log_odds], -1), state], axis=-1)


def fit(regressors: Floats, is_zero: Flags, used: Flags, c: ZeroConstants) -> Floats:
    """Find the coefficients of greatest posterior density, by Newton's method."""
    telling = used & (regressors[..., 1] > _LEAST_LOG_ODDS)
    x, y, beta = regressors[telling], is_zero[telling], np.array(c.prior)
    for _ in range(_NEWTON_STEPS):
        p = expit(x @ beta)
        gradient = (y - p) @ x - c.precision * (beta - c.prior)
        step = np.linalg.solve((x.T * p * (1 - p)) @ x + c.precision * np.eye(len(beta)), gradient)
        beta = beta + step / max(np.abs(step).max(), 1)  # A long step could overshoot.
    return beta


def chance(regressors: Floats, coefficients: Floats, c: ZeroConstants) -> Floats:
    """Give the chance of an outcome of exactly zero."""
    return np.asarray(np.minimum(expit(regressors @ coefficients), c.most_chance))


def with_zeros(
    mixture: tuple[Floats, Floats, Floats], zero: Floats, step: Floats, c: ZeroConstants
) -> Margins:
    """Add the chance of zero to the law of a positive outcome, given a usual step's variance."""
    (weights, mu, sigma), (share, deviation) = mixture, c.spread
    atom = np.where(zero >= c.least_atom, zero, 0)
    spread = np.maximum(zero - atom, 1e-15)[..., None]
    centre = np.broadcast_to(np.log(share * step)[..., None], spread.shape)
    return Margins(
        np.concatenate([weights * (1 - spread), spread], axis=-1),
        np.concatenate([mu, centre], axis=-1),
        np.concatenate([sigma, np.full(spread.shape, deviation)], axis=-1),
        atom,
    )
