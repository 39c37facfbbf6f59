"""Fits, forecasts and backtests, as a notebook holds them."""

import pickle
from datetime import date

import numpy as np
import pandas as pd
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import rvcast
from rvcast.api.display import progress_bar
from rvcast.pipeline.models.outputs.forecast_rows import QUANTILES
from tests.support import at

FIGURES = ["model", "instrument", "horizon", "mean", *QUANTILES]
KEY = ["checkpoint", "instrument", "horizon"]
END = pl.col("bar_end").dt.convert_time_zone("Europe/London")


def test_a_forecast_needs_only_todays_bars_and_never_looks_ahead(bars, book, noon):
    until_noon = bars.filter(END <= at("2025-04-08 12:00"))  # noqa: SIM300
    fit = rvcast.fit(until_noon, book)
    assert fit.as_of == date(2025, 4, 8)
    live = fit.forecast(until_noon.filter(END.dt.date() == fit.as_of))
    assert live.checkpoint == noon.checkpoint
    assert_frame_equal(live.table[FIGURES], noon.table[FIGURES], rel_tol=1e-9, abs_tol=0)
    assert live.table["actual"].null_count() == len(live.table)
    assert live.risk({"DAX": 1e6})["actual"].to_list() == [None] * 3


def test_a_fit_serves_later_sessions_as_it_does_in_a_backtest(bars, book, result):
    first, *_, last = result.forecasts.filter(pl.col("fit_id") == pl.col("fit_id").first())[
        "checkpoint"
    ]
    later = rvcast.fit(bars, book, as_of=first.date()).forecast(bars, at=last)
    assert (last - first).days > 10
    ours, walked = later.table, result.forecasts.filter(checkpoint=last)
    assert_frame_equal(ours[FIGURES], walked[FIGURES], rel_tol=1e-6, abs_tol=0)


def test_after_a_close_the_forecast_is_for_the_next_open(fit, bars):
    assert fit.forecast(bars).checkpoint == at("2025-04-14 09:00")


@pytest.mark.parametrize(
    "time", [np.datetime64("2025-04-08T12:00"), pd.Timestamp("2025-04-08 07:00", tz="US/Eastern")]
)
def test_numpy_and_pandas_times(fit, bars, noon, time):
    assert fit.forecast(bars, at=time).checkpoint == noon.checkpoint


def test_a_forecast_says_what_is_amiss(fit, bars):
    with pytest.raises(rvcast.RvcastError, match="would look ahead"):
        fit.forecast(bars, at="2025-04-07 12:00")
    with pytest.raises(rvcast.RvcastError, match="is closed"):
        fit.forecast(bars, at="2025-04-08 18:00")
    with pytest.warns(UserWarning, match="last grid time before"):
        fit.forecast(bars, at="2025-04-08 12:03")
    with pytest.warns(UserWarning) as caught:
        stale = fit.forecast(bars, at="2025-05-08 12:00")
    assert [str(each.message).split(":")[0] for each in caught][:2] == ["Old history", "Stale"]
    assert "Stale" in repr(stale)


@pytest.mark.parametrize(
    ("name", "words"),
    [("fit", "std error"), ("noon", "90% band"), ("result", "model confidence set")],
)
def test_results_show_themselves_plot_and_pickle(request, name, words):
    made = request.getfixturevalue(name)
    copy = pickle.loads(pickle.dumps(made))
    assert words in repr(copy) and repr(copy) == str(made.summary())
    assert words in copy._repr_html_() and "<table>" in copy._repr_html_()
    assert sum(len(trace.y) for trace in copy.plot().data) > 50


def test_a_pickled_fit_forecasts_on(fit, bars, noon):
    again = pickle.loads(pickle.dumps(fit)).forecast(bars, at=noon.checkpoint)
    assert_frame_equal(again.table[FIGURES], noon.table[FIGURES], check_exact=True)


def test_the_signature_at_the_books_bar_is_its_mean_rv(bars, book):
    signature = rvcast.signature(bars, book, [1, 5, 30])
    rv = rvcast.realized(bars, book).filter("usable", instrument="DAX")["rv"].mean()
    row = signature.table.row(
        by_predicate=(pl.col("instrument") == "DAX") & (pl.col("minutes") == 5), named=True
    )
    assert row["vol"] == pytest.approx((252 * rv) ** 0.5)
    assert f"{row['vol']:.1%}" in repr(signature)
    assert [list(trace.x) for trace in signature.plot().data] == [[5, 30]] * 2


def test_a_copy_of_a_model_scores_as_that_model(result):
    copy = result.forecasts.filter(model="adaptive").to_pandas()
    both = result.with_forecasts("<mine>", copy)
    assert_frame_equal(
        both.scores.filter(pl.col("model") != "<mine>"), result.scores, check_row_order=False
    )
    rows = both.comparison("30m").filter(pl.col("model").is_in(["adaptive", "<mine>"]))
    first, second = rows.select("forecasts", "pinball", "qlike", "coverage90", "mcs_p").rows()
    assert first == pytest.approx(second)
    assert "&lt;mine&gt;" in both._repr_html_() and "<mine>" not in both._repr_html_()


def test_a_mean_at_some_checkpoints_is_compared_on_those_outcomes_alone(result):
    local = pl.col("checkpoint").dt.convert_time_zone("Europe/London")
    rows = result.forecasts.filter(
        local.dt.hour() == local.dt.hour().max(), pl.col("instrument") != "pair",
        model="adaptive", horizon="rest",
    )  # fmt: skip
    own = rows.select(local.dt.replace_time_zone(None), "instrument", mean=2 * pl.col("actual"))
    both = result.with_forecasts("double", own)
    table = {row["model"]: row for row in both.comparison().to_dicts()}
    assert {row["forecasts"] for row in table.values()} == {rows["actual"].count()}
    ratio = (rows["actual"] / rows["mean"]).drop_nulls().to_numpy()
    assert table["adaptive"]["qlike"] == pytest.approx(np.mean(ratio - np.log(ratio) - 1))
    assert table["double"]["qlike"] == pytest.approx(np.log(2) - 0.5)
    assert table["double"]["coverage90"] is None and 0 <= table["double"]["mcs_p"] <= 1
    assert_frame_equal(both.comparison("30m"), result.comparison("30m"))
    assert "double" in repr(both) and both.plot().data


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda f: f.drop("mean"), "lack the columns mean"),
        (lambda f: f.drop("q10"), "lack the columns q10"),
        (lambda f: pl.concat([f, f[:1]]), "is given twice"),
        (lambda f: f.with_columns(mean=0.0), "mean of 0 or less"),
        (lambda f: f.with_columns(q99="q50"), "quantiles that fall"),
        (lambda f: f.with_columns(pl.col("checkpoint").dt.offset_by("1m")), "None of the"),
        (lambda f: f.with_columns(pl.col("checkpoint").cast(pl.String)), "must hold times"),
    ],
)
def test_faulty_forecasts_are_refused(result, spoil, message):
    with pytest.raises(rvcast.RvcastError, match=message):
        result.with_forecasts("mine", spoil(result.forecasts.filter(model="adaptive")))


def test_a_taken_name_another_unit_and_an_unknown_horizon_are_pointed_out(result):
    own = result.forecasts.filter(model="adaptive").select(*KEY, "mean")
    with pytest.raises(rvcast.RvcastError, match="already a model"):
        result.with_forecasts("har", own)
    with pytest.warns(UserWarning, match="not annualised"):
        result.with_forecasts("mine", own.with_columns(pl.col("mean") * 252))
    with pytest.raises(rvcast.RvcastError, match="The horizons are rest, 30m"):
        result.summary("2h")


@pytest.mark.parametrize(("wanted", "shown"), [(True, True), (False, False), (None, False)])
def test_a_progress_bar_shows_when_wanted_and_is_erased(capsys, wanted, shown):
    with progress_bar(wanted) as report:
        report("Backtesting", 1, 4)
    error = capsys.readouterr().err
    assert ("25%" in error) == shown and not "".join(error.split("\r")[-2:]).strip()
