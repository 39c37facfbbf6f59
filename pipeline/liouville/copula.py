"""Survival copulas of Liouville vectors, and the Archimedean ones among them."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.fft import irfft, rfft
from scipy.special import gammaln, logsumexp

from rvcast.pipeline.common.arrays import Floats
from rvcast.pipeline.liouville.checks import Seed, columns, count, positive
from rvcast.pipeline.liouville.distribution import Density
from rvcast.pipeline.liouville.labels import Values, by_label, labels_of, positions
from rvcast.pipeline.liouville.laws.base import GeneratingLaw, exp_of, log_of
from rvcast.pipeline.liouville.laws.families import generating_law, theta_range
from rvcast.pipeline.liouville.laws.share import log_beta_quantile, log_gamma_sample, share_of
from rvcast.pipeline.liouville.laws.standard import PointMass, as_law

_SOBOL_POINTS = 2**15
_LATTICE = 2**15
_TAU_ERROR = 1e-6  # The lattice gives Kendall's tau about this closely.


class LiouvilleCopula(Density):
    """The law of U_j = P(X_j > x) at x = X_j, for X = R·D and D ~ Dirichlet(concentration, hidden).

    Points u have shape (..., n). If `concentration` has labels, labelled points are matched to it.

    Example:
        >>> rvcast.LiouvilleCopula(rvcast.generating_law("gumbel", 2, dim=3), [1, 2]).kendall_tau()
    """

    def __init__(self, law: Any, concentration: Values, hidden: float = 0.0) -> None:
        self.law = as_law(law)
        self.labels = labels_of(concentration)
        self.concentration = a = positive(by_label(concentration, None, ""), "concentration")
        if a.ndim != 1 or len(a) < 2:
            raise ValueError("A copula needs a list of two or more concentrations.")
        self.hidden = float(positive(hidden, "hidden", or_zero=True))
        self._total = a.sum() + self.hidden
        self.law.warn_of_dimension(self._total)
        distinct = {own: share_of(self.law, own, self._total - own) for own in a}
        self._margins = [distinct[own] for own in a]
        self._norm = share_of(self.law, a.sum(), self.hidden)

    def sample(self, size: int, rng: Seed = None) -> Floats:
        """Draw independent points, of shape (size, n)."""
        size, rng = count(size, "size"), np.random.default_rng(rng)
        cells = log_gamma_sample(self.concentration, size, rng).T
        logs = self._norm.log_sample(size, rng) + cells - logsumexp(cells, axis=0)
        pairs = zip(self._margins, logs, strict=True)
        return np.column_stack([margin.tail(u, upper=True) for margin, u in pairs])

    def cdf(self, u: Values) -> Floats:
        """Give the joint P(U ≤ u): by quadrature for whole concentrations, else by Sobol points."""
        u = np.clip(self._points(u), 0, 1)
        result = np.array(u.min(-1))  # Right as it is on the cube's faces, and for NaN.
        inside = (result > 0) & ((u < 1).sum(-1) > 1)
        if inside.any():
            whole = (self.concentration % 1 == 0).all()
            survival = self._survival_by_series if whole else self._survival_by_sobol
            result[inside] = np.minimum(survival(self._logs(u[inside])), result[inside])
        return result[()]

    def logpdf(self, u: Values) -> Floats:
        """Give the log density: that of X over the product of its margins'."""
        u = self._points(u)
        inside = ((u > 0) & (u < 1)).all(-1)
        logs, a = self._logs(u[inside]), self.concentration
        log_norm = logsumexp(logs, axis=-1)
        shares = gammaln(a.sum()) + (a * (logs - log_norm[:, None]) - gammaln(a)).sum(-1)
        margins = sum(m.log_density(x) for m, x in zip(self._margins, logs.T, strict=True))
        result = np.where(np.isnan(u).any(-1), np.nan, -np.inf)
        result[inside] = self._norm.log_density(log_norm) + shares - margins
        return result[()]

    def pdf(self, u: Values) -> Floats:
        """Give the copula's density at points u of the unit cube."""
        return np.exp(self.logpdf(u))

    def kendall_tau(self, i: int | str = 0, j: int | str = 1) -> float:
        """Give Kendall's tau between two coordinates, each named by its position or its label.

        Write the pair as S·(B, 1 − B). Two draws disagree when log(S'/S) lies between log(B/B')
        and log((1 − B)/(1 − B')). These have opposite signs, and all three are symmetric, so tau
        is 1 less the chances that each of the two exceeds |log(S'/S)| in size.
        """
        both = positions([i, j], self.labels, len(self._margins))
        a, b = self.concentration[both]
        others = np.delete(self.concentration, both).sum() + self.hidden
        pair = share_of(self.law, a + b, others)
        gaps, chances = _distances(pair)
        tau = 1.0
        for share in (share_of(PointMass(1), a, b), share_of(PointMass(1), b, a)):
            own_gaps, own = _distances(share)
            beyond = np.append(1, (1 - np.cumsum(own) + own / 2)[1:])
            tau -= chances @ np.interp(gaps, own_gaps, beyond, right=0)
        return float(tau)

    def _points(self, u: Values) -> Floats:
        return columns(by_label(u, self.labels, "u"), len(self._margins), "u")

    def _logs(self, u: Floats) -> Floats:
        """Give the log X that gives each point u, of shape (P, n)."""
        pairs = zip(self._margins, u.T, strict=True)
        return np.column_stack([margin.log_quantile(v, upper=True) for margin, v in pairs])

    def _survival_by_series(self, logs: Floats) -> Floats:
        """Sum P(X > x) = Σ_k c_k s^k |ψ⁽ᵏ⁾(s)|, for s = Σx and the generator ψ in dimension T.

        c_k is the coefficient of z^k in Π_j Σ_{i < a_j} (z x_j / s)^i / i!.
        """
        log_norm = logsumexp(logs, axis=-1)
        log_c = np.zeros((1, len(logs)))
        for a, share in zip(self.concentration.astype(int), logs.T - log_norm, strict=True):
            grown = np.full((len(log_c) + a - 1, len(logs)), -np.inf)
            for i in range(a):
                rows = grown[i : i + len(log_c)]
                rows[:] = np.logaddexp(rows, log_c + (i * share - gammaln(i + 1) if i else 0))
            log_c = grown
        terms = [c + k * log_norm + self._log_derivative(log_norm, k) for k, c in enumerate(log_c)]
        return np.asarray(np.exp(logsumexp(terms, axis=0)))

    def _log_derivative(self, log_x: Floats, k: int) -> Floats:
        """Give log |ψ⁽ᵏ⁾(x)| for ψ(x) = E[(1 − x/R)^(T−1); R > x]."""
        total = self._total
        kernel = self.law.log_kernel(log_x, total, total - k)
        return np.asarray(gammaln(total) - gammaln(total - k) + kernel)

    def _survival_by_sobol(self, logs: Floats) -> Floats:
        """Average P(X > x) = E[P(ΣX > max_j x_j / D_j)], with D made by breaking a stick."""
        from scipy.stats.qmc import Sobol

        a = self.concentration
        points = Sobol(len(a) - 1, rng=0).random(_SOBOL_POINTS) + 2.0**-31
        shares = np.zeros((len(a), _SOBOL_POINTS))
        for j, levels in enumerate(points.T):
            rest = a[j + 1 :].sum()
            shares[j] += log_beta_quantile(a[j], rest, levels)
            shares[j + 1 :] += log_beta_quantile(rest, a[j], levels, upper=True)
        needed = ((x[:, None] - shares).max(0) for x in logs)
        return np.array([self._norm.tail(u, upper=True).mean() for u in needed])


def _distances(law: GeneratingLaw) -> tuple[Floats, Floats]:
    """Give the law of |log X − log X'| for two independent draws: a lattice, and its chances."""
    low, high = law.log_quantile([1e-8, 1 - 1e-8])
    edges = np.linspace(low - 1e-9, high + 1e-9, _LATTICE + 1)
    mass = np.diff(law.tail(edges, upper=False))
    chances = irfft(np.abs(rfft(mass / mass.sum(), 2 * _LATTICE)) ** 2)[:_LATTICE]
    chances[1:] *= 2
    return edges[:-1] - edges[0], chances


class ArchimedeanCopula(LiouvilleCopula):
    """The copula C(u) = ψ(Σ ψ⁻¹(u_j)), for ψ the Williamson transform of `law` in `dim` dimensions.

    Example:
        >>> rvcast.ArchimedeanCopula(rvcast.generating_law("clayton", 2, dim=3), dim=3).rvs(5)
    """

    def __init__(self, law: Any, dim: int = 2) -> None:
        self.dim = count(dim, "dim", least=2)
        super().__init__(law, np.ones(self.dim))

    def generator(self, x: ArrayLike, derivative: int = 0) -> Floats:
        """Give ψ(x) = E[(1 − x/R)^(dim−1); R > x], or a right derivative up to order dim − 1."""
        k, x = count(derivative, "derivative"), np.asarray(x, dtype=float)
        if k >= self.dim:
            raise ValueError(f"derivative must be below dim ({self.dim}), not {k}.")
        inside = (x > 0) & np.isfinite(x)
        size = exp_of(self._log_derivative(log_of(np.where(inside, x, 1)), k))
        at_zero = self.law.moment(-k) * np.prod(self.dim - 1.0 - np.arange(k)) if k else 1.0
        size = np.select([inside, x == 0, x == np.inf], [size, at_zero, 0], np.nan)
        return np.asarray((-1) ** k * size)[()]

    def inverse_generator(self, u: ArrayLike) -> Floats:
        """Give ψ⁻¹(u), for u from 0 to 1."""
        return self._margins[0].isf(u)


def theta_from_tau(family: str, tau: float, concentration: Values = (1, 1)) -> float:
    """Find the theta at which a family's Liouville copula has this Kendall's tau.

    Args:
        family: A name that `generating_law` takes.
        tau: Kendall's tau between the first two coordinates.
        concentration: The copula's concentrations, whose sum is the law's `dim`. All ones, as by
            default, give the Archimedean copula.

    Example:
        >>> rvcast.theta_from_tau("clayton", 0.5, [3, 2])  # 0.898
    """
    from scipy.optimize import brentq

    a = positive(by_label(concentration, None, ""), "concentration")
    dim = count(round(float(a.sum()), 9), "The sum of the concentrations", least=2)
    least, independent, bound = theta_range(family, dim)
    if not -1 <= tau < 1:
        raise ValueError(f"tau must lie from -1 to below 1, not {tau}.")

    def excess(theta: float) -> float:
        return LiouvilleCopula(generating_law(family, theta, dim), a).kendall_tau() - tau

    # Tau rises with theta, so step away from independence until it has been passed.
    steps = np.sign(tau) * 4.0 ** np.arange(6)
    near = independent
    for far in dict.fromkeys(np.clip(independent + steps, least, bound - 1e-9).tolist()):
        if abs(missed := excess(far)) < _TAU_ERROR:
            return float(far)
        if missed * tau > 0:
            if abs(tau) < _TAU_ERROR:
                return float(near)
            return float(brentq(excess, near, far, xtol=1e-8, rtol=1e-8))
        near = far
    raise ValueError(
        f"With these concentrations the {family} family's tau goes no further than "
        f"{missed + tau:z.4f}, at theta = {near:g}."
    )
