"""Both models on markets that are partly seen, young, coarse, or on other people's clocks."""

from dataclasses import replace
from datetime import datetime, time
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from rvcast.pipeline.market.hours.events import Event
from rvcast.pipeline.market.quality import Quality
from rvcast.pipeline.models.adaptive.calendar import weekday
from rvcast.pipeline.models.adaptive.curve import variance_curve
from rvcast.pipeline.models.adaptive.drivers import explain
from rvcast.pipeline.models.book import Learner, forecast
from rvcast.pipeline.models.constants.inputs import DRIVERS
from rvcast.pipeline.models.inputs.spec import Spec
from rvcast.pipeline.models.outputs.forecast_rows import forecast_columns, to_frame
from tests.grids import grid_of, realistic_grid
from tests.support import make_book

SD, STEPS, SPEC = 1e-3, 48, Spec(("A", "B"))
MODELS = ["adaptive", "liouville"]


def noise(seed, sessions, steps=STEPS, series=2):
    return np.random.default_rng(seed).normal(0, SD, (sessions, steps, series))


def hidden(grid, where, code=Quality.MISSING):
    """The grid with these cells unobserved. An index or flags will do."""
    returns, quality = grid.returns.copy(), grid.quality.copy()
    returns[where], quality[where] = 0, code
    return replace(grid, returns=returns, quality=quality, complete=(quality == 0).all(1))


def predictions(grid, steps, spec=SPEC, events=(), last=1):
    """Each model's forecast of the last sessions, by a fit on those before them."""
    learner, today = Learner(grid, spec, events), grid.sessions(slice(-last, None))
    fit = learner.fit_for(learner.parameters(len(grid) - last), today.dates)
    return {made.model: made for made in forecast(fit, spec, today, np.array(steps))}, fit, today


def rows(grid, step, spec=SPEC):
    made, _, today = predictions(grid, [step], spec)
    times = np.zeros(today.returns.shape[:2], dtype=np.int64)
    return to_frame([forecast_columns(it, today, times[:, 0], times) for it in made.values()], spec)


def mean_of(frame, model, horizon="rest", instrument="A"):
    return frame.filter(model=model, horizon=horizon, instrument=instrument)["mean"].item()


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("locked_from", [2, 12, 40])
def test_a_crash_that_ends_locked_raises_the_next_forecast(model, locked_from):
    returns = realistic_grid(make_book(hours=["09:00-13:00"]), 120).returns
    calm = mean_of(rows(grid_of(returns), 0), model)
    usual = np.sqrt((returns[-7:-2] ** 2).sum(1).mean(0))
    returns[-2, :locked_from] = 3 * returns[-2, :locked_from] - 7 * usual / locked_from
    locked = hidden(grid_of(returns), np.s_[-2, locked_from:], Quality.STALE)
    assert mean_of(rows(locked, 0), model) > 1.7 * calm


def test_a_calm_half_day_lowers_the_next_forecast_less_than_a_calm_whole_one():
    returns = realistic_grid(make_book(hours=["09:00-13:00"]), 120).returns
    usual = rows(grid_of(returns), 0)
    returns[-2] *= 0.3
    whole, half = rows(grid_of(returns), 0), rows(hidden(grid_of(returns), np.s_[-2, 24:]), 0)
    for model in MODELS:
        assert mean_of(whole, model) < 0.8 * mean_of(half, model)
        assert mean_of(half, model) == pytest.approx(mean_of(usual, model), rel=0.3)


def test_an_outage_today_is_estimated_flagged_and_widens_the_band():
    grid = grid_of(noise(1, 150))
    whole, holed = rows(grid, 30), rows(hidden(grid, np.s_[-1, :26, 0]), 30)
    for model in MODELS:
        assert mean_of(holed, model) == pytest.approx(18 * SD**2, rel=0.25)
        assert mean_of(holed, model, "day") == pytest.approx(STEPS * SD**2, rel=0.25)
    flagged = holed.filter(status="estimated")
    assert set(flagged["horizon", "instrument", "estimated_steps"].rows()) == {("day", "A", 26)}
    assert set(whole["status"]) == {"ok"} and flagged["actual"].is_null().all()
    widths = [(f["q95"] / f["q05"])[0] for f in (whole, holed)]
    assert widths[1] > 1.2 * widths[0]


def test_the_start_of_a_stale_run_counts_only_until_it_is_known_to_be_stale():
    grid = hidden(grid_of(noise(2, 60)), np.s_[-1, 10:20], Quality.STALE)
    grid.quality[-1, 10:15] = Quality.FLAT
    as_it_looked = replace(grid, quality=np.where(np.arange(STEPS)[:, None] < 15, 0, grid.quality))
    as_it_was = replace(grid, quality=np.where(grid.quality > 0, Quality.STALE, 0))
    figures = "mean", "q95", "estimated_steps"
    for step, alike in ((14, as_it_looked), (25, as_it_was)):
        np.testing.assert_allclose(*(rows(g, step)[figures].to_numpy() for g in (grid, alike)))


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(("added", "pace"), [(np.s_[40:], 1.0), (np.s_[:28], 0.5)])
def test_years_under_shorter_hours_inform_the_longer_ones(model, added, pace):
    returns = noise(3, 230)
    returns[:, added] *= pace
    grid = hidden(grid_of(returns), np.s_[:200, added])
    made = predictions(grid, [0], last=5)[0][model].prediction.law.mean()[::3]
    truth = (STEPS - (1 - pace**2) * len(range(STEPS)[added])) * SD**2
    assert made.mean() == pytest.approx(truth, rel=0.15)


@pytest.mark.parametrize("sessions", [0, 2, 15])
def test_a_young_instrument_borrows_with_wider_bands_and_leaves_the_others_alone(sessions):
    grid = grid_of(noise(4, 200) * [1, 1.3])
    old, young = rows(grid, 24), rows(hidden(grid, np.s_[: 199 - sessions, :, 1]), 24)
    for model in MODELS:
        if sessions or model == "adaptive":
            assert mean_of(young, model) == pytest.approx(mean_of(old, model), rel=0.15)
        if sessions:
            assert mean_of(young, model, instrument="B") == pytest.approx(40 * SD**2, rel=0.35)
    widths = [(f["q95"] / f["q05"])[1] for f in (old, young)]
    assert widths[1] > 1.03 * widths[0]
    assert set(young.filter(instrument="B")["status"]) == {"young" if sessions < 5 else "ok"}


def test_an_outcome_of_zero_has_its_chance_and_the_bands_hold_on_a_coarse_tick():
    rng = np.random.default_rng(5)
    pace = np.exp(0.3 * np.sin(np.arange(700) / 15))[:, None, None]
    prices = np.round((0.35 * pace * rng.normal(size=(700, STEPS + 1, 1))).cumsum(1))
    spec = Spec(("A",), horizon_names=("5m", "30m"), horizons=(1, 6))
    made, _, today = predictions(grid_of(1e-4 * np.diff(prices, axis=1)), [10, 30], spec, last=400)
    made = made["adaptive"]
    actual = made.origins.ahead(today.accrued())
    chance = made.prediction.law.cdf([0.0]).reshape(actual.shape)
    np.testing.assert_allclose(chance.mean(0), (actual == 0).mean(0), atol=0.04)
    low, high = made.prediction.quantiles[[1, 7]]
    assert ((low <= actual) & (actual <= high * (1 + 1e-9))).mean(0).min() > 0.86


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("follows", [True, False])
@pytest.mark.parametrize(
    ("zone", "hours", "theirs", "opening", "sessions"),
    [
        ("Europe/Berlin", "12:00-17:00", "America/New_York", time(9, 30), 578),
        ("Asia/Kolkata", "11:00-16:00", "Europe/London", time(8), 330),
    ],
)
def test_a_burst_is_expected_on_whichever_clock_it_keeps(
    model, follows, zone, hours, theirs, opening, sessions
):
    """The last sessions come just after the foreign clock has changed."""
    spec = Spec.of(make_book(timezone=zone, hours=[hours]))
    grid = grid_of(noise(6, sessions, 60))
    there = [datetime.combine(day, opening, ZoneInfo(theirs)) for day in grid.dates.tolist()]
    starts = np.array([(t := at.astimezone(ZoneInfo(zone))).hour * 60 + t.minute for at in there])
    assert starts[-1] != starts[0]
    since = np.array(spec.step_minutes) - (starts if follows else starts[:1])[:, None]
    sd = np.broadcast_to(np.where((since >= 0) & (since < 30), 2.5, 1), (sessions, 60))
    steps = np.searchsorted(spec.step_minutes, [starts[-1], starts[0]])
    made = predictions(replace(grid, returns=grid.returns * sd[..., None]), steps, spec, last=4)[0]
    means = made[model].prediction.law.mean().reshape(4, 2, 3, 2)[:, :, 1].mean((0, 2))
    np.testing.assert_allclose(means, [(sd[-1, k : k + 6] ** 2).sum() * SD**2 for k in steps], 0.25)


def with_events(returns, name, every, size):
    grid, days = grid_of(returns), np.arange(len(returns) - 1, 0, -every)
    grid.returns[days, 30:33] *= size
    return grid, tuple(Event(day, 30, name) for day in grid.dates[days].tolist())


def test_an_event_that_does_not_matter_costs_nothing_and_an_unseen_one_has_a_prior():
    grid, events = with_events(noise(7, 200), "speech", 10, 1)
    told, untold, first = (
        predictions(grid, [30], events=known)[0]["adaptive"].prediction.law.mean()[1]
        for known in (events, (), events[:1])
    )
    np.testing.assert_allclose(told, untold, rtol=0.03)
    assert (first > 2 * untold).all()


def test_the_curve_and_the_drivers_show_an_event_coming():
    grid, events = with_events(noise(8, 200), "rates", 15, 5)
    made, fit, today = predictions(grid, [12], events=events)
    prediction, origins = made["adaptive"].prediction, made["adaptive"].origins
    means = prediction.law.mean()
    curve = variance_curve(prediction.variance[0], origins.seen[0], origins.end[0], means)
    np.testing.assert_allclose(curve.cumsum(0)[origins.end[0] - 1], means, rtol=1e-12)
    assert (curve[:12] == 0).all() and (curve[30:33].mean(0) > 8 * curve[12:30].mean(0)).all()

    [usual], [factors] = explain(fit.adaptive[0], prediction, today, origins)
    np.testing.assert_allclose(usual * factors.prod(1), means[0], rtol=1e-12)
    assert (factors[:, DRIVERS.index("events")] > 2).all()
    np.testing.assert_allclose(usual, 36 * SD**2, rtol=0.25)


@pytest.mark.parametrize(
    ("driver", "cells"), [("pace", np.s_[-1]), ("recent_days", np.s_[-6:-1])], ids=str
)
def test_a_driver_answers_to_its_own_cause(driver, cells):
    grid = realistic_grid(make_book(), 300)
    grid, logs = grid_of(grid.returns), []
    for scale in (1, 2):
        grid.returns[cells] *= scale
        made, fit, today = predictions(grid, [40 if driver == "pace" else 0])
        origins = made["adaptive"].origins
        logs.append(
            np.log(explain(fit.adaptive[0], made["adaptive"].prediction, today, origins)[1])
        )
    change = (logs[1] - logs[0])[0].mean(0)
    assert DRIVERS[change.argmax()] == driver and change.max() > 0.5 > 2 * np.sort(change)[-2]


@pytest.mark.parametrize("seed", range(3))
def test_means_and_quantiles_never_fall_as_the_horizon_grows(seed):
    rng = np.random.default_rng(seed)
    returns = noise(seed, 60) * rng.lognormal(0, 1, (60, STEPS, 1))
    returns[..., 1] = np.round(returns[..., 1] / (3 * SD)) * 3 * SD
    spec = replace(SPEC, horizon_names=("a", "b", "c", "d"), horizons=(13, 1, 12, 2))
    made = predictions(grid_of(returns), range(STEPS), spec, last=20)[0]["adaptive"]
    law, order = made.prediction.law, [2, 4, 3, 1, 0]
    means = law.mean().reshape(made.prediction.quantiles.shape[1:])
    assert (np.diff(means[:, order], axis=1) >= 0).all()
    assert (np.diff(made.prediction.quantiles[:, :, order], axis=2) >= 0).all()
    medians_up = law.quantile([0.5, 0.99])[:, :, 0]
    np.testing.assert_allclose(made.prediction.quantiles[[4, 8], ..., 0].reshape(2, -1), medians_up)


def test_a_broken_peg_shows_and_one_jump_does_not_last():
    returns = realistic_grid(make_book(hours=["09:00-13:00"]), 70).returns
    usual = mean_of(rows(grid_of(returns), 30), "adaptive")
    broken, jumped = returns.copy(), returns.copy()
    broken[-1, 6:, 0] *= 100
    jumped[-1, 28, 0] = 30 * returns[..., 0].std()
    assert 0.2 < mean_of(rows(grid_of(broken), 30), "adaptive") / (100**2 * usual) < 2
    assert mean_of(rows(grid_of(jumped), 30), "adaptive") < 10 * usual


def test_a_weekly_release_that_no_calendar_lists_is_expected_on_its_weekday():
    grid = grid_of(noise(11, 305))
    wednesdays = weekday(grid.dates) == 2
    grid.returns[wednesdays, 30:33] *= 4
    made = predictions(grid, [30], last=5)[0]["adaptive"].prediction
    half_hour, due = made.law.mean().reshape(5, 3, 2)[:, 1].mean(1), wednesdays[-5:]
    # The half hour has 8.5 times the variance, and the one before it is ordinary.
    assert half_hour[due].item() / half_hour[~due].mean() == pytest.approx(8.5, rel=0.3)
    earlier = predictions(grid, [24], last=5)[0]["adaptive"].prediction.law.mean()
    earlier = earlier.reshape(5, 3, 2)[:, 1].mean(1)
    assert earlier[due].item() / earlier[~due].mean() == pytest.approx(1, abs=0.25)


def test_the_bands_follow_a_market_that_has_become_harder_to_forecast():
    returns, rng = noise(12, 700), np.random.default_rng(12)
    returns[500:] *= np.exp(rng.normal(0, 0.4, (200, 1, 2)))
    made, _, today = predictions(grid_of(returns), [0], last=100)
    quantiles, actual = made["adaptive"].prediction.quantiles[:, :, 0], (today.returns**2).sum(1)
    assert ((quantiles[1] < actual) & (actual < quantiles[-2])).mean() > 0.75
