"""Liouville processes, and their special cases: ASPs, gamma random bridges and gamma bridges."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaln, logsumexp

from rvcast.pipeline.common.arrays import Floats
from rvcast.pipeline.liouville.checks import Seed, columns, count, fraction, positive
from rvcast.pipeline.liouville.copula import LiouvilleCopula
from rvcast.pipeline.liouville.labels import Labels, Values, by_label, labels_of
from rvcast.pipeline.liouville.laws.base import GeneratingLaw, exp_of, log_of
from rvcast.pipeline.liouville.laws.conditional import remainder_of
from rvcast.pipeline.liouville.laws.share import log_gamma_sample, share_of
from rvcast.pipeline.liouville.laws.standard import PointMass, as_law
from rvcast.pipeline.liouville.vector import Liouville

Clock = Callable[[Floats], ArrayLike]
TimeChange = Sequence[Clock | ArrayLike] | Mapping[str, Clock | ArrayLike]


def log_paths(law: Liouville, progress: Floats, size: int, rng: np.random.Generator) -> Floats:
    """Draw the logs of paths that climb from 0 to a draw from `law`, of shape (size, K, n).

    `progress` (K, n) is the part of each concentration that is used up by each time. With
    independent gamma processes G, G_j(t) / ΣG(1) = D_j γ_j(t) for a Dirichlet D and independent
    gamma bridges γ, so this is the representation R·D ∘ γ.
    """
    steps = law.concentration * np.diff(progress, axis=0, prepend=0, append=1)
    climbed = np.logaddexp.accumulate(log_gamma_sample(steps, size, rng), axis=1)
    whole = np.logaddexp(logsumexp(climbed[:, -1], axis=1), log_gamma_sample(law.hidden, size, rng))
    radius = law.law.log_sample(size, rng) - whole
    return np.asarray(np.log(law.scale) + radius[:, None, None] + climbed[:, :-1])


class LiouvilleProcess:
    """An increasing process on [0, 1] whose terminal norm has the generating law `law`.

    `activity` holds each instrument's m. `time_change` gives each a clock of its own: an increasing
    function from (0, 0) to (1, 1), or its increments ρ over equal steps, in any unit. Times are
    read through these clocks; without them, a time is a clock reading.

    A state is `accrued`, seen at the time `elapsed`. Both may differ by instrument, and an
    instrument stays at its accrued value until its own `elapsed`. Arguments that have labels (a
    Series, a DataFrame or a dict) are matched to those of `activity`, or else to each other.

    Example:
        >>> process = rvcast.LiouvilleProcess(rvcast.LogNormal(-9, 0.5), {"ES": 53.7, "NQ": 53.2})
        >>> process.remainder(elapsed=0.4, accrued={"NQ": 4e-5, "ES": 3e-5}).interval(0.9)
    """

    def __init__(self, law: Any, activity: Values, time_change: TimeChange | None = None) -> None:
        self.law = as_law(law)
        self.labels = labels_of(activity) or labels_of(time_change)
        self.activity = np.atleast_1d(positive(by_label(activity, None, ""), "activity"))
        if self.activity.ndim != 1 or not self.activity.size:
            raise ValueError("activity must be a list with one number per instrument.")
        self._total = float(self.activity.sum())
        self.law.warn_of_dimension(self._total)
        n = len(self.activity)
        self._clocks = None if time_change is None else _clocks(time_change, self.labels, n)

    def remainder(self, elapsed: Values, accrued: Values, until: Values = 1) -> Liouville:
        """Give the joint law of what is added from `elapsed` to `until`: the transition law."""
        labels, (accrued, elapsed, until) = self._matched(
            accrued=accrued, elapsed=elapsed, until=until
        )
        start, x = self._state(elapsed, accrued)
        end = np.maximum(self._read(until, "until"), start)
        if np.any(np.max(until) < np.min(elapsed)):
            raise ValueError("until must not come before elapsed.")
        a, hidden = self.activity * (end - start), (1 - end) @ self.activity
        remaining = np.asarray(a.sum(-1) + hidden)
        over = remaining == 0
        if over.all():
            return Liouville(PointMass(1), a, hidden=1).labelled(labels)
        norm = np.broadcast_to(x.sum(-1), remaining.shape)
        rest = remainder_of(self.law, norm, self._total, np.where(over, self._total, remaining))
        return Liouville(rest, a, hidden=np.where(over, 1, hidden)).labelled(labels)

    def norm(self, elapsed: Values, accrued: Values, until: Values = 1) -> GeneratingLaw:
        """Give the law of what the sum over the instruments gains from `elapsed` to `until`."""
        rest = self.remainder(elapsed, accrued, until)
        if rest.concentration.ndim > 1 or not rest.concentration.any():
            raise ValueError("The norm's law needs a single state, and an until after elapsed.")
        return share_of(rest.law, rest.concentration.sum(), float(rest.hidden))

    def copula(self, time: Values = 1) -> LiouvilleCopula:
        """Give the survival copula at `time`: the law of the uniform process then."""
        labels, (given,) = self._matched(time=time)
        clock = positive(self._read(given, "time"), "time")
        a = self.activity * clock
        named = dict(zip(labels, a, strict=True)) if labels else a
        return LiouvilleCopula(self.law, named, float((1 - clock) @ self.activity))

    def log_likelihood_ratio(self, elapsed: Values, accrued: Values) -> Floats:
        """Give log Θ: the log density of a path so far, against independent gamma processes.

        `accrued` has shape (..., n). Weighted by 1/Θ, paths are gamma processes of unit scale.
        """
        _, (accrued, elapsed) = self._matched(accrued=accrued, elapsed=elapsed)
        clock = self._read(elapsed, "elapsed")
        if clock.ndim > 1 or (clock == 1).all():
            raise ValueError("The measure change needs a single time before 1.")
        x, remaining = self._state(elapsed, accrued)[1].sum(-1), (1 - clock) @ self.activity
        kernel = self.law.log_kernel(log_of(x), self._total, float(remaining))
        return np.asarray(x + gammaln(self._total) - gammaln(remaining) + kernel)[()]

    def sample_paths(
        self,
        times: ArrayLike,
        size: int,
        rng: Seed = None,
        *,
        elapsed: Values = 0,
        accrued: Values = 0,
    ) -> Floats:
        """Draw paths from the start, or from a state, of shape (size, times, instruments)."""
        _, (accrued, elapsed) = self._matched(accrued=accrued, elapsed=elapsed)
        logs = self._log_gains(times, size, np.random.default_rng(rng), elapsed, accrued)
        return np.asarray(np.add(accrued, exp_of(logs)))

    def uniform_paths(
        self,
        times: ArrayLike,
        size: int,
        rng: Seed = None,
        *,
        elapsed: Values = 0,
        accrued: Values = 0,
    ) -> Floats:
        """Draw `sample_paths`, and put each value through its survival function from time 0.

        From the start, every coordinate is uniform at every time. At time 0, where nothing has
        happened, they take their limiting law: independent uniforms.
        """
        _, (accrued, elapsed) = self._matched(accrued=accrued, elapsed=elapsed)
        rng, times = np.random.default_rng(rng), fraction(times, "times")
        logs = np.logaddexp(self._log_gains(times, size, rng, elapsed, accrued), log_of(accrued))
        clock = self._read(np.reshape(times, (-1, 1)), "times")
        a = self.activity * np.maximum(clock, self._read(elapsed, "elapsed"))
        result = np.empty(logs.shape)
        for own in np.unique(a):
            margin, u = share_of(self.law, own, self._total - own), logs[:, a == own]
            result[:, a == own] = margin.tail(u, upper=True) if own else rng.random(u.shape)
        return result

    def _log_gains(
        self,
        times: ArrayLike,
        size: int,
        rng: np.random.Generator,
        elapsed: ArrayLike,
        accrued: ArrayLike,
    ) -> Floats:
        rest, start = self.remainder(elapsed, accrued), self._read(elapsed, "elapsed")
        if rest.concentration.ndim > 1:
            raise ValueError("Paths start from a single state: one value per instrument.")
        times = np.atleast_1d(fraction(times, "times"))
        if times.ndim > 1 or (np.diff(times, prepend=np.min(elapsed) - 1e-12) < 0).any():
            raise ValueError("times must be a list in rising order, from elapsed onwards.")
        gained = np.maximum(self._read(times[:, None], "times") - start, 0)
        progress = gained / np.where(start < 1, 1 - start, 1)
        return log_paths(rest, progress, count(size, "size"), rng)

    def _matched(self, **given: Values) -> tuple[Labels, list[Floats]]:
        """Give the instruments' labels, and the arguments as arrays in their order."""
        labels = self.labels or next(filter(None, map(labels_of, given.values())), None)
        return labels, [by_label(values, labels, name) for name, values in given.items()]

    def _read(self, times: ArrayLike, name: str) -> Floats:
        """Give each instrument's clock at times of shape (..., n)."""
        times = columns(fraction(times, name), len(self.activity), name)
        if self._clocks is None:
            return times
        readings = [clock(times[..., j]) for j, clock in enumerate(self._clocks)]
        return fraction(np.stack(readings, axis=-1), "time_change")

    def _state(self, elapsed: ArrayLike, accrued: ArrayLike) -> tuple[Floats, Floats]:
        n, x = len(self.activity), positive(accrued, "accrued", or_zero=True)
        if n > 1 and x.shape[-1:] != (n,) and x.any():
            raise ValueError(f"accrued must have one value per instrument ({n}), not {x}.")
        start, x = np.broadcast_arrays(self._read(elapsed, "elapsed"), columns(x, n, "accrued"))
        if ((start == 0) & (x > 0)).any():
            raise ValueError("accrued must be 0 for an instrument whose clock has not started.")
        return start, x


def _clocks(time_change: Any, labels: Labels, n: int) -> list[Clock]:
    if labels and (named := labels_of(time_change)):
        time_change = [time_change[label] for label in labels if label in named]
    if callable(time_change) or len(time_change) != n:
        raise ValueError(f"time_change must list one clock per instrument ({labels or n}).")
    clocks: list[Clock] = []
    for given in time_change:
        if callable(given):
            clock = given
        else:
            readings = np.append(0, np.cumsum(positive(given, "time_change", or_zero=True)))
            readings /= positive(readings[-1], "The sum of a clock's increments")
            clock = partial(np.interp, xp=np.linspace(0, 1, len(readings)), fp=readings)
        sampled = np.asarray(clock(np.linspace(0, 1, 257)), dtype=float)
        if not (np.allclose(sampled[[0, -1]], [0, 1], 0, 1e-14) and (np.diff(sampled) >= 0).all()):
            raise ValueError("Each clock in time_change must rise from 0 at time 0 to 1 at time 1.")
        clocks.append(clock)
    return clocks


class ArchimedeanSurvivalProcess(LiouvilleProcess):
    """The Liouville process of unit activities, whose terminal survival copula is Archimedean.

    Example:
        >>> law = rvcast.generating_law("gumbel", theta=2, dim=3)
        >>> rvcast.ArchimedeanSurvivalProcess(law, dim=3).uniform_paths([0.5, 1], size=10)
    """

    def __init__(self, law: Any, dim: int = 2, time_change: TimeChange | None = None) -> None:
        super().__init__(law, np.ones(count(dim, "dim", least=2)), time_change)


class GammaRandomBridge(LiouvilleProcess):
    """The Liouville process of one instrument: R, of the law `law`, times a gamma bridge."""

    def __init__(self, law: Any, activity: float = 1.0) -> None:
        super().__init__(law, [activity])


class GammaBridge(GammaRandomBridge):
    """A gamma process of this `activity`, pinned to 1 at time 1."""

    def __init__(self, activity: float = 1.0) -> None:
        super().__init__(PointMass(1), activity)
