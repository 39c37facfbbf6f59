"""The law of the regression's errors, which gives each forecast its bands.

An error is the log of an outcome over its prediction. For each knot and horizon, the errors of
series j are taken to be offset_j + scale_j · ε.

- The offset is near 0 except over a few steps. There the regression's rows include outcomes of
  zero, while this law is of the positive ones alone, and the law's mean needs a correction.
- The scale is the series' own root mean square error, shrunk toward the book's.
- The standardised error ε is shared by the book's series. It is a mixture of three normals, so
  that it can be skewed while every moment of the outcome is finite.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri, zeta

from rvcast.pipeline.common.arrays import Floats, Ints
from rvcast.pipeline.models.constants.adaptive import ErrorConstants

# Standardised errors are counted in these bins, and the mixture is fitted to the counts.
_BINS = np.linspace(-6, 7, 53)
_BIN_WIDTH = _BINS[1] - _BINS[0]
_EM_ITERATIONS, _LEAST_COMPONENT_VARIANCE = 10, 0.05
_LEAST_VARIANCE, _TINY = 1e-4, 1e-12  # These keep a series without errors from dividing by zero.


@dataclass(frozen=True, eq=False)
class Dispersion:
    """The law of the regression's errors, for each fitted time of day and each horizon."""

    offset: Floats  # (Kn, H, n) the errors' centre
    scale: Floats  # (Kn, H, n) the root mean square of the errors about that
    mixture: Floats  # (Kn, H, 3, 3) the weights, means and deviations of ε's three components

    @classmethod
    def of(
        cls,
        errors: Floats,
        weight: Floats,
        offset: Floats,
        lengths: Ints,
        smoothing: Floats,
        c: ErrorConstants,
    ) -> Self:
        """Fit to errors and their weights, both (Kn, H, S, n), with the offsets taken out.

        `lengths` (Kn, H) counts each horizon's steps. `smoothing` (Kn, Kn) pools the histograms of
        neighbouring knots, since a shape takes more data than a scale.
        """
        total = weight.sum(2) + _TINY
        # Kish's effective number of sessions, since old errors weigh less.
        sessions = total**2 / (np.einsum("khsj,khsj->khj", weight, weight) + _TINY)
        own = np.einsum("khsj,khsj->khj", errors**2, weight) / total + _LEAST_VARIANCE
        of_book = _book_variance(own, total, sessions, lengths, c)
        variance = (sessions * own + c.book_sessions * of_book) / (sessions + c.book_sessions)
        # Few sessions leave the level and the variance itself uncertain, so the bands are widened.
        widening = (1 + c.widening / np.maximum(sessions.max((0, 1)), 1)) ** 2
        variance += (widening - 1) * np.minimum(variance, 2 * c.level_variance)

        counts = np.tensordot(smoothing, _histogram(errors / np.sqrt(own)[:, :, None], weight), 1)
        counts *= sessions.max(-1, keepdims=True) / (counts.sum(-1, keepdims=True) + 1e-300)
        fitted = cls(offset, np.sqrt(variance), _mixture(counts, np.sqrt(of_book), c))
        return replace(
            fitted, offset=offset + fitted._mean_correction(errors, weight, smoothing, c)
        )

    def _mean_correction(
        self, errors: Floats, weight: Floats, smoothing: Floats, c: ErrorConstants
    ) -> Floats:
        """Give the log of the outcomes' mean over the law's mean, where the law is very wide.

        Such a law's mean lies far out in its tail, which three normals fit loosely, and moving the
        law by this much hardly moves its bands.
        """
        outcomes = np.einsum("khsj,khsj->khj", np.exp(np.minimum(errors, _BINS[-1])), weight)
        ratios = np.tensordot(smoothing, outcomes / self.mean_factor(), 1)
        count = np.tensordot(smoothing, weight.sum(2), 1)
        # The mean ratio is shrunk toward the book's, and the book's toward 1.
        of_book = (ratios.mean(-1) + c.book_sessions) / (count.mean(-1) + c.book_sessions)
        ratio = (ratios + c.mean_sessions * of_book[..., None]) / (count + c.mean_sessions)
        return np.asarray(np.log(ratio) * np.interp(self.scale**2, c.wide_variances, (0, 1)))

    def mean_factor(self) -> Floats:
        """Give E[exp(error − offset)] on a day of usual width, of shape (Kn, H, n)."""
        weights, mu, sigma = np.moveaxis(self.mixture[:, :, None], -2, 0)
        scale = self.scale[..., None]
        return np.asarray((weights * np.exp(scale * mu + (scale * sigma) ** 2 / 2)).sum(-1))

    def at(
        self, knots: Floats, scale_factor: Floats, unobserved: Floats | float = 0.0
    ) -> tuple[Floats, Floats, Floats]:
        """Give the errors' mixtures as weights, means and deviations, each (B, H, n, 3).

        `knots` (B, n, Kn) places each series in the day: one whose feed lags is at an earlier
        time. `scale_factor` (B, H) on the errors is what the state of the market predicts.
        `unobserved` (B, 1, n) is the variance that steps missed so far today add to them.
        """
        mixture = np.tensordot(knots, self.mixture, 1).swapaxes(1, 2)
        offset, scale = np.einsum("bjk,vkhj->vbhj", knots, np.array([self.offset, self.scale]))
        # Most of a very wide law is the noise of a few squared returns, which no state changes.
        scale = scale * (1 + (scale_factor[..., None] - 1) / np.maximum(scale**2, 1))
        scale = np.sqrt(scale**2 + unobserved)[..., None]
        weights, mu, sigma = np.moveaxis(mixture, -2, 0)
        return weights, offset[..., None] + scale * mu, scale * sigma

    def normal_scores(self, errors: Floats) -> Floats:
        """Turn errors (Kn, H, S, n), less their offsets, into standard normals by their own law."""
        weights, mu, sigma = np.moveaxis(self.mixture, -2, 0)[..., None]
        below = (weights * ndtr((_BINS - mu) / sigma)).sum(-2)
        table = ndtri(np.clip(below, 1e-4, 1 - 1e-4)).ravel()
        place = _place(errors / self.scale[:, :, None]) + _first_bins(errors)
        return np.asarray(np.interp(place, np.arange(len(table)), table))


def _book_variance(
    own: Floats, total: Floats, sessions: Floats, lengths: Ints, c: ErrorConstants
) -> Floats:
    """Pool the series' error variances (Kn, H, n), and shrink the result toward theory.

    The log of a sum of L squared normal returns has the variance ψ′(L/2), which is ζ(2, L/2).
    """
    pooled = (own * total).sum(-1, keepdims=True) / total.sum(-1, keepdims=True)
    theory = zeta(2, lengths / 2)[..., None] + c.level_variance
    count = sessions.max(-1, keepdims=True)
    prior = c.theory_sessions + c.new_hours_sessions * np.maximum(1 - 2 * count / count.max(), 0)
    return np.asarray((count * pooled + prior * theory) / (count + prior))


def _place(standard: Floats) -> Floats:
    """Give each standardised error's position among the bins."""
    return np.asarray(np.clip((standard - _BINS[0]) / _BIN_WIDTH, 0, len(_BINS) - 1))


def _first_bins(errors: Floats) -> Ints:
    """Give where each knot's and horizon's bins start, with all of them laid end to end."""
    knots, horizons = errors.shape[:2]
    return len(_BINS) * np.arange(knots * horizons).reshape(knots, horizons, 1, 1)


def _histogram(standard: Floats, weight: Floats) -> Floats:
    """Sum the weights of the errors nearest to each bin: (Kn, H, bins)."""
    index = (_place(standard) + 0.5).astype(int) + _first_bins(standard)
    cells = standard.shape[0] * standard.shape[1]
    counts = np.bincount(index.ravel(), weight.ravel(), cells * len(_BINS))
    return np.asarray(counts, dtype=float).reshape(*standard.shape[:2], -1)


def _mixture(counts: Floats, unit: Floats, c: ErrorConstants) -> Floats:
    """Fit three normals by the EM algorithm, to errors binned in multiples of `unit` (Kn, H, 1).

    A normal that is wide for the sake of the left tail must not bring a right tail that the errors
    lack, since that would rule the mean. So its part in E[exp(2·error)] is held to twice that of
    all the errors.
    """
    # A knot without errors gets a normal's histogram, with no weight to speak of.
    shares = counts + 1e-9 * np.exp(-(_BINS**2) / 2)
    shares /= shares.sum(-1, keepdims=True)
    blend = np.clip(shares @ _BINS**3 / c.one_step_skewness, 0, 1)[..., None, None]
    weights, mu, sigma = np.moveaxis((1 - blend) * c.many_steps + blend * c.one_step, -2, 0)
    variance, powers = sigma**2, _BINS ** np.arange(3)[:, None]
    prior = c.shape_sessions * np.stack([weights, weights * mu, weights * (mu**2 + variance)], -1)
    square = (shares * np.exp(2 * unit * _BINS)).sum(-1, keepdims=True)
    for _ in range(_EM_ITERATIONS):
        exponent = (_BINS - mu[..., None]) ** 2 / (-2 * variance[..., None])
        densities = (weights / np.sqrt(variance))[..., None] * np.exp(exponent) + 1e-300
        responsibilities = densities / densities.sum(-2, keepdims=True)
        moments = (responsibilities * counts[..., None, :]) @ powers.T + prior
        mass, first, second = np.moveaxis(moments, -1, 0)
        weights, mu = mass / mass.sum(-1, keepdims=True), first / mass
        # This solves weight · exp(2 unit mu + 2 unit² variance) = 2 · square for the variance.
        widest = (np.log(2 * square / weights) / 2 - mu * unit) / unit**2
        variance = np.maximum(np.minimum(second / mass - mu**2, widest), _LEAST_COMPONENT_VARIANCE)
    return np.stack([weights, mu, np.sqrt(variance)], axis=-2)
