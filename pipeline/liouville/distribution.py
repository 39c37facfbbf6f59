"""The methods that every law shares with the distributions of `scipy.stats`."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from math import prod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rvcast.pipeline.common.arrays import Floats
from rvcast.pipeline.liouville.checks import Seed, columns, count, fraction
from rvcast.pipeline.liouville.labels import Labels, Values, by_label, labels_of


class Density(ABC):
    """A law that has a density and can be sampled."""

    @abstractmethod
    def logpdf(self, y: Any, /) -> Floats:
        """Give the log density."""

    @abstractmethod
    def sample(self, size: int, rng: Seed = None) -> Floats:
        """Draw `size` independent values, along the first axis."""

    def pdf(self, y: Values) -> Floats:
        """Give the density, at the points that `logpdf` takes."""
        return np.exp(self.logpdf(y))

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Seed = None) -> Floats:
        """Draw as SciPy does: one value, or an array of shape `size` of them."""
        shape = () if size is None else tuple(count(n, "size") for n in np.ravel(size).tolist())
        draws = self.sample(prod(shape), random_state)
        return draws.reshape(shape + draws.shape[1:])[()]


class Distribution(Density):
    """A law that also has quantiles and a variance."""

    @abstractmethod
    def var(self) -> Floats:
        """Give the variance of each margin of the law."""

    @abstractmethod
    def quantile(self, levels: ArrayLike) -> Floats:
        """Give the quantiles at these levels, which are the first axes of the result."""

    def std(self) -> Floats:
        """Give the standard deviation of each margin of the law."""
        return np.sqrt(self.var())

    def ppf(self, levels: ArrayLike) -> Floats:
        """Give the quantiles, under SciPy's name for `quantile`."""
        return self.quantile(levels)

    def isf(self, levels: ArrayLike) -> Floats:
        """Give the values that are exceeded with these probabilities."""
        return self.quantile(1 - np.asarray(levels, dtype=float))

    def median(self) -> Floats:
        """Give the median of each margin of the law."""
        return self.quantile(0.5)

    def interval(self, confidence: ArrayLike) -> tuple[Floats, Floats]:
        """Give the ends of the interval that holds this probability and leaves equal tails."""
        tail = (1 - fraction(confidence, "confidence")) / 2
        return self.quantile(tail), self.isf(tail)


class JointLaw(Distribution):
    """The joint law of n instruments, which are the last axis of every argument and result.

    The density and the samples are joint. `cdf`, `sf` and the quantiles are marginal: they give
    one number for each instrument. A law of one instrument also takes a plain grid of points.

    A subclass gives `_cdf` and `_logpdf`, which receive checked arrays of shape (..., n).
    """

    @property
    @abstractmethod
    def dim(self) -> int:
        """The number of instruments, n."""

    @property
    def labels(self) -> Labels:
        """The instruments' names, by which a Series, a DataFrame or a dict is matched, or None."""
        return None

    @abstractmethod
    def mean(self) -> Floats:
        """Give each instrument's mean."""

    @abstractmethod
    def cov(self) -> Floats:
        """Give the covariance matrix."""

    @abstractmethod
    def marginal(self, columns: Any, /) -> "JointLaw":
        """Give the joint law of some of the instruments."""

    def cdf(self, y: Values) -> Floats:
        """Give the marginal probabilities P(Y_j ≤ y_j), one for each instrument.

        This is not the joint CDF, P(Y ≤ y): estimate that from `sample`.
        """
        points, shape = self._points(y)
        return self._cdf(points).reshape(shape) if shape else self._cdf(points)

    def sf(self, y: Values) -> Floats:
        """Give the marginal probabilities P(Y_j > y_j), one for each instrument."""
        points, shape = self._points(y)
        return self._sf(points).reshape(shape) if shape else self._sf(points)

    def ppf(self, levels: Values) -> Floats:
        """Give the marginal quantiles: levels by instruments, or each at its own labelled level."""
        return self._at_levels(levels, self.quantile)

    def isf(self, levels: Values) -> Floats:
        """Give the values that are exceeded with these probabilities, which are as in `ppf`."""
        return self._at_levels(levels, super().isf)

    def interval(self, confidence: Values) -> tuple[Floats, Floats]:
        """Give each instrument's interval of this probability, which is as a level of `ppf`."""
        both = super().interval
        lower, upper = self._at_levels(confidence, lambda levels: np.array(both(levels)))
        return lower, upper

    def logpdf(self, y: Values) -> Floats:
        """Give the joint log density at y, of shape (..., n)."""
        return self._logpdf(self._points(y)[0])

    @abstractmethod
    def _cdf(self, y: Floats) -> Floats: ...

    @abstractmethod
    def _logpdf(self, y: Floats) -> Floats: ...

    def _sf(self, y: Floats) -> Floats:
        return 1 - self._cdf(y)

    def _at_levels(self, levels: Values, method: Callable[[Floats], Floats]) -> Floats:
        """Evaluate every instrument at every level, unless the levels name the instruments."""
        if set(labels_of(levels) or ()).isdisjoint(self.labels or ()):
            return method(by_label(levels, None, "levels"))
        every = method(by_label(levels, self.labels, "levels"))
        return np.diagonal(every, axis1=-2, axis2=-1).copy()

    def _points(self, y: Values) -> tuple[Floats, tuple[int, ...]]:
        """Give y in the shape (..., n), and its own shape if it is a grid for one instrument."""
        array = by_label(y, self.labels, "y")
        if self.dim == 1 and array.shape[-1:] not in ((), (1,)):
            return array[..., None], array.shape
        return columns(array, self.dim, "y"), ()
