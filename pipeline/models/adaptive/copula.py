"""A factor copula whose market factor is skewed, so that instruments surprise upward together.

Each series has a latent score Z_j = L_j0 F + τ (Σ_k L_jk G_k + √(1 − Σ L_j²) e_j), where the G and
e are independent standard normals. The market is in one of a few states, which sets τ and the mean
and deviation of the normal factor F. A normal or a t copula would make instruments as likely
to fall quiet together as to flare together, and would understate how often real ones all flare.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.polynomial.hermite_e import hermegauss, hermevander
from scipy.special import factorial, logsumexp

from rvcast.pipeline.common.arrays import Floats
from rvcast.pipeline.models.adaptive.margins import Margins

_NODES, _NODE_WEIGHTS = hermegauss(24)
_NODE_WEIGHTS /= _NODE_WEIGHTS.sum()
_ORDERS = np.arange(14)  # Those of the Hermite polynomials that are kept in Mehler's formula.
_POLYNOMIALS = hermevander(_NODES, _ORDERS[-1]) / np.sqrt(factorial(_ORDERS))


@dataclass(frozen=True, eq=False)
class FactorCopula:
    """The copula with these loadings (..., n, factors), the market's first, and these states.

    It speaks in normal scores: the standard normal quantile of each series' own CDF.
    """

    loadings: Floats
    states: Floats

    def __getitem__(self, index: Any) -> Self:
        return type(self)(self.loadings[index], self.states)

    def sample(self, size: int, rng: np.random.Generator) -> Floats:
        """Draw the normal scores (size, n) of one copula."""
        chance, mean, deviation, tau = self.states.T
        state = rng.choice(len(chance), (size, 1), p=chance)
        factors = rng.normal(size=(size, self.loadings.shape[1]))
        market = mean[state] + deviation[state] * factors[:, :1]
        rest = factors[:, 1:] @ self.loadings[:, 1:].T
        rest += np.sqrt(self._own_variance) * rng.normal(size=rest.shape)
        return self._latent.normal_scores(market * self.loadings[:, 0] + tau[state] * rest)

    def log_density(self, scores: Floats) -> Floats:
        """Give the log of the copula's density at normal scores (..., n).

        Within a state the latent scores are jointly normal, and Woodbury's identity inverts their
        covariance at the cost of the factors alone.
        """
        latent, each_state = self._latent, []
        z = latent.log_at_scores(scores)
        for number, (chance, mean, _, tau) in enumerate(self.states):
            loadings, own = self._loadings_in(number), tau**2 * self._own_variance
            scaled = (loadings / own[..., None]).swapaxes(-1, -2)
            core = scaled @ loadings + np.eye(loadings.shape[-1])
            gap = z - mean * self.loadings[..., 0]
            projected = scaled @ gap[..., None]
            explained = (projected * (np.linalg.inv(core) @ projected)).sum((-1, -2))
            volume = np.linalg.slogdet(core)[1] + np.log(2 * np.pi * own).sum(-1)
            each_state.append(np.log(chance) - ((gap**2 / own).sum(-1) - explained + volume) / 2)
        return np.asarray(logsumexp(each_state, axis=0) - latent.log_density(z).sum(-1))

    def nodes(self) -> Floats:
        """Give the normal scores (nodes, states, ..., n) at which `correlation` needs values."""
        latent = self._latent
        mu, sigma = np.moveaxis(latent.mu, -1, 0), np.moveaxis(latent.sigma, -1, 0)
        return latent.normal_scores(mu + np.multiply.outer(_NODES, sigma))

    def correlation(self, values: Floats) -> Floats:
        """Give the correlations (..., n, n) of functions of the scores, from values at `nodes`.

        Within a state, Mehler's formula has E[Y_i Y_j] as a power series in the latent scores'
        correlation, whose coefficients are products of those of each Y in Hermite polynomials.
        """
        chance, sigma = self.states[:, 0], self._latent.sigma
        weights = np.outer(_NODE_WEIGHTS, chance)
        centred = values - np.tensordot(weights, values)
        standard = centred / np.sqrt(np.tensordot(weights, centred**2))
        terms = np.tensordot(_POLYNOMIALS.T * _NODE_WEIGHTS, standard, 1)
        unit = np.array([self._loadings_in(k) / sigma[..., k, None] for k in range(len(chance))])
        rho, series = unit @ unit.swapaxes(-1, -2), np.zeros(())
        for term in terms[::-1]:
            series = series * rho + term[..., :, None] * term[..., None, :]
        return np.where(np.eye(values.shape[-1]), 1, np.tensordot(chance, series, 1))

    @property
    def _own_variance(self) -> Floats:
        return np.asarray(1 - (self.loadings**2).sum(-1))

    @property
    def _latent(self) -> Margins:
        """The law of each exp(Z_j), whose logarithm is a mixture of normals like an outcome's."""
        (chance, mean, deviation, tau), market = self.states.T, self.loadings[..., :1]
        sigma = np.sqrt((market * deviation) ** 2 + tau**2 * (1 - market**2))
        weights = np.broadcast_to(chance, sigma.shape)
        return Margins(weights, market * mean, sigma, np.zeros(sigma.shape[:-1]))

    def _loadings_in(self, state: int) -> Floats:
        _, _, deviation, tau = self.states[state]
        return np.asarray(
            self.loadings * np.where(np.arange(self.loadings.shape[-1]), tau, deviation)
        )
