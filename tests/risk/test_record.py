"""Outcomes, scores and the test of coverage."""

from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
from scipy import stats

from rvcast.pipeline.evaluation.risk_scores import coverage_test, score_risk, summarise_risk


def passes_to_the_close(rng, sessions, widen=1.0):
    """Count each session's passes of the 1% and 99% quantiles, at 13 overlapping checkpoints."""
    outcomes = rng.normal(size=(sessions, 13)).cumsum(1) / np.sqrt(np.arange(1, 14))
    return (np.abs(widen * outcomes) > stats.norm.ppf(0.99)).sum(1)


@pytest.mark.parametrize("sessions", [30, 250])
def test_the_coverage_test_holds_its_level_where_checkpoints_overlap(sessions):
    rng, forecasts = np.random.default_rng(0), np.full(sessions, 13)
    records = [passes_to_the_close(rng, sessions) for _ in range(600)]
    rejected = np.mean([coverage_test(passes, forecasts, 0.02) < 0.05 for passes in records])
    assert 0.005 < rejected < 0.075
    binomial = stats.binom(13 * sessions, 0.02).cdf([passes.sum() for passes in records])
    assert np.mean(np.abs(binomial - 0.5) > 0.475) > 0.15


def test_the_coverage_test_finds_quantiles_that_are_too_narrow_or_too_wide():
    rng, forecasts = np.random.default_rng(1), np.full(250, 13)
    for widen in (1.3, 0.6):
        assert coverage_test(passes_to_the_close(rng, 250, widen), forecasts, 0.02) < 0.01


def test_with_one_forecast_a_session_it_is_the_binomial_test():
    passes, law = np.arange(200) < 9, stats.binom(200, 0.02)
    expected = 2 * law.sf(9) + law.pmf(9)
    assert coverage_test(passes * 1, np.ones(200), 0.02) == pytest.approx(expected)


def test_scores_match_a_sum_by_hand():
    first = date(2025, 1, 6)
    rows = pl.DataFrame(
        {
            "session_date": [first, first, first, first + timedelta(1)],
            "actual": [-4.0, 0.0, None, 2.5],
            "actual_worst": [-4.0, -3.0, None, 0.0],
            "actual_variance": [2.0, 0.0, None, 1.0],
        }
    ).with_columns(
        **{key: pl.lit(key) for key in ("kind", "name", "horizon")},
        **{"q01": -3.0, "q05": -2.0, "q95": 2.0, "q99": 3.0},
        **{"worst_q01": -3.5, "worst_q05": -2.5},
        variance=1.0,
        baseline_variance=4.0,
    )
    day = score_risk(rows).row(0, named=True)
    assert (day["below_worst_q01"], day["below_worst_q05"]) == (1, 2)
    assert [day[key] for key in ("forecasts", "below_q01", "below_q05", "above_q95")] == [
        2,
        1,
        1,
        0,
    ]
    assert day["pinball"] == pytest.approx((0.99 + 1.9 + 0.3 + 0.07 + 0.26) / 8)
    assert day["qlike"] == pytest.approx(1 - np.log(2))
    assert day["baseline_qlike"] == pytest.approx(np.log(2) - 0.5)
    total = summarise_risk(score_risk(rows), "name").row(0, named=True)
    assert (total["beyond_1"], total["beyond_5"]) == pytest.approx((1 / 6, 2 / 6))
    assert total["coverage_1_p"] is None and total["baseline_beyond_1"] == 0
    assert summarise_risk(score_risk(rows.clear())).is_empty()
