"""Annualising, and the rule for pooling scores."""

import numpy as np
import polars as pl
import pytest

from rvcast.pipeline.models.outputs.forecast_rows import QUANTILES
from rvcast.pipeline.reporting.annualise import accrued_vol, forecast_vol, session_vol
from rvcast.pipeline.reporting.backtest_tables import describe_backtest
from rvcast.pipeline.reporting.comparison import best_models, compare, pooled
from tests.support import make_book

BOOK = make_book(spreads={"pair": {"A": 1.0, "B": -1.0}})


def test_a_steady_market_has_one_volatility_whatever_the_horizon_and_the_hours():
    """The second pair of rows is from a time when sessions had 120 steps, not 96."""
    daily = 0.2**2 / 252
    rows = pl.DataFrame(
        {
            "horizon": ["30m", "day", "rest", "day"],
            "seen_steps": [36, 36, 0, 60],
            "last_step": [42, 96, 120, 120],
            "steps_per_year": [252.0 * 96, 252.0 * 96, 252.0 * 120, 252.0 * 120],
            "mean": [daily * 6 / 96, daily, daily, daily],
            "accrued": [daily * 36 / 96, daily * 36 / 96, 0.0, daily / 4],
            "estimated": [0.0, 0.0, 0.0, daily / 4],
        }
    )
    assert rows.select(forecast_vol("mean")).to_series().to_list() == pytest.approx([0.2] * 4)
    assert rows.select(accrued_vol()).to_series().to_list() == pytest.approx([0.2, 0.2, None, 0.2])
    assert session_vol(np.array([daily, 4 * daily]), BOOK) == pytest.approx([0.2, 0.4])


def scores(losses):
    rows = [
        {"model": model, "instrument": name, "horizon": horizon, "session_date": day}
        | dict.fromkeys(("pinball", "qlike", "log_score"), loss)
        | dict.fromkeys(("forecasts", *(f"below_{q}" for q in QUANTILES)), 1)
        for (model, name, horizon), loss in losses.items()
        for day in range(3)
    ]
    return pl.DataFrame(rows)


def test_spreads_and_other_horizons_are_not_pooled():
    rows = scores(
        {("har_accrued", name, "rest"): 2.0 for name in BOOK.series}
        | {("adaptive", "A", "rest"): 1.0, ("adaptive", "B", "rest"): 2.0}
        | {("adaptive", "pair", "rest"): 8.0, ("adaptive", "A", "30m"): 9.0}
    )
    assert compare(pooled(rows, BOOK))["pinball_ratio"].to_list() == [0.75, 1]
    assert compare(pooled(rows, BOOK, series="pair"))["pinball_ratio"].to_list() == [4, 1]
    assert set(pooled(rows, BOOK, horizon=None)["horizon"]) == {"rest", "30m"}


def test_a_users_model_is_compared_after_the_built_in_ones():
    rows = scores({(model, "A", "rest"): 1.0 for model in ("a mine", "har_accrued", "adaptive")})
    assert compare(rows)["model"].to_list() == ["adaptive", "har_accrued", "a mine"]


def test_the_confidence_set_keeps_the_models_that_are_as_good_as_the_best():
    means = {"adaptive": 1.0, "har_accrued": 2.0, "a mine": 1.0, "garch": 3.0}
    short = scores({(model, "A", "rest"): loss for model, loss in means.items()})
    assert best_models(compare(short)) == ""
    days = pl.DataFrame({"session_date": range(60)})
    rows = short.filter(session_date=0).drop("session_date").join(days, how="cross")
    noise = np.random.default_rng(0).normal(0, 0.2, len(rows))
    comparison = compare(rows.with_columns(pl.col("pinball") + noise))
    assert best_models(comparison) == "The 90% model confidence set holds adaptive, a mine."

    mine = pl.col("model") == "a mine"
    mean_alone = rows.with_columns(pl.when(~mine).then(pl.col("pinball", "^below_.*$")))
    comparison = compare(mean_alone.with_columns(pl.col("qlike") + noise), loss="qlike")
    row = comparison.row(by_predicate=mine, named=True)
    assert (row["pinball"], row["coverage90"], row["above_q99"]) == (None, None, None)
    assert best_models(comparison).endswith("adaptive, a mine.")


def test_a_backtests_table_leaves_blank_what_a_model_does_not_give():
    losses = {"adaptive": 1.0, "har_accrued": 2.0, "mine": 3.0}
    rows = scores({(model, "A", "rest"): loss for model, loss in losses.items()}).with_columns(
        pl.when(pl.col("model") != "mine").then(pl.col("pinball", "log_score", "^below_.*$")),
        time_of_day=pl.lit("late"),
    )
    _, models, bands, verdict = describe_backtest(rows, BOOK, loss="qlike")
    assert models.rows[0][:3] == ("adaptive", "0.500", "0.500")
    assert models.rows[2] == ("mine", "", "1.500", "", "", "", "", "")
    assert bands.rows[0] == ("rest", "", "", "0.0%", "0.0%")
    assert [row[0] for row in bands.rows] == ["rest", "30m", "60m", "pair, rest"]
    assert "too few scored sessions" in verdict
