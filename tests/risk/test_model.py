"""The risk model, on markets whose law is known and whose variances are given to it."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from rvcast.pipeline.market.quality import Quality
from rvcast.pipeline.models.adaptive.learner import Hindcast
from rvcast.pipeline.models.inputs.origins import Origins
from rvcast.pipeline.models.risk.labels import STATUSES
from rvcast.pipeline.models.risk.model import RiskLearner
from rvcast.pipeline.models.risk.tails import LEVELS, learn_tails, standard_figures
from rvcast.pipeline.workspace.settings.horizons import OPEN, REST, Horizon
from tests.grids import grid_of

STEPS, HORIZONS, KNOTS = 48, (6, 12), np.array([0, 6, 12, 24, 36, 42, 47])
SPREAD, LONG = [1.0, -1.0], [1.0, 1.0]


def factor_market(sessions, loadings, seed=0, common=None):
    """Return returns with one factor, whose daily deviation is `common`, and step variances."""
    rng, loadings = np.random.default_rng(seed), np.array(loadings)
    common = np.ones(sessions) if common is None else common
    own = np.sqrt(1 - loadings**2)
    factor = rng.normal(size=(sessions, STEPS, 1)) * common[:, None, None]
    returns = factor * loadings + own * rng.normal(size=(sessions, STEPS, len(loadings)))
    return 1e-3 * returns, 1e-6 * (common[:, None] ** 2 * loadings**2 + own**2)


def forecast(grid, variances, known, steps=(24,), today=None):
    """Fit on `known` sessions, and forecast the rest, with the true variances as the means."""
    learner, past = RiskLearner(grid, HORIZONS), grid.sessions(slice(known))
    at_knots = Origins.at(past, KNOTS, HORIZONS)
    means = at_knots.lengths * variances[at_knots.session, None]
    means = means.reshape(known, len(KNOTS), *means.shape[1:]).swapaxes(0, 1)
    with np.errstate(divide="raise", invalid="raise", over="raise"):
        parameters = learner.fit(Hindcast(slice(0, known), KNOTS, means))
    today = today or grid.sessions(slice(known, None))
    origins = Origins.at(today, np.array(steps), HORIZONS)
    mean = origins.lengths * variances[known + origins.session, None]
    young = np.zeros(origins.seen.shape, bool)
    return learner.forecaster(parameters, today.dates).forecast(today, origins, mean, young)


def figures(made, *portfolios):
    notionals = np.array(portfolios, dtype=float)
    return made.law.portfolios(np.repeat(notionals[None], len(made.prices), 0))


@pytest.fixture(scope="module")
def four():
    returns, variances = factor_market(600, [0.9, 0.8, 0.0, -0.6])
    return forecast(grid_of(returns), variances, 500)


def test_a_normal_market_gives_its_own_correlations_and_quantiles(four):
    loadings = np.array([0.9, 0.8, 0.0, -0.6])
    truth = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    np.testing.assert_allclose(four.law.correlation.mean((0, 1)), truth, atol=0.04)
    held = np.array([[1, 1, 1, -1], [1, -1, 0, 0], [0, 0, 1, 0]])
    risk, deviation = figures(four, *held), np.sqrt(24e-6 * ((held @ truth) * held).sum(1))
    expected = deviation[:, None] * stats.norm.ppf(LEVELS)
    np.testing.assert_allclose(risk.quantiles[:, 0].mean(0), expected, rtol=0.1)
    shortfall = -deviation * stats.norm.pdf(stats.norm.ppf(0.025)) / 0.025
    np.testing.assert_allclose(risk.shortfall[:, 0].mean(0), shortfall, rtol=0.1)


def test_doubling_the_positions_doubles_the_risk(four):
    risk = figures(four, [5e6, -4e6, 1e6, 0], [10e6, -8e6, 2e6, 0])
    for figure, factor in ((risk.quantiles, 2), (risk.contributions, 2), (risk.variance, 4)):
        np.testing.assert_allclose(figure[:, :, 1], factor * figure[:, :, 0], rtol=1e-12)


def test_a_contribution_is_what_a_little_more_of_the_position_adds(four):
    held, nudge = np.array([5e6, -4e6, 1e6, 2e6]), 1e-4
    risk = figures(four, held, *(held * (1 + nudge * np.eye(4))))
    marginal = (risk.shortfall[..., 1:] - risk.shortfall[..., :1]) / nudge
    np.testing.assert_allclose(marginal.sum(-1), risk.shortfall[..., 0], rtol=1e-3)
    error = (marginal - risk.contributions[:, :, 0]) / risk.shortfall[..., :1]
    assert np.abs(error).max() < 0.1


def test_one_position_has_the_quantiles_of_its_price(four):
    risk, moves = figures(four, [1, 0, 0, 0], [-1, 0, 0, 0]), four.law.return_quantiles()[:, :, 0]
    np.testing.assert_allclose(risk.quantiles[:, :, 0], np.expm1(moves))
    np.testing.assert_allclose(risk.quantiles[:, :, 1], -np.expm1(moves[..., ::-1]))


def test_no_position_has_no_risk(four):
    risk = figures(four, [0, 0, 0, 0])
    assert not (risk.variance.any() or risk.quantiles.any() or risk.contributions.any())


def test_correlation_rises_with_volatility():
    """Only the common factor grows, so the spread's variance is the same on every day."""
    common = np.exp(0.35 * np.random.default_rng(1).normal(size=600))
    returns, variances = factor_market(600, [0.9, 0.9], common=common)
    made = forecast(grid_of(returns), variances, 400, steps=(6,))
    variance = figures(made, SPREAD).variance[:, 0, 0] / (42e-6 * 2 * 0.19)
    wild = common[400:] > np.quantile(common, 0.8)
    assert variance.mean() == pytest.approx(1, abs=0.15)
    # At a constant correlation, the forecast would grow as the legs' variances do.
    growth = variances[400:][wild].mean() / variances[400:].mean()
    assert variance[wild].mean() / variance.mean() < growth**0.6


def test_a_thin_instrument_hedges_better_over_hours_than_over_steps():
    returns, variances = factor_market(420, [0.95, 0.95, 0.0, 0.0, 0.0])
    returns[:, 1:, 1] = (returns[:, 1:, 1] + returns[:, :-1, 1]) / 2  # It follows half a step late.
    variances[:, 1] /= 2
    made = forecast(grid_of(returns), variances, 400)
    risk = figures(made, [1, -1, 0, 0, 0], [1, 1, 0, 0, 0])
    outcomes = returns[:, 24:, :2].sum(1) @ np.array([SPREAD, LONG]).T
    widths = np.diff(risk.quantiles[:, 0, :, 1:3]).mean(0)[:, 0] / 2 / stats.norm.ppf(0.95)
    by_steps = np.sqrt(risk.variance[:, 0].mean(0))
    assert (by_steps / outcomes.std(0) > [1.4, 0]).all() and by_steps[1] < 0.85 * outcomes.std(0)[1]
    np.testing.assert_allclose(widths, outcomes.std(0), rtol=0.2)


@pytest.mark.parametrize("law", [stats.norm(), stats.t(3), stats.skewnorm(-5, loc=0.78)])
def test_tails_are_those_of_the_outcomes(law):
    outcomes = law.rvs((1, 200_000), random_state=0)
    [(lower, upper)] = learn_tails(outcomes, np.ones_like(outcomes), np.eye(1), np.eye(1))
    tables = np.stack([lower, upper, lower])
    long, short = standard_figures(tables, np.array([1.0, -1.0]))
    shortfall = law.expect(ub=law.ppf(0.025), conditional=True)
    np.testing.assert_allclose(long, [*law.ppf(LEVELS), shortfall], rtol=0.025)
    np.testing.assert_allclose(short[:4], -long[3::-1])


def test_without_outcomes_the_tails_are_those_of_t_with_five_degrees():
    """They are a sixth wider, since the size is in doubt."""
    [sides] = learn_tails(np.zeros((1, 0)), np.zeros((1, 0)), np.eye(1), np.eye(1))
    np.testing.assert_allclose(
        sides[:, :2], [-stats.t(5).ppf(LEVELS[:2]) * 0.6**0.5 * 7 / 6] * 2, rtol=0.01
    )


def awkward_market():
    """A copy, a leveraged inverse, a young instrument, a new one, outages and a dead session."""
    returns, variances = factor_market(22, [0.9, 0.9, 0.9, 0.9, 0.9, 0.9], seed=2)
    returns[..., 1], returns[..., 2], variances[:, 2] = returns[..., 0], -3 * returns[..., 0], 9e-6
    missing = np.random.default_rng(3).random(returns.shape) < [0, 0, 0, 0.4, 0, 0]
    missing[:18, :, 4] = missing[:20, :, 5] = missing[7] = missing[9, 20:] = True
    grid = grid_of(np.where(missing, 0, returns))
    return replace(grid, quality=missing * Quality.MISSING), variances


def test_an_awkward_book_has_a_sound_matrix_at_every_step():
    grid, variances = awkward_market()
    made = forecast(grid, variances, 20, steps=range(STEPS))
    covariance = made.law.covariance()
    assert np.linalg.eigvalsh(made.law.correlation).min() > 0
    np.testing.assert_array_equal(covariance, covariance.swapaxes(-1, -2))
    np.testing.assert_allclose(np.einsum("bhjj->bhj", covariance), made.law.variances)
    risk = figures(made, [1, 0, 0, 0, 0, 0], [1, -1, 0, 0, 0, 0], [3, 0, 1, 0, 0, 0])
    assert (np.diff(risk.quantiles) > 0).all() and (risk.shortfall < risk.quantiles[..., 1]).all()
    assert (risk.shortfall[..., 1:] / risk.shortfall[..., :1] < 0.1).all()
    # Steps that one leg lacks must not dilute its correlation, which is 0.81.
    assert made.law.correlation[:, 0, 0, 3:5].mean(0) == pytest.approx(0.81, abs=0.1)


def test_one_instrument_is_a_book():
    returns, variances = factor_market(25, [0.5])
    made = forecast(grid_of(returns), variances, 20)
    assert (made.law.correlation == 1).all()
    np.testing.assert_allclose(figures(made, [2.0]).variance, 4 * made.law.variances)


def test_a_lagging_feed_keeps_its_last_price_and_co_moves_only_from_now():
    returns, variances = factor_market(61, [0.9, 0.9])
    grid = grid_of(returns)
    today = grid.sessions(slice(60, None))
    lagging = replace(today, seen=np.minimum(today.seen, [STEPS, 18]))
    fresh, stale = (forecast(grid, variances, 60, today=day) for day in (today, lagging))
    assert stale.prices.tolist() == [[today.prices[0, 24, 0], today.prices[0, 18, 1]]]
    assert stale.status[:, 0].tolist() == [[STATUSES.index("ok"), STATUSES.index("stale")]]
    # Over the next 6 steps the laggard's return spans 12, so the covariance is as it was.
    assert stale.law.covariance()[0, 1, 0, 1] == pytest.approx(
        fresh.law.covariance()[0, 1, 0, 1], rel=0.1
    )


def test_lighter_tails_do_not_narrow_a_range_past_the_close():
    returns, variances = factor_market(61, [0.8, 0.8])
    law = forecast(grid_of(returns), variances, 60).law

    def alike(values):
        return np.repeat(values[:, :1], 3, 1)

    law = replace(
        law,
        variances=alike(law.variances) * np.array([1, 1.1, 1.2])[:, None],
        correlation=alike(law.correlation),
        tails=alike(law.tails) * np.array([1, 1.3, 1])[:, None, None],
        steps=alike(law.steps),
    )
    held = np.array([[SPREAD, LONG]])
    _, at_open, alone = law.portfolios(held).quantiles[0]
    nested = law.portfolios(held, horizons=[REST, OPEN, Horizon("1d")]).quantiles[0]
    assert (alone / at_open < 0.85).all()
    assert nested[1:] == pytest.approx(np.array([at_open, at_open]))
