"""The law of the regression's errors, in Liouville form.

If log U_j = log R + log D_j with D ~ Dirichlet(a), then any two errors have the same covariance C,
and error j has variance C + ψ′(a_j). So the errors' covariances give a. What is left of their
pooled law, once the variance of log D is taken out, is that of log R: a mixture of three normals.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import digamma, zeta

from pipeline.arrays import Floats
from pipeline.liouville.laws import LogNormalMixture
from pipeline.liouville.vector import Liouville

_BINS = np.linspace(-6, 7, 53)
# A standardised law with the usual long right tail. The fit starts here, and is shrunk toward it.
_PRIOR_WEIGHTS = np.array([0.45, 0.45, 0.10])
_PRIOR_MU = np.array([-0.45, 0.22, 1.03])
_PRIOR_SIGMA = np.array([0.75, 0.80, 1.40])
_PRIOR_SESSIONS = 40.0
_LEAST_OWN_SHARE = 0.02


@dataclass(frozen=True, eq=False)
class Dispersion:
    """Per knot and horizon."""

    own: Floats  # (Kn, H, n) ψ′(a_j): the variance of an error that is its instrument's own
    weights: Floats  # (Kn, H, 3) the mixture that is the law of log R
    mu: Floats
    sigma: Floats

    @classmethod
    def of(cls, errors: Floats, weight: Floats, smoothing: Floats) -> Self:
        """From errors (Kn, H, S, n) with weights (S, n); `smoothing` (Kn, Kn) pools shapes."""
        daily = weight.mean(1)
        sessions = daily.sum() ** 2 / (daily**2).sum()
        squares = np.einsum("khsj,sj->khj", errors**2, weight / weight.sum(0))
        standard = errors / np.sqrt(squares)[:, :, None]
        # A variance from few sessions is uncertain: lean on the book's, and widen for the doubt.
        pooled, doubt = squares.mean(-1, keepdims=True), (1 + 1.5 / sessions) ** 2
        variance = doubt * (sessions * squares + 60 * pooled) / (sessions + 60)
        pooled *= doubt

        own = _own_variance(standard, weight, variance)
        of_shares = np.maximum(own.mean(-1) - zeta(2, _inverse_trigamma(own).sum(-1)), 0)[..., None]
        counts = np.tensordot(smoothing, _histogram(standard, weight), 1)
        counts *= sessions / counts.sum(-1, keepdims=True)
        weights, mu, spread = _mixture(counts, least_variance=of_shares / pooled + 0.1)
        return cls(own, weights, mu * np.sqrt(pooled), np.sqrt(spread * pooled - of_shares))

    def law(self, log_scale: Floats, knots: Floats, stretch: Floats) -> Liouville:
        """B·H laws about log_scale (B, H, n), from weights on knots and a stretch (B, H)."""
        own, weights, mu, sigma = (
            (knots @ p.reshape(len(p), -1)).reshape(stretch.size, -1) for p in vars(self).values()
        )
        factor = stretch.reshape(-1, 1)
        a = _inverse_trigamma(own * factor**2)
        centre = digamma(a) - digamma(a.sum(-1, keepdims=True))
        scale = np.exp(log_scale.reshape(a.shape) - centre)
        return Liouville(LogNormalMixture(weights, mu * factor, sigma * factor), a, scale)


def _own_variance(standard: Floats, weight: Floats, variance: Floats) -> Floats:
    series = standard.shape[-1]
    if series == 1:
        return variance
    root = np.sqrt(weight)
    scaled = standard * root
    products = (scaled.sum(-1) ** 2).sum(-1) - (scaled**2).sum((-1, -2))
    correlation = products / max((root.sum(-1) ** 2).sum() - weight.sum(), 1e-9)
    common = np.maximum(correlation, 0)[..., None] * np.sqrt(variance).mean(-1, keepdims=True) ** 2
    return np.asarray(np.maximum(variance - common, _LEAST_OWN_SHARE * variance))


def _inverse_trigamma(value: Floats) -> Floats:
    a = (1 + np.sqrt(1 + 2 * value)) / (2 * value)  # Solves 1/a + 1/(2a²); then Newton.
    for _ in range(3):
        a = a + (zeta(2, a) - value) / (2 * zeta(3, a))
    return np.asarray(a)


def _histogram(standard: Floats, weight: Floats) -> Floats:
    """(Kn, H, bins): the weight of the errors nearest to each bin."""
    cells = np.arange(standard[..., 0, 0].size).reshape(*standard.shape[:2], 1, 1)
    nearest = np.clip((standard - _BINS[0]) / (_BINS[1] - _BINS[0]) + 0.5, 0, len(_BINS) - 1)
    index = (nearest.astype(int) + len(_BINS) * cells).ravel()
    weights = np.broadcast_to(weight, standard.shape).ravel()
    counts = np.bincount(index, weights, cells.size * len(_BINS))
    return np.asarray(counts, dtype=float).reshape(*standard.shape[:2], -1)


def _mixture(counts: Floats, least_variance: Floats) -> tuple[Floats, Floats, Floats]:
    """Weights, means and variances (Kn, H, 3) by EM on binned errors, with some from the prior."""
    weights, mu, variance = _PRIOR_WEIGHTS, _PRIOR_MU, _PRIOR_SIGMA**2
    prior = _PRIOR_SESSIONS * weights * np.array([np.ones(3), mu, mu**2 + variance])
    powers = _BINS ** np.arange(3)[:, None]
    for _ in range(10):
        exponent = (_BINS - mu[..., None]) ** 2 / (-2 * variance[..., None])
        belief = (weights / np.sqrt(variance))[..., None] * np.exp(exponent) + 1e-300
        belief = belief * (counts / belief.sum(-2))[..., None, :]
        mass, first, second = np.moveaxis(belief @ powers.T + prior.T, -1, 0)
        weights, mu = mass / mass.sum(-1, keepdims=True), first / mass
        variance = np.maximum(second / mass - mu**2, least_variance)
    return weights, mu, variance
