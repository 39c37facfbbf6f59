"""What every generating law can do, and how a density alone is enough for all of it.

Inside, a law is that of u = log R, since heavy tails overflow R and short times underflow it.
"""

from abc import abstractmethod
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logsumexp

from rvcast.pipeline.common.arrays import Floats, Ints
from rvcast.pipeline.common.user_warning import warn
from rvcast.pipeline.liouville.checks import Seed, count
from rvcast.pipeline.liouville.distribution import Distribution
from rvcast.pipeline.liouville.numerics.quadrature import (
    LADDER,
    IntegralTable,
    diverges,
    in_chunks,
    log_integrals,
)

_TABLE_DEPTH = 40.0


def log_of(values: ArrayLike) -> Floats:
    """Give the logarithm, which is −inf at and below 0."""
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(np.maximum(np.asarray(values, dtype=float), 0)))


def exp_of(logs: ArrayLike) -> Floats:
    """Give the exponential, which is inf past the largest float."""
    with np.errstate(over="ignore"):
        return np.asarray(np.exp(logs))


def log_gap(u: ArrayLike, log_x: ArrayLike) -> Floats:
    """Give log(exp(u) − x), which is −inf unless exp(u) exceeds x."""
    with np.errstate(invalid="ignore"):
        ratio = np.fmin(np.subtract(log_x, u), 0)
    return np.asarray(np.add(u, log_of(-np.expm1(ratio))))


def atom_terms(u: Floats, log_x: ArrayLike, total: float, remaining: float) -> Floats:
    """Give log[(r − x)^(remaining − 1) r^(1 − total)] at r = exp(u), and −inf unless r > x."""
    gap = log_gap(u, log_x)
    above = gap > -np.inf
    return np.where(above, (remaining - 1) * np.where(above, gap, 0) + (1 - total) * u, -np.inf)


class GeneratingLaw(Distribution):
    """The law of a positive random variable R, with the methods of a SciPy distribution."""

    generator_dim: int | None = None
    """The dimension in which this law was derived from an Archimedean generator, if it was."""
    _description = ""

    @abstractmethod
    def log_support(self) -> tuple[float, float]:
        """Give the least and the greatest value of log R."""

    @abstractmethod
    def log_density(self, u: Floats) -> Floats:
        """Give the logarithm of the density of log R at u."""

    @abstractmethod
    def tail(self, u: Floats, upper: bool) -> Floats:
        """Give P(log R > u) if `upper`, else P(log R ≤ u)."""

    @abstractmethod
    def invert(self, levels: Floats, upper: bool) -> Floats:
        """Give the inverse of `tail`, for levels strictly between 0 and 1."""

    @abstractmethod
    def log_kernel(self, log_x: Floats, total: float, remaining: float) -> Floats:
        """Give log E[(R − x)^(remaining − 1) R^(1 − total); R > x].

        Williamson's transform, the paper's Θ and every density of a part of R are this integral.
        """

    @abstractmethod
    def moment(self, order: float) -> Floats:
        """Give E[R^order], which may be inf."""

    def __repr__(self) -> str:
        return f"<{self._description or 'a generating law'}>"

    def derived_in(self, dim: int, description: str) -> Self:
        """Note that this new law came from a generator in `dim` dimensions, and give it back."""
        self.generator_dim, self._description = dim, description
        return self

    def warn_of_dimension(self, total: ArrayLike) -> None:
        """Warn if this is a generator's law, and the concentrations do not add up to its dim."""
        if self.generator_dim is not None and not np.allclose(total, self.generator_dim):
            warn(
                f"This is {self._description}, but it is used in dimension {np.max(total):g} (the "
                "sum of the concentrations or activities), where it gives another copula. Give "
                "generating_law that dimension as dim."
            )

    def log_sample(self, size: int, rng: np.random.Generator) -> Floats:
        return self.log_quantile(rng.random(size))

    def log_quantile(self, levels: ArrayLike, upper: bool = False) -> Floats:
        """Give quantiles of log R: the ends of the support at 0 and 1, and NaN beyond them."""
        levels = np.asarray(levels, dtype=float)
        inside = (levels > 0) & (levels < 1)
        ends = self.log_support()[:: -1 if upper else 1]
        result = np.select([levels == 0, levels == 1], ends, np.nan)
        if inside.any():
            result[inside] = self.invert(levels[inside], upper)
        return result

    def sample(self, size: int, rng: Seed = None) -> Floats:
        """Draw independent values, of shape (size,)."""
        return exp_of(self.log_sample(count(size, "size"), np.random.default_rng(rng)))

    def support(self) -> tuple[float, float]:
        """Give the least and the greatest value of R."""
        low, high = self.quantile([0, 1])
        return float(low), float(high)

    def mean(self) -> Floats:
        """Give the mean, which may be inf."""
        return self.moment(1)[()]

    def var(self) -> Floats:
        """Give the variance, which may be inf."""
        first, second = self.moment(1), self.moment(2)
        return np.asarray(np.maximum(second - np.where(np.isinf(second), 0, first) ** 2, 0))[()]

    def logpdf(self, r: ArrayLike) -> Floats:
        """Give the log density of R at r."""
        r = np.asarray(r, dtype=float)
        inside = (r > 0) & np.isfinite(r)
        u = np.log(np.where(inside, r, 1.0))
        return np.where(inside, self.log_density(u) - u, np.where(np.isnan(r), np.nan, -np.inf))[()]

    def pdf(self, r: Any) -> Floats:
        """Give the density of R at r."""
        return np.exp(self.logpdf(r))

    def cdf(self, r: ArrayLike) -> Floats:
        """Give P(R ≤ r)."""
        return self.tail(log_of(r), upper=False)[()]

    def sf(self, r: ArrayLike) -> Floats:
        """Give P(R > r)."""
        return self.tail(log_of(r), upper=True)[()]

    def quantile(self, levels: ArrayLike) -> Floats:
        """Give the quantiles of R."""
        return self.values_at(self.log_quantile(levels))[()]

    def isf(self, levels: ArrayLike) -> Floats:
        """Give the values that R exceeds with these probabilities."""
        return self.values_at(self.log_quantile(levels, upper=True))[()]

    def values_at(self, u: Floats) -> Floats:
        """Give R where log R = u."""
        return exp_of(u)


class ContinuousLaw(GeneratingLaw):
    """A law with a density, from which quadrature gives the rest."""

    @abstractmethod
    def knots(self) -> Floats:
        """Give a few values of log R, spread over its bulk and near each of its modes."""

    def log_support(self) -> tuple[float, float]:
        return -np.inf, np.inf

    def span(self) -> tuple[float, float]:
        """Give the interval of log R over which the density is integrated."""
        return self.log_support()

    def slivers(self) -> tuple[Floats, Floats]:
        """Give the mass outside `span` as atoms: their log R and their log probabilities."""
        return np.empty(0), np.empty(0)

    def tail(self, u: Floats, upper: bool) -> Floats:
        return self._table.tail(u, upper)

    def invert(self, levels: Floats, upper: bool) -> Floats:
        depth = 3 - np.log(levels.min())
        table = self._tabulated(depth) if depth > _TABLE_DEPTH else self._table
        return table.invert(levels, upper)

    def moment(self, order: float) -> Floats:
        if self.is_heavy(order):
            return np.asarray(np.inf)
        return exp_of(self.log_kernel(np.asarray(-np.inf), 1 - order, 1))

    def is_heavy(self, order: float) -> bool:
        """Say whether E[R^order] is infinite."""
        side = 1 if order > 0 else -1
        start = side * np.max(side * self.knots())
        return diverges(lambda u: self.log_density(u) + order * u, start, side)

    def log_kernel(self, log_x: Floats, total: float, remaining: float) -> Floats:
        def integrate(log_x: Floats) -> Floats:
            # Over w = log(r − x), which removes the pole that r = x has when remaining < 1.
            def log_f(w: Floats, row: Ints) -> Floats:
                u = np.maximum(w, log_x[row]) + np.log1p(np.exp(-np.abs(w - log_x[row])))
                return np.asarray(self.log_density(u) + remaining * w - total * u)

            own = log_gap(self._edges[:, None], log_x)
            near = log_x + np.concatenate([-LADDER[1:], [0], LADDER[1:4]])[:, None]
            low = np.maximum(own[0], np.minimum(near.min(0), own[-1]))
            edges = np.sort(np.clip(np.concatenate([own, near]), low, own[-1]), axis=0)
            steepness = abs(total) + remaining
            result = log_integrals(log_f, np.where(np.isfinite(edges), edges, 0), steepness)
            u, log_mass = self.slivers()
            atoms = log_mass + atom_terms(u, log_x[:, None], total, remaining)
            return np.asarray(logsumexp(np.column_stack([result, atoms]), axis=1))

        return in_chunks(integrate, log_x, 256)

    @cached_property
    def _edges(self) -> Floats:
        knots = self.knots()
        edges = np.concatenate([knots.min() - LADDER, knots, knots.max() + LADDER])
        return np.asarray(np.unique(np.clip(edges, *self.span())))

    @cached_property
    def _table(self) -> IntegralTable:
        return self._tabulated(_TABLE_DEPTH)

    def _tabulated(self, depth: float) -> IntegralTable:
        u, log_mass = self.slivers()
        at_end = float(np.exp(log_mass[u >= self._edges[-1]]).sum())
        return IntegralTable.of(self.log_density, self._edges, depth, at_end)
