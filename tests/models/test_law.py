"""The adaptive model's joint law, against SciPy, quadrature and its own samples."""

import numpy as np
import pytest
from scipy import optimize, stats

from rvcast.pipeline.models.adaptive.copula import FactorCopula
from rvcast.pipeline.models.adaptive.dependence import fit_loadings
from rvcast.pipeline.models.adaptive.law import CopulaLaw
from rvcast.pipeline.models.adaptive.margins import Margins
from rvcast.pipeline.models.constants.adaptive import CopulaConstants
from rvcast.pipeline.models.outputs.law_codec import law_from_json, law_to_json

STATES = np.array(CopulaConstants().states)

LEVELS = np.array([1e-6, 0.01, 0.3, 0.5, 0.9, 0.99, 1 - 1e-6])


def random_law(seed, series, zero=0.0):
    rng = np.random.default_rng(seed)
    shape = series, 3
    margins = Margins(
        rng.dirichlet([4, 4, 1], series),
        rng.normal(-9, 0.3, shape),
        rng.uniform(0.25, 0.6, shape),
        np.full(series, zero),
    )
    loadings = np.c_[rng.uniform(0.3, 0.85, series), rng.uniform(-0.4, 0.4, series)]
    return CopulaLaw(margins, FactorCopula(loadings, STATES))


def latent_laws(law):
    """Each state's chance and SciPy's law of the latent scores in it, by the definition."""
    market, rest = law.copula.loadings[:, 0], law.copula.loadings[:, 1:]
    apart = rest @ rest.T + np.diag(1 - (law.copula.loadings**2).sum(1))
    return [
        (
            w,
            stats.multivariate_normal(
                m * market, s**2 * np.outer(market, market) + t**2 * apart, seed=0
            ),
        )
        for w, m, s, t in STATES
    ]


def latent_quantiles(laws, levels):
    def excess(z, j, level):
        return sum(w * stats.norm.cdf(z, it.mean[j], it.cov[j, j] ** 0.5) for w, it in laws) - level

    return np.array([optimize.brentq(excess, -12, 12, (j, p)) for j, p in enumerate(levels)])


@pytest.mark.parametrize("seed", range(5))
def test_quantiles_invert_the_cdf_even_between_distant_components(seed):
    rng = np.random.default_rng(seed)
    shape = 200, 4
    parts = rng.dirichlet([0.3] * 4, 200), rng.normal(0, 5, shape), rng.uniform(0.05, 2, shape)
    quantiles = Margins(*parts, np.zeros(200)).quantile(LEVELS[:, None])
    reached = (parts[0] * stats.norm.cdf(np.log(quantiles)[..., None], *parts[1:])).sum(-1)
    np.testing.assert_allclose(reached, np.broadcast_to(LEVELS[:, None], reached.shape), rtol=1e-7)


def test_the_density_is_the_copulas_by_scipy_times_the_margins():
    law = random_law(0, 5)
    y, laws = law.sample(6, 1), latent_laws(law)
    z = np.array([latent_quantiles(laws, levels) for levels in law.cdf(y)])
    apart = sum(w * stats.norm.pdf(z, it.mean, np.diag(it.cov) ** 0.5) for w, it in laws)
    copula = np.log(sum(w * it.pdf(z) for w, it in laws) / apart.prod(1))
    parts = stats.lognorm.pdf(y[..., None], law.margins.sigma, scale=np.exp(law.margins.mu))
    margins = np.log((law.margins.weights * parts).sum(-1)).sum(1)
    np.testing.assert_allclose(law.logpdf(y), copula + margins, rtol=1e-8)


@pytest.mark.parametrize("zero", [0.0, 0.3])
def test_the_density_integrates_to_the_chance_of_no_zero_and_gives_the_moments(zero):
    law, u = random_law(1, 2, zero), np.linspace(-14, -4, 300)
    y = np.exp(np.stack(np.meshgrid(u, u), -1))
    mass = law.pdf(y) * y.prod(-1) * (u[1] - u[0]) ** 2
    draws = law.sample(100_000, 2)
    assert mass.sum() == pytest.approx((draws > 0).all(1).mean(), abs=0.005 if zero else 1e-6)
    product = (mass * y.prod(-1)).sum()
    correlation = (product - law.mean().prod()) / law.std().prod()
    assert law.correlation()[0, 1] == pytest.approx(correlation, abs=0.005)
    np.testing.assert_allclose(law.cdf([0, 0]), zero)
    np.testing.assert_allclose((draws == 0).mean(0), zero, atol=0.005)


def test_samples_have_the_laws_margins_covariances_and_joint_tail():
    law = random_law(2, 4)
    draws = law.sample(100_000, 3)
    assert min(stats.kstest(pit, "uniform").pvalue for pit in law.cdf(draws).T) > 1e-3
    np.testing.assert_allclose(np.corrcoef(draws.T), law.correlation(), atol=0.02)
    np.testing.assert_allclose(draws.var(0), law.var(), rtol=0.06)
    laws = latent_laws(law)
    high = latent_quantiles(laws, [0.9] * 4)
    all_high = sum(w * it.cdf(np.full(4, np.inf), lower_limit=high) for w, it in laws)
    assert (draws > law.quantile(0.9)).all(1).mean() == pytest.approx(all_high, rel=0.1)
    assert all_high > 2 * (draws < law.quantile(0.1)).all(1).mean()


@pytest.mark.parametrize("series", [1, 3])
def test_a_stored_law_and_a_margin_are_the_same_law(series):
    law = random_law(3, series, 0.1)
    again, y = law_from_json(law_to_json(law)), law.quantile(0.7)
    assert again.logpdf(y) == law.logpdf(y) and (again.cov() == law.cov()).all()
    np.testing.assert_allclose(law.marginal([series - 1]).cdf(y[-1:]), 0.7)
    assert (law.quantile([0, 0.1]) == 0).all() and np.isnan(law.quantile(1.5)).all()


@pytest.mark.parametrize("size", [2, 20])
def test_clusters_of_instruments_keep_their_own_correlations(size):
    truth = np.kron([[0.85, 0.2], [0.2, 0.55]], np.ones((size, size)))
    np.fill_diagonal(truth, 1)
    scores = np.random.default_rng(4).multivariate_normal(np.zeros(2 * size), truth, (1, 1, 4000))
    scores[..., 0] = scores[..., 1]  # A copy must not make the matrix singular.
    loadings = fit_loadings(scores, np.ones(scores.shape), np.array([[30]]), CopulaConstants())[-1]
    assert ((loadings**2).sum(1) < 1).all()
    fitted = np.where(np.eye(2 * size), 1, loadings @ loadings.T)
    np.testing.assert_allclose(fitted[1:, 1:], truth[1:, 1:], atol=0.05)
    assert fitted[0, 1] > 0.97
