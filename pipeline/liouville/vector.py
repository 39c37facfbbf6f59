"""The scaled Liouville vector: the one law that every forecast takes."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaln, xlogy

from pipeline.arrays import Floats, Ints
from pipeline.liouville import fourier
from pipeline.liouville.conditional import Remainder
from pipeline.liouville.laws import SmoothLaw


class Liouville:
    """The law of Y = scale ∘ R·D, where R ~ `law` and D ~ Dirichlet(concentration, hidden).

    `hidden` is the concentration of one more Dirichlet cell that Y leaves out: what comes after a
    horizon, or the other instruments. `concentration` and `scale` have shape (n,). For a batch of
    B laws they have shape (B, n), and the moments, `quantile` and `cdf` gain that axis too.
    """

    def __init__(
        self,
        law: SmoothLaw,
        concentration: ArrayLike,
        scale: ArrayLike = 1.0,
        hidden: ArrayLike = 0.0,
    ) -> None:
        self.law = law
        self.concentration: Floats = np.atleast_1d(np.asarray(concentration, dtype=float))
        shape = self.concentration.shape
        self.scale: Floats = np.broadcast_to(np.asarray(scale, dtype=float), shape)
        self.hidden: Floats = np.broadcast_to(np.asarray(hidden, dtype=float), shape[:-1])
        self.total: Floats = self.concentration.sum(-1) + self.hidden
        positive = (self.concentration > 0).all() and (self.scale > 0).all()
        if not (positive and (self.hidden >= 0).all() and np.isfinite(self.total).all()):
            raise ValueError("Concentrations and scales must be finite and above 0.")

    def mean(self) -> Floats:
        return self.scale * self.concentration * (self.law.moment(1) / self.total)[..., None]

    def coupling(self) -> Floats:
        """κ in cov(Y_i, Y_j) = κ E[Y_i] E[Y_j], which is the same for every pair."""
        dispersion = self.law.moment(2) / self.law.moment(1) ** 2
        return dispersion * self.total / (self.total + 1) - 1

    def var(self) -> Floats:
        coupling = self.coupling()[..., None]
        return self.mean() ** 2 * (coupling + (1 + coupling) / self.concentration)

    def std(self) -> Floats:
        return np.sqrt(self.var())

    def cov(self) -> Floats:
        mean = self.mean()
        matrix = self.coupling()[..., None, None] * mean[..., :, None] * mean[..., None, :]
        np.einsum("...jj->...j", matrix)[...] = self.var()
        return matrix

    def quantile(self, levels: ArrayLike) -> Floats:
        """Marginal quantiles: levels by instruments."""
        levels = np.asarray(levels, dtype=float)
        if not ((levels > 0) & (levels < 1)).all():
            raise ValueError("Quantile levels must lie strictly between 0 and 1.")
        a, total = np.atleast_2d(self.concentration), np.atleast_1d(self.total)
        logs = fourier.quantiles(self.law, a, total, levels.ravel())
        return self.scale * np.exp(logs).reshape(levels.shape + self.scale.shape)

    def cdf(self, y: ArrayLike) -> Floats:
        """Marginal probabilities P(Y_j ≤ y_j), for y of shape (..., n)."""
        with np.errstate(divide="ignore"):
            u = np.log(np.maximum(np.asarray(y, dtype=float), 0) / self.scale)
        a, total = np.atleast_2d(self.concentration), np.atleast_1d(self.total)
        return fourier.cdf(self.law, a, total, u.reshape(-1, *a.shape)).reshape(u.shape)

    def logpdf(self, y: ArrayLike) -> Floats:
        """The joint log density at y, of shape (..., n)."""
        x = np.asarray(y, dtype=float) / self.scale
        inside = (x > 0).all(-1)
        x = np.where(inside[..., None], x, 1.0)
        norm, a = x.sum(-1), self.concentration
        if self.hidden.any():
            rest = Remainder.given(self.law, norm.ravel(), self.total, self.hidden)
            radial = rest.log_integral.reshape(norm.shape) - gammaln(self.hidden)
        else:
            radial = self.law.logpdf(norm) + (1 - self.total) * np.log(norm)
        cells = (xlogy(a - 1, x) - gammaln(a) - np.log(self.scale)).sum(-1)
        return np.where(inside, gammaln(self.total) + radial + cells, -np.inf)

    def sample(self, size: int, rng: np.random.Generator | int | None = None) -> Floats:
        """Independent draws, of shape (size, n)."""
        rng = np.random.default_rng(rng)
        cells = np.append(self.concentration, self.hidden) if self.hidden else self.concentration
        shares = rng.dirichlet(cells, size)[:, : len(self.scale)]
        return self.scale * self.law.sample(size, rng)[:, None] * shares

    def marginal(self, columns: Sequence[int]) -> Self:
        """The joint law of some of the instruments."""
        kept = list(columns)
        hidden = self.hidden + np.delete(self.concentration, kept, axis=-1).sum(-1)
        return type(self)(self.law, self.concentration[..., kept], self.scale[..., kept], hidden)

    def take(self, rows: Ints | int) -> Self:
        """One law of a batch, or several."""
        law = self.law.take(np.asarray(rows))
        return type(self)(law, self.concentration[rows], self.scale[rows], self.hidden[rows])
