from dataclasses import replace
from datetime import date

import numpy as np
import polars as pl
import pytest
import scoringrules
from arch import arch_model
from scipy import stats

from rvcast.pipeline.evaluation.baselines import Baselines, Normal
from rvcast.pipeline.evaluation.scores import diebold_mariano, log_score, score
from rvcast.pipeline.liouville.laws.lognormal import LogNormal
from rvcast.pipeline.liouville.vector import Liouville
from rvcast.pipeline.market.quality import Quality
from rvcast.pipeline.models.inputs.origins import Origins
from rvcast.pipeline.models.outputs.forecast_rows import QUANTILES
from rvcast.pipeline.models.outputs.prediction import LEVELS
from tests.grids import grid_of


def test_pinball_agrees_with_scoringrules_and_a_zero_counts_only_toward_coverage():
    rng = np.random.default_rng(0)
    actual, quantiles = rng.lognormal(size=500), np.exp(stats.norm.ppf(LEVELS))
    labels = {
        "session_date": date(2025, 1, 6),
        "model": "m",
        "instrument": "A",
        "time_of_day": "early",
    }
    rows = pl.DataFrame(
        {"actual": [*actual, 0.0, None], "mean": 1.5, "horizon": "rest", **labels}
        | dict(zip(QUANTILES, quantiles, strict=True))
    )
    [row] = score(pl.concat([rows, rows.with_columns(horizon=pl.lit("day"))])).to_dicts()
    expected = [
        scoringrules.quantile_score(np.log(actual), np.log(q), p)
        for q, p in zip(quantiles, LEVELS, strict=True)
    ]
    assert row["pinball"] == pytest.approx(np.mean(expected))
    assert (row["forecasts"], row["below_q05"]) == (501, 1 + (actual <= quantiles[1]).sum())


def test_the_joint_log_score_prefers_the_true_law():
    def batch(mu=0.0, a=4.0, hidden=3.0):
        return Liouville(
            LogNormal(mu, 0.4), np.full((4000, 2), a), hidden=np.tile([0, hidden], 2000)
        )

    rng, truth = np.random.default_rng(1), batch()
    outcome = np.stack([truth.take(row).sample(2000, rng) for row in (0, 1)], axis=1).reshape(-1, 2)
    best = log_score(truth, outcome).mean()
    assert all(
        log_score(law, outcome).mean() > best
        for law in (batch(mu=0.15), batch(a=2.5), batch(hidden=5))
    )


def test_the_baselines_log_score_agrees_with_scipy():
    covariance, outcome = np.array([[0.5, 0.2], [0.2, 0.3]]), np.array([2.0, 0.5])
    law = Normal(np.full((1, 1, 1, 2), 0.1), covariance[None, None])
    expected = -stats.multivariate_normal([0.1, 0.1], covariance).logpdf(np.log(outcome)) / 2
    assert law.log_score(outcome.reshape(1, 1, 1, 2)).item() == pytest.approx(expected)


def test_diebold_mariano_is_the_mean_over_its_newey_west_error():
    differences = 0.1 + np.convolve(np.random.default_rng(2).normal(size=400), [1, 0.5], "valid")
    lags = np.abs(np.subtract.outer(np.arange(399), np.arange(399)))
    centred = differences - differences.mean()
    expected = differences.sum() / np.sqrt(centred @ np.maximum(1 - lags / 6, 0) @ centred)
    assert diebold_mariano(differences) == pytest.approx((expected, 2 * stats.t.sf(expected, 398)))
    assert np.isnan(diebold_mariano(np.zeros(50))).all()


@pytest.fixture(scope="module")
def garch_days():
    process = arch_model(None, mean="zero")
    process.distribution = type(process.distribution)(seed=np.random.default_rng(3))
    returns = process.simulate([0.05, 0.15, 0.8], 600 * 60)["data"].to_numpy()
    return grid_of(1e-3 * returns.reshape(600, 60, 1))


def test_each_baseline_is_calibrated_and_garch_wins_on_its_own_kind_of_data(garch_days):
    steps, later, losses = np.array([0, 30]), garch_days.sessions(slice(300, None)), {}
    baselines = Baselines(garch_days, steps, (6,), 5)
    outcome = Origins.at(later, steps, (6,)).ahead(later.accrued()).reshape(300, 2, 2, 1)
    for name, law in baselines.forecast(300, later):
        low, high = law.quantiles()[[1, -2]]
        assert np.mean((low < outcome) & (outcome < high)) == pytest.approx(0.9, abs=0.03)
        losses[name] = law.log_score(outcome)[:, 1, 1].mean()
    assert losses["garch"] < losses["har_accrued"] < losses["har"]


def test_no_baseline_looks_ahead(garch_days):
    returns = garch_days.returns.copy()
    returns[310, 30:] *= 5
    returns[311:] *= 3
    grids, rows = (garch_days, replace(garch_days, returns=returns)), np.array([310])
    before, after = (
        dict(Baselines(grid, np.array([30]), (6,), 5).forecast(305, grid.sessions(rows)))
        for grid in grids
    )
    for name, law in before.items():
        np.testing.assert_allclose(after[name].quantiles(), law.quantiles(), rtol=1e-9)


def test_no_baseline_takes_an_outage_for_calm(garch_days):
    baselines, today = (
        Baselines(garch_days, np.array([30]), (), 5),
        garch_days.sessions(slice(300, None)),
    )
    lost = (np.arange(60) >= 5)[:, None] & (np.arange(60) < 28)[:, None] & today.observed
    spoiled = replace(today, returns=today.returns * ~lost, quality=lost * Quality.MISSING)
    whole, with_outage = (dict(baselines.forecast(300, days)) for days in (today, spoiled))
    for name, law in whole.items():
        assert (with_outage[name].mu - law.mu).mean() == pytest.approx(0, abs=0.06)
