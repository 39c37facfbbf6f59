from dataclasses import replace

import numpy as np
import pytest

from rvcast.pipeline.liouville.laws.lognormal import LogNormalMixture
from rvcast.pipeline.liouville.vector import Liouville
from rvcast.pipeline.market.hours.events import Event
from rvcast.pipeline.models.adaptive.calendar import monthday
from rvcast.pipeline.models.adaptive.copula import FactorCopula
from rvcast.pipeline.models.adaptive.dependence import fit_loadings
from rvcast.pipeline.models.adaptive.dispersion import Dispersion
from rvcast.pipeline.models.adaptive.law import CopulaLaw
from rvcast.pipeline.models.adaptive.learner import AdaptiveLearner
from rvcast.pipeline.models.adaptive.margins import Margins
from rvcast.pipeline.models.adaptive.regression import regress
from rvcast.pipeline.models.book import Learner, forecast
from rvcast.pipeline.models.constants.adaptive import AdaptiveConstants, RegressionConstants
from rvcast.pipeline.models.inputs.group_history import GroupHistory
from rvcast.pipeline.models.inputs.history import REACH
from rvcast.pipeline.models.inputs.origins import Origins
from rvcast.pipeline.models.inputs.spec import Spec
from rvcast.pipeline.models.liouville.paper import PaperLearner
from rvcast.pipeline.models.outputs.packing import pack, unpack
from tests.grids import grid_of, realistic_grid
from tests.support import make_book

SPEC = Spec(("A", "B"))
STEPS = np.array([0, 6, 24, 47, 70, 90])


@pytest.fixture(scope="module")
def market():
    return realistic_grid(make_book(), 900)


def adaptive(grid, spec, events=()):
    return AdaptiveLearner(GroupHistory.of(grid, spec, events))


def pits_and_losses(learner, known, today, steps=STEPS):
    """Each of shape (S, C, H, n)."""
    origins = Origins.at(today, steps, SPEC.horizons)
    law = learner.forecaster(learner.fit(known), today.dates).predict(today, origins).law
    actual = origins.ahead(today.accrued()).reshape(-1, law.dim)
    ratio, shape = np.maximum(actual / law.mean(), 1e-9), (len(today), len(steps), 3, -1)
    return law.cdf(actual).reshape(shape), (ratio - np.log(ratio) - 1).reshape(shape)


def coverage(pit, axis=None):
    return (np.abs(pit - 0.5) < 0.45).mean(axis)


def test_on_a_realistic_market_its_bands_hold_where_the_papers_do_not(market):
    later = market.sessions(slice(400, None))
    pit, loss = pits_and_losses(adaptive(market, SPEC), 400, later)
    papers_pit, papers_loss = pits_and_losses(
        PaperLearner(GroupHistory.of(market, SPEC)), 400, later
    )
    np.testing.assert_allclose(coverage(pit, (0, 3)), 0.9, atol=0.04)
    assert (pit > 0.99).mean() < 0.015 and coverage(papers_pit[:, :, 0]) < 0.8
    assert loss.mean() < 0.9 * papers_loss.mean()


@pytest.mark.parametrize("known", [20, 60])
def test_a_cold_start_is_calibrated(market, known):
    pits = []
    for start in range(0, 800, 40):
        history = market.sessions(slice(start, start + known + 15))
        today = history.sessions(slice(known, None))
        pits.append(pits_and_losses(adaptive(history, SPEC), known, today)[0])
    assert coverage(np.array(pits)) == pytest.approx(0.9, abs=0.04)


def test_it_copes_when_today_lacks_inputs_that_history_has(market):
    learner, later = adaptive(market, SPEC), market.sessions(slice(400, None))
    bare = replace(later, ranges=later.fine, volume=later.volume * 0, gap=later.gap * np.nan)
    full_loss = pits_and_losses(learner, 400, later)[1].mean()
    pit, loss = pits_and_losses(learner, 400, bare)
    assert full_loss < loss.mean() < 1.2 * full_loss
    assert coverage(pit) == pytest.approx(0.9, abs=0.03)


def test_an_events_effect_is_learned_for_the_horizons_that_contain_it(market):
    rows, returns = np.arange(3, 900, 13), market.returns.copy()
    returns[rows, 60:63] *= 5
    grid = replace(market, returns=returns, ranges=market.fine, volume=market.fine)
    events = tuple(Event(day, 60, "rates") for day in grid.dates[rows].tolist())
    today, steps = grid.sessions(rows[rows >= 500]), np.array([30, 58])
    told, untold = (
        pits_and_losses(adaptive(grid, SPEC, known), 500, today, steps) for known in (events, ())
    )
    # From step 58, the next half hour holds the event. From step 30, it does not.
    assert untold[0][:, 1, 1].mean() > 0.9 and told[0][:, 1, 1].mean() == pytest.approx(
        0.5, abs=0.12
    )
    assert told[1][:, 1, 1].mean() < 0.25 * untold[1][:, 1, 1].mean()
    assert told[0][:, 0, 1].mean() == pytest.approx(0.5, abs=0.12)


def test_a_fit_reaches_back_no_further_than_it_claims():
    grid = realistic_grid(make_book(hours=["09:00-10:30"]), REACH + 100)
    spec = Spec.of(make_book(hours=["14:00-15:30"]))
    events = tuple(Event(day, 4, "news") for day in grid.dates[::9].tolist())
    today, quantiles = grid.sessions(slice(-1, None)), []
    for history in (grid.sessions(slice(-1)), grid.sessions(slice(-1 - REACH, -1))):
        learner = Learner(history, spec, events)
        fit = unpack(pack(learner.fit_for(learner.parameters(len(history)), today.dates)))
        quantiles.append(
            [
                f.prediction.law.quantile([0.05, 0.95])
                for f in forecast(fit, spec, today, np.array([3]))
            ]
        )
    np.testing.assert_allclose(*quantiles, rtol=1e-8)


def test_coarse_ticks_and_still_steps_give_finite_calibrated_forecasts():
    rng = np.random.default_rng(0)
    volatility = np.exp(0.3 * np.sin(np.arange(600) / 20))[:, None, None]
    prices = np.round((volatility * rng.normal(size=(600, 61, 1))).cumsum(1))
    returns = 1e-4 * np.diff(prices, axis=1)
    returns[:, 20] = 0
    grid = grid_of(returns)
    learner = adaptive(grid, Spec(("A",)))
    pit, _ = pits_and_losses(learner, 300, grid.sessions(slice(300, None)), np.array([0, 20, 40]))
    assert coverage(pit[:, :, 0]) == pytest.approx(0.9, abs=0.04)


def test_the_regression_is_ridge_with_an_intercept_for_each_instrument():
    rng = np.random.default_rng(1)
    used = rng.random((30, 2)) < 0.9
    rows = (rng.normal(size=(1, 30, 2, 4)) + np.array([[3.0], [-1.0]])) * used[..., None]
    fitted, errors = regress(
        rows, 1, used[None], np.eye(1), 5, RegressionConstants(book_sessions=7)
    )

    def direct(sessions):
        kept = used & np.isin(np.arange(30), sessions)[:, None]
        design = np.hstack([rows[0][kept][:, :3], np.eye(2)[np.nonzero(kept)[1]]])
        design = np.vstack([design, np.sqrt(5) * np.eye(3, 5)])
        beta = np.linalg.lstsq(design, np.append(rows[0][kept][:, 3], np.zeros(3)))[0]
        counts, of_book = kept.sum(0), np.average(beta[3:], weights=kept.sum(0))
        shrunk = (counts * beta[3:] + 7 * of_book) / (counts + 7)
        return np.append(beta[:3], shrunk)

    np.testing.assert_allclose(np.append(fitted.slopes, fitted.intercepts), direct(range(30)))
    others = direct(range(10, 30))
    left_out = rows[0, :10, :, 3] - rows[0, :10, :, :3] @ others[:3] - others[3:]
    np.testing.assert_allclose(errors[0, :10, :, 0], left_out * used[:10], atol=1e-12)


def test_the_errors_law_is_recovered_from_a_liouville_vector():
    radial = LogNormalMixture(np.array([0.8, 0.2]), np.array([-0.1, 0.4]), np.array([0.35, 0.6]))
    truth = Liouville(radial, [20.0, 20.0, 20.0], [1.0, 2.0, 3.0])
    logs = np.log(truth.sample(40_000, np.random.default_rng(2)))
    errors, lengths = (logs - logs.mean(0))[None, None], np.array([[40]])
    weight, c = np.ones(errors.shape), AdaptiveConstants()
    fitted = Dispersion.of(errors, weight, logs.mean(0)[None, None], lengths, np.eye(1), c.errors)
    np.testing.assert_allclose(fitted.scale.ravel(), logs.std(0), rtol=0.01)
    margins = Margins(*fitted.at(np.ones((1, 3, 1)), np.ones((1, 1))), np.zeros((1, 1, 3)))[0, 0]
    loadings = fit_loadings(fitted.normal_scores(errors), weight, lengths, c.copula)[0]
    law = CopulaLaw(margins, FactorCopula(loadings, np.array(c.copula.states)))
    levels = [0.01, 0.05, 0.5, 0.95, 0.99]
    np.testing.assert_allclose(law.quantile(levels), truth.quantile(levels), rtol=0.04)
    np.testing.assert_allclose(law.cov(), truth.cov(), rtol=0.12)


def test_third_and_last_fridays_are_kinds_of_their_own():
    dates = np.array(
        ["2025-03-21", "2025-08-15", "2025-03-28", "2025-08-29", "2025-08-22"], "datetime64[D]"
    )
    third, also_third, last, also_last, fourth = monthday(dates)
    assert (third, last) == (also_third, also_last) and len({third, last, fourth}) == 3


@pytest.mark.parametrize(("series", "tick"), [(1, 1e-9), (2, 1e-9), (1, 2.0), (2, 2.0)])
def test_the_mean_holds_over_a_few_steps_and_with_most_returns_zero(series, tick):
    rng = np.random.default_rng(3)
    moves = 0.8 * rng.normal(size=(900, 61, 1)) + 0.6 * rng.normal(size=(900, 61, series))
    grid = grid_of(1e-4 * tick * np.diff(np.round(moves.cumsum(1) / tick), axis=1))
    today, learner = (
        grid.sessions(slice(300, None)),
        adaptive(grid, replace(SPEC, horizons=(1, 2, 6))),
    )
    origins = Origins.at(today, np.array([10, 25, 40]), (1, 2, 6))
    law = learner.forecaster(learner.fit(300), today.dates).predict(today, origins).law
    actual = origins.ahead(today.accrued())
    ratios = law.mean().reshape(actual.shape).sum((0, 2)) / actual.sum((0, 2))
    # A single step that is either one tick or two fits a smooth law only roughly.
    assert (np.abs(ratios - 1) < [0.1, 0.3 if tick > 1 else 0.2, 0.2, 0.15]).all()


def test_a_lagging_instrument_keeps_the_band_of_the_time_that_it_has_reached(market):
    learner, today = adaptive(market, SPEC), market.sessions(slice(800, 810))
    forecaster = learner.forecaster(learner.fit(800), today.dates)

    def bands(grid, step):
        return forecaster.predict(
            grid, Origins.at(grid, np.array([step]), SPEC.horizons)
        ).quantiles[[1, 7], :, 0]

    lagging = bands(replace(today, seen=np.minimum(today.seen, [12, 96])), 95)
    widths, then = np.log(lagging[1] / lagging[0]), bands(today, 12)
    np.testing.assert_allclose(widths[:, 0], np.log(then[1] / then[0])[:, 0], rtol=0.35)
    assert (widths[:, 1] > 2 * widths[:, 0]).all()


def test_all_instruments_exceed_their_q90_about_as_often_as_the_law_says(market):
    learner, today = adaptive(market, SPEC), market.sessions(slice(400, None))
    origins = Origins.at(today, STEPS, SPEC.horizons)
    made = learner.forecaster(learner.fit(400), today.dates).predict(today, origins)
    seen = (origins.ahead(today.accrued()) > made.quantiles[6]).all(-1).mean()
    laws = [made.law.take(row) for row in range(len(STEPS) * 3)]
    said = np.mean([(law.sample(5000, 0) > law.quantile(0.9)).all(1) for law in laws])
    assert seen == pytest.approx(said, rel=0.25) and said > 0.03
