from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, stats

import rvcast
from rvcast.pipeline.liouville.laws.lognormal import LogNormal
from rvcast.pipeline.liouville.process import LiouvilleProcess
from rvcast.pipeline.market.quality import Quality
from rvcast.pipeline.models.inputs.group_history import GroupHistory
from rvcast.pipeline.models.inputs.origins import Origins
from rvcast.pipeline.models.inputs.session_levels import Levels
from rvcast.pipeline.models.inputs.spec import Spec
from rvcast.pipeline.models.liouville import activity
from rvcast.pipeline.models.liouville.paper import PaperLearner
from tests.grids import drawn_from_the_paper, grid_of
from tests.support import make_book

M = np.array([18.0, 27.0])
RHO = np.stack([1.5 + np.cos(np.linspace(0, 6.3, 48)), np.linspace(2, 1, 48)], axis=1)
RHO /= RHO.sum(0)
SPEC = Spec(("A", "B"), activity_method="mle")


def draw(seed, sessions):
    return drawn_from_the_paper(np.random.default_rng(seed), sessions, M, RHO)


def estimate(grid, method="mle"):
    shares = activity.Shares.of(
        grid.returns, grid.observed, np.exp(Levels.of(grid, SPEC.constants.levels).log_rv)
    )
    rho, m = activity.estimate(shares, method)
    return rho, m, activity.standard_errors(shares, method, rho, m)


@pytest.mark.parametrize("method", ["mle", "joint", "moments"])
def test_m_and_rho_are_recovered(method):
    rho, m, error = estimate(grid_of(draw(0, 750)), method)
    assert (np.abs(m - M) < 3 * error).all() and (error < 0.02 * M).all()
    assert np.sqrt(np.mean((rho / RHO - 1) ** 2)) < 0.07
    np.testing.assert_allclose(rho.sum(0), 1)


@pytest.mark.parametrize("method", ["mle", "joint", "moments"])
def test_standard_errors_match_the_spread_of_estimates(method):
    _, m, error = zip(
        *(estimate(grid_of(draw(seed, 200)), method) for seed in range(60)), strict=True
    )
    np.testing.assert_allclose(np.mean(error, 0), np.std(m, 0), rtol=0.3)


def test_m_maximises_scipys_dirichlet_likelihood():
    returns = draw(1, 60)
    rho, m, _ = estimate(grid_of(returns))
    shares = (returns**2 / (returns**2).sum((1, 2), keepdims=True)).reshape(60, -1).T
    best = optimize.minimize(
        lambda m: -stats.dirichlet.logpdf(shares, (m * rho).ravel()).sum(), M, method="Nelder-Mead"
    )
    np.testing.assert_allclose(m, best.x, rtol=1e-4)


@pytest.mark.parametrize(("tick", "zeros"), [(0.3, 0.12), (0.8, 0.3)])
def test_m_is_recovered_from_prices_rounded_to_a_tick(tick, zeros):
    """Gaussian returns of equal variance are Dirichlet with m equal to half the steps."""
    rng = np.random.default_rng(2)
    prices = np.round(rng.normal(size=(750, 97, 2)).cumsum(1) / tick) * tick
    returns = 1e-3 * np.diff(prices, axis=1)
    assert np.mean(returns == 0) == pytest.approx(zeros, abs=0.02)
    np.testing.assert_allclose(estimate(grid_of(returns))[1], 48, rtol=0.04)


def test_gaps_and_unusable_series_do_not_bias_m():
    grid, rng = grid_of(draw(3, 750)), np.random.default_rng(3)
    missing = rng.random(grid.returns.shape) < 0.08
    missing[::5, :, 0] = True
    spoiled = replace(grid, returns=grid.returns * ~missing, quality=missing * Quality.MISSING)
    np.testing.assert_allclose(estimate(spoiled)[1], M, rtol=0.03)


@pytest.mark.parametrize("daily_model", ["har", "harq", "arfima"])
def test_bands_cover_at_their_stated_rates_on_the_models_own_data(daily_model):
    grid = grid_of(draw(4, 2750))
    learner, today = (
        PaperLearner(GroupHistory.of(grid, replace(SPEC, daily_model=daily_model))),
        grid.sessions(slice(750, None)),
    )
    origins = Origins.at(today, np.array([0, 20, 47]), SPEC.horizons)
    law = learner.forecaster(learner.fit(750), today.dates).predict(today, origins).law
    pit = law.cdf(origins.ahead(today.accrued()).reshape(-1, 2)).reshape(2000, 3, 3, 2)
    for band in (0.5, 0.9):
        np.testing.assert_allclose((np.abs(pit - 0.5) < band / 2).mean((0, 3)), band, atol=0.04)


def test_a_lagging_instrument_keeps_its_own_clock():
    grid = grid_of(draw(5, 101))
    today, learner = grid.sessions(slice(100, None)), PaperLearner(GroupHistory.of(grid, SPEC))
    today.seen[0, 29] = 30, 22
    forecaster = learner.forecaster(parameters := learner.fit(100), today.dates)
    law = forecaster.predict(today, Origins.at(today, np.array([30]), ())).law
    seen = np.arange(48)[:, None] < [30, 22]
    process = LiouvilleProcess(LogNormal(forecaster.mu[0], parameters.daily.sigma), parameters.m)
    expected = process.remainder(
        (parameters.rho * seen).sum(0), (today.returns[0] ** 2 * seen).sum(0)
    )
    np.testing.assert_allclose(law.cov()[0], expected.cov(), rtol=1e-8)


# The mean, q05 and q95 of each instrument in millionths, as release 140e3f9 gave them.
@pytest.mark.parametrize(
    ("method", "released"),
    [
        ("mle", [78.74278, 50.9468, 114.1086, 74.04683, 47.48684, 107.8984]),
        ("joint", [75.01768, 48.36126, 108.926, 70.38417, 44.94756, 102.8016]),
        ("moments", [79.89456, 45.5041, 126.2949, 64.2872, 34.97833, 104.1858]),
    ],
)
def test_the_papers_own_methods_keep_their_released_numbers(method, released):
    book = make_book(activity_method=method, builtin_events=[])
    bars = rvcast.simulate(book, "2025-01-06", "2025-04-11")
    table = rvcast.fit(bars, book, "2025-04-11").forecast(bars, "2025-04-11 12:00").table
    figures = table.filter(model="liouville", horizon="rest")["mean", "q05", "q95"]
    assert 1e6 * figures.to_numpy().ravel() == pytest.approx(released, rel=1e-5)
