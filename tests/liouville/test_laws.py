"""Generating laws, and the bijection with Archimedean generators."""

from math import factorial

import mpmath as mp
import numpy as np
import pytest
from scipy import stats

import rvcast

GENERATORS = {
    "clayton": lambda x, theta: (1 + theta * x) ** (-1 / theta),
    "gumbel": lambda x, theta: mp.exp(-(x ** (1 / theta))),
    "frank": lambda x, theta: -mp.log(1 + mp.expm1(-theta) * mp.exp(-x)) / theta,
    "joe": lambda x, theta: 1 - (-mp.expm1(-x)) ** (1 / theta),
    "amh": lambda x, theta: (1 - theta) / (mp.exp(x) - theta),
}
THETAS = {
    "clayton": (0.01, 2, 25),
    "gumbel": (1, 1.01, 15),
    "frank": (0.01, 5, 40),
    "joe": (1.01, 3, 15),
    "amh": (0, 0.3, 0.99),
}
CASES = [(f, theta, dim) for f in THETAS for theta in THETAS[f] for dim in (2, 10)]
CASES += [(f, THETAS[f][1], 40) for f in THETAS]
CASES += [("clayton", -0.9, 2), ("clayton", -0.1, 10), ("frank", -8, 2), ("amh", -1, 2)]


@pytest.mark.parametrize(("family", "theta", "dim"), CASES)
def test_generator_to_law_to_generator_is_the_identity(family, theta, dim):
    copula = rvcast.ArchimedeanCopula(rvcast.generating_law(family, theta=theta, dim=dim), dim)
    levels = np.array([1e-6, 0.01, 0.3, 0.7, 0.99])
    x = copula.inverse_generator(levels)
    with mp.workdps(60):
        exact = [float(GENERATORS[family](mp.mpf(point), mp.mpf(theta))) for point in x]
    np.testing.assert_allclose(copula.generator(x), exact, rtol=1e-8, atol=1e-9 * (theta < 0))
    np.testing.assert_allclose(levels, exact, rtol=2e-5)


@pytest.mark.parametrize("family", THETAS)
def test_a_familys_law_is_the_inverse_williamson_transform(family):
    theta, dim = THETAS[family][1], 10
    law = rvcast.generating_law(family, theta=theta, dim=dim)
    for r in law.quantile([0.05, 0.5, 0.95]):
        with mp.workdps(40):
            series = mp.taylor(lambda x: GENERATORS[family](x, mp.mpf(theta)), r, dim - 1)
            above = sum(c * (-r) ** k for k, c in enumerate(series))
        assert law.sf(r) == pytest.approx(float(above), abs=1e-7)


@pytest.mark.parametrize("dim", [2, 3, 10])
@pytest.mark.parametrize(
    ("law", "reference"),
    [
        (rvcast.LogNormal(0.3, 0.7), stats.lognorm(0.7, scale=np.exp(0.3))),
        (rvcast.InverseGaussian(2, 3), stats.invgauss(2 / 3, scale=3)),
        (stats.triang(0.3, 0.5, 2),) * 2,
        (stats.pareto(0.5),) * 2,
        (rvcast.Discrete([1, 2], [1, 3]), stats.bernoulli(0.75, loc=1)),
    ],
)
def test_law_to_generator_to_law_is_the_identity(law, reference, dim):
    generator, x = rvcast.ArchimedeanCopula(law, dim).generator, np.array([0.7, 1.2, 1.9, 2.3])
    above = sum((-x) ** k * generator(x, k) / factorial(k) for k in range(dim))
    np.testing.assert_allclose(1 - above, reference.cdf(x), atol=1e-7)
    for k in range(1, dim):
        slope = (generator(x + 1e-5, k - 1) - generator(x - 1e-5, k - 1)) / 2e-5
        np.testing.assert_allclose(generator(x, k), slope, rtol=1e-3, atol=1e-9)


def test_a_generator_at_the_ends_of_its_range():
    copula = rvcast.ArchimedeanCopula(rvcast.generating_law("clayton", -0.5, 3), 3)
    np.testing.assert_allclose(copula.generator([0, 1, 2, np.inf, -1]), [1, 0.25, 0, 0, np.nan])
    np.testing.assert_allclose(copula.inverse_generator([1, 0.25, 0]), [0, 1, 2])
    assert copula.generator(0, derivative=1) == pytest.approx(-1)


def test_a_tabulated_law_is_accurate_far_into_both_tails():
    law, exact = rvcast.generating_law("clayton", 2, 5), stats.betaprime(5, 0.5, scale=0.5)
    levels = np.array([1e-100, 1e-15, 1e-4, 0.5])
    np.testing.assert_allclose(exact.cdf(law.quantile(levels)), levels, rtol=1e-5)
    np.testing.assert_allclose(exact.sf(law.isf(levels)), levels, rtol=1e-5)
    np.testing.assert_allclose(law.logpdf([0.1, 1e9]), exact.logpdf([0.1, 1e9]))
    assert stats.kstest(law.sample(20_000, 0), exact.cdf).pvalue > 0.01


def test_moments_are_infinite_exactly_when_the_tail_is_too_heavy():
    assert rvcast.generating_law("clayton", 1, 2).mean() == np.inf
    barely = rvcast.generating_law("clayton", 0.99, 2)
    assert barely.mean() == pytest.approx(2 / 0.01)
    assert barely.var() == np.inf
    pareto = rvcast.Liouville(stats.pareto(2), [1, 1])
    np.testing.assert_allclose(pareto.mean(), 1)
    assert np.isposinf(pareto.cov()).all()


def test_named_laws_have_their_textbook_moments():
    for law, mean, var in [
        (rvcast.Gamma(3, 2), 6, 12),
        (rvcast.InverseGaussian(10, 0.001), 10, 1e6),
        (rvcast.PointMass(0.1), 0.1, 0),
        (rvcast.Liouville(stats.poisson(3, loc=1), [1]).law, 4, 3),
        (rvcast.Liouville(stats.rv_discrete(values=([0.5, 2], [0.2, 0.8])), [1]).law, 1.7, 0.36),
    ]:
        assert (law.mean(), law.var()) == pytest.approx((mean, var), rel=1e-8)


def test_a_discrete_law_agrees_with_scipy_at_its_atoms():
    law, exact = rvcast.Discrete([4, 3, 5], [2, 1, 1]), stats.binom(2, 0.5, loc=3)
    points, levels = [-1, 3, 3.5, 4, 5, 6, np.nan], [0.1, 0.25, 0.26, 0.75, 0.9, 2]
    for method, at in [("cdf", points), ("sf", points), ("ppf", levels), ("isf", levels)]:
        np.testing.assert_allclose(getattr(law, method)(at), getattr(exact, method)(at))
    assert set(law.sample(100, 0)) == {3, 4, 5}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rvcast.generating_law("gauss", 0.5), "choose from clayton"),
        (lambda: rvcast.generating_law("gumbel", 0.5), "1 <= theta"),
        (lambda: rvcast.generating_law("frank", -1, dim=3), "In 3 dimensions"),
        (lambda: rvcast.generating_law("amh", 1), "theta < 1"),
        (lambda: rvcast.generating_law("joe", np.nan), "not nan"),
        (lambda: rvcast.generating_law("joe", 2, dim=1), "dim must be a whole number"),
        (lambda: rvcast.LogNormal(0, 0), "sigma above 0"),
        (lambda: rvcast.Gamma(-1), "shape must be"),
        (lambda: rvcast.Discrete([1, 2], [1]), "a weight for each"),
        (lambda: rvcast.PointMass(0), "above 0"),
        (lambda: rvcast.PointMass(1).pdf(1), "no density"),
        (lambda: rvcast.Liouville(stats.norm(), [1]), "support is -inf"),
        (lambda: rvcast.Liouville(stats.poisson(2), [1]), "support is 0"),
        (lambda: rvcast.Liouville(stats.gamma(-1), [1]), "valid parameters"),
        (lambda: rvcast.Liouville(stats.gamma, [1]), "frozen SciPy"),
        (lambda: rvcast.Liouville(stats.zipf(1.5), [1]), "Group them"),
    ],
)
def test_bad_laws_are_refused_with_the_reason(make, message):
    with pytest.raises(ValueError, match=message):
        make()
