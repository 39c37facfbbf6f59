from dataclasses import replace

import numpy as np
import pytest

from rvcast.pipeline.liouville.laws.conditional import Remainder
from rvcast.pipeline.liouville.laws.lognormal import LogNormal
from rvcast.pipeline.liouville.process import LiouvilleProcess
from rvcast.pipeline.market.quality import Quality
from rvcast.pipeline.models.inputs.group_history import GroupHistory
from rvcast.pipeline.models.inputs.origins import Origins
from rvcast.pipeline.models.inputs.spec import Spec
from rvcast.pipeline.models.liouville.predictive import PredictiveLearner
from rvcast.pipeline.models.liouville.predictive_score import log_remainder_moments
from tests.grids import drawn_from_the_paper, grid_of, realistic_grid
from tests.support import make_book

CLOCK = 1.5 + np.cos(np.linspace(0, 6.3, 48))
STEPS = np.array([0, 12, 48, 84])


def draw(seed, sessions, m):
    rho = np.stack([np.roll(CLOCK, 5 * j) / CLOCK.sum() for j in range(len(m))], axis=1)
    return grid_of(drawn_from_the_paper(np.random.default_rng(seed), sessions, np.array(m), rho))


def learner_of(grid, **options):
    return PredictiveLearner(
        GroupHistory.of(grid, Spec(tuple("ABC"[: grid.complete.shape[1]]), **options))
    )


def predict(grid, known, steps=STEPS, **options):
    """The prediction of the sessions after the first `known`, and their outcomes."""
    learner, today = learner_of(grid, **options), grid.sessions(slice(known, None))
    origins = Origins.at(today, steps, ())
    made = learner.forecaster(learner.fit(known), today.dates).predict(today, origins)
    return made, origins.ahead(today.accrued())


@pytest.fixture(scope="module")
def market():
    return realistic_grid(make_book(), 700)


@pytest.mark.parametrize("total", [2.0, 20.0, 3000.0])
@pytest.mark.parametrize("used", [0.05, 0.5, 0.8])
def test_the_scores_moments_are_those_of_the_papers_update(total, used):
    logs = np.log(used) + np.array([-1.5, 0.0, 3.0])
    means, variances = log_remainder_moments(logs, 0.5, used, np.array([total]))
    for x, [mean], [variance] in zip(np.exp(logs), means, variances, strict=True):
        law = Remainder.given(LogNormal(0, 0.5), x, total, total * (1 - used))
        u = np.linspace(*law.log_bounds(), 20_001)
        mass = np.exp(law.log_density(u))
        exact = np.average(u, weights=mass)
        spread = np.average((u - exact) ** 2, weights=mass)
        assert mean == pytest.approx(exact, abs=0.02 * np.sqrt(spread))
        assert variance == pytest.approx(spread, rel=0.06)


@pytest.mark.parametrize("m", [[18.0, 27.0], [20.0, 80.0], [5.0, 8.0, 12.0], [30.0]])
def test_m_is_recovered_from_the_papers_process_at_every_time_of_day(m):
    fits = [learner_of(draw(seed, 600, m)).fit(600) for seed in range(8)]
    np.testing.assert_allclose(np.mean([fit.m for fit in fits], 0), m, rtol=0.09)
    np.testing.assert_allclose(np.mean([fit.factors for fit in fits], 0), 1, atol=0.12)


def test_standard_errors_match_the_spread_of_estimates():
    learners = [learner_of(draw(seed, 150, [18.0, 27.0])) for seed in range(30)]
    fits = [learner.fit(150) for learner in learners]
    errors = [learner.errors_of_m(fit) for learner, fit in zip(learners[:8], fits, strict=False)]
    np.testing.assert_allclose(np.mean(errors, 0), np.std([f.m for f in fits], 0), rtol=0.4)


def test_gaps_do_not_bias_m():
    grid, rng = draw(0, 600, [18.0, 27.0]), np.random.default_rng(0)
    missing = rng.random(grid.returns.shape) < 0.03
    missing[::5, 10:30, 0] = True
    spoiled = replace(grid, returns=grid.returns * ~missing, quality=missing * Quality.MISSING)
    np.testing.assert_allclose(*(learner_of(g).fit(600).m for g in (spoiled, grid)), rtol=0.15)


@pytest.mark.parametrize("daily_model", ["har", "harq", "arfima"])
def test_bands_hold_where_volatility_clusters(market, daily_model):
    made, actual = predict(market, 300, daily_model=daily_model)
    held = (made.quantiles[1] <= actual) & (actual <= made.quantiles[-2])
    np.testing.assert_allclose(held.reshape(-1, len(STEPS), 2).mean((0, 2)), 0.9, atol=0.05)


def test_a_quiet_instrument_beside_a_wild_one_keeps_its_own_level(market):
    regime = np.where(np.arange(700) < 500, 10.0, 40.0)[:, None, None] ** np.array([0, 1])
    made, actual = predict(replace(market, returns=market.returns * regime), 600)
    errors = np.log(actual / made.quantiles[4])
    np.testing.assert_allclose(np.median(errors, (0, 1)), 0, atol=0.25)
    assert errors[..., 0].std() < 0.6


def test_a_forecast_is_the_papers_update_of_the_scaled_variances(market):
    learner, today = learner_of(market), market.sessions(slice(300, 301))
    forecaster = learner.forecaster(fit := learner.fit(300), today.dates)
    law = forecaster.predict(today, Origins.at(today, np.array([30]), ())).law
    prior, [scale] = LogNormal(forecaster.mu[0], fit.daily.sigma), forecaster.scale
    expected = LiouvilleProcess(prior, fit.m * fit.factors[30]).remainder(
        fit.rho[:30].sum(0), (today.returns[0, :30] ** 2).sum(0) / scale
    )
    np.testing.assert_allclose(law.cov()[0], expected.cov() * np.outer(scale, scale), rtol=1e-8)


def test_it_does_not_look_ahead(market):
    returns = market.returns.copy()
    returns[300, 30:] *= 5
    returns[301:, :, 0] *= 3
    grids = market.sessions(slice(305)), replace(market, returns=returns).sessions(slice(305))
    before, after = (predict(grid, 300, np.array([30]))[0].quantiles[:, 0] for grid in grids)
    np.testing.assert_allclose(after, before, rtol=1e-9)


def test_one_step_of_a_bursty_session_keeps_a_median_of_the_right_order():
    grid = draw(0, 201, [2.0, 2.0])
    learner, today = learner_of(grid), grid.sessions(slice(200, None))
    forecaster = learner.forecaster(learner.fit(200), today.dates)
    made = forecaster.predict(today, Origins.at(today, np.array([20]), (1, 24)))
    rest, step, long = made.law.mean()
    assert (made.quantiles[4, 0, 1] > 0.05 * step).all() and (step < long).all()
    assert made.law.total[1] > made.law.total[0] == pytest.approx(made.law.total[2])
    assert (long < rest).all()
