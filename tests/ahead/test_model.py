"""The model past the close: the calendar, the order of horizons, honesty, and no look-ahead."""

from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import stats

import rvcast
from rvcast.pipeline.evaluation.risk_scores import coverage_test
from rvcast.pipeline.evaluation.scores import diebold_mariano
from rvcast.pipeline.models.ahead.features import by_length
from rvcast.pipeline.models.ahead.returns import t_sizes
from rvcast.pipeline.models.constants.ahead import AHEAD
from rvcast.pipeline.models.outputs.forecast_rows import QUANTILES
from rvcast.pipeline.reporting.annualise import horizons_per_year
from rvcast.pipeline.workspace.settings.horizons import Horizon
from tests.ahead.markets import at, bars_of, given, small_book

BOOK = small_book(horizons=["60m", "open", "1d", "5d", "63d"])
DAY = date(2025, 3, 27)  # A Thursday. London's clocks change that weekend.
NOON = at(f"{DAY} 12:30")


@pytest.fixture(scope="module")
def bars():
    return given(bars_of(BOOK))


def forecast(bars, time=NOON, **keys):
    book = small_book(**{"horizons": BOOK.horizons} | keys)
    known = bars.filter(pl.col("bar_end") <= time)
    with pytest.warns(UserWarning, match="history is short for 63d"):
        return rvcast.fit(known, book, as_of=time.date()).forecast(known, at=time)


def means(made):
    return dict(made.table.filter(model="adaptive", instrument="A")["horizon", "mean"].rows())


@pytest.fixture(scope="module")
def noon(bars):
    return forecast(bars)


@pytest.fixture(scope="module")
def walked():
    book = small_book()
    bars = given(bars_of(book, date(2023, 9, 4)))
    held = {"pair": {"A": 1e6, "B": -1e6}}
    return bars, book, rvcast.backtest(bars, book, "2h", 60, 120, held)


def test_a_longer_horizon_is_never_below_a_shorter_one(noon, walked):
    for table in (noon.table, walked[2].forecasts):
        rows = table.filter(~pl.col("horizon").is_in(["day", "60m"]), model="adaptive")
        rises = pl.col("mean", *QUANTILES).diff().over("checkpoint", "instrument")
        assert rows.sort("horizon_end").select(rises).min().min_horizontal().item() >= 0
    losses = noon.risk({"A": 1e6}).filter(pl.col("horizon") != "60m")["q01"]
    assert (losses.diff().drop_nulls() < 0).all()


def test_they_are_annualised_by_calendar_time(noon):
    rows = noon.table.filter(model="adaptive", instrument="A", horizon="5d")
    assert rows["horizon_end"].item() == at("2025-04-03 14:00")
    hours = 7 * 24 + 1.5 - 1
    assert rows.select(horizons_per_year()).item() == pytest.approx(365 * 24 / hours)


def test_the_laws_give_the_rows(noon):
    rows = noon.table.filter(horizon="5d")
    np.testing.assert_allclose(noon.law("5d").quantile([0.05, 0.95]).T, rows["q05", "q95"], 1e-5)
    np.testing.assert_allclose(np.diag(noon.covariance("5d")), rows["mean"])
    assert np.linalg.eigvalsh(noon.covariance("63d")).min() > 0


def test_too_little_history_gives_wide_bands_and_says_so(noon):
    rows = noon.table.filter(model="adaptive", instrument="A")
    status, width = (
        dict(rows.select("horizon", it).rows()) for it in ("status", pl.col("q95") / pl.col("q05"))
    )
    assert (status["5d"], status["63d"]) == ("ok", "young")
    assert width["63d"] > 1.5 * width["5d"]
    assert noon.risk({"A": 1})["status"].to_list()[-2:] == ["ok", "young"]


def test_they_know_a_holiday_a_half_day_and_an_event(bars, noon, tmp_path):
    usual, friday = means(noon), DAY + timedelta(1)
    holiday = forecast(bars, closed=[friday])
    assert holiday.table.filter(horizon="open")["horizon_end"][0] == at("2025-03-31 09:00")
    assert means(holiday)["open"] > 1.05 * usual["open"]
    half = means(forecast(bars, special_hours={friday: ["09:00-11:00"]}))
    assert half["open"] == pytest.approx(usual["open"]) and half["1d"] < 0.85 * usual["1d"]
    (tmp_path / "events.csv").write_text("time,name\n2025-04-01 10:00,rates\n")
    event = means(forecast(bars, events=str(tmp_path / "events.csv")))
    assert event["1d"] == pytest.approx(usual["1d"]) and event["5d"] > 1.02 * usual["5d"]


def test_a_wild_weekend_is_learned(bars):
    week = pl.col("bar_end").dt.week() % 2
    wild = bars.with_columns(pl.col("open", "high", "low", "close") * (1 + 0.02 * week))
    thursday, friday = (means(forecast(wild, NOON + timedelta(days))) for days in (0, 1))
    assert friday["open"] - friday["rest"] > 4 * (thursday["open"] - thursday["rest"])


def test_the_bands_hold_on_a_simulated_market(walked):
    result = walked[2]
    for horizon in ("open", "1d", "5d"):
        row = result.comparison(horizon).row(0, named=True)
        assert row["model"] == "adaptive" and 0.84 < row["coverage90"] < 0.95
        assert row["pinball_ratio"] < 1.03
        risk = result.risk.filter(horizon=horizon).drop_nulls("actual")
        assert 0.05 < 1 - risk["actual"].is_between(risk["q05"], risk["q95"]).mean() < 0.15
    assert "Variance past the close" in str(result.summary())


def test_no_later_bar_changes_a_forecast(walked):
    bars, book, result = walked
    # The cut falls on the day of a refit, when the last week's outcomes are still open.
    refit = result.forecasts["fit_id"].unique().sort()[1].removeprefix("backtest/")
    cut = at(f"{refit} 10:00")
    shock = pl.when(pl.col("bar_end") > cut).then(1.03 + 0.01 * (pl.col("volume") % 2)).otherwise(1)
    changed = bars.filter(pl.col("bar_end") < cut + timedelta(20)).with_columns(
        pl.col("open", "high", "low", "close") * shock
    )
    again = rvcast.backtest(changed, book, "2h", 60, 120, {"pair": {"A": 1e6, "B": -1e6}})
    for name in ("forecasts", "baselines", "risk"):
        before, after = (
            getattr(each, name)
            .filter(pl.col("checkpoint") <= cut)
            .select(pl.exclude("^.*actual.*$", "issued_at"))
            for each in (result, again)
        )
        assert before["checkpoint"].max() == cut
        assert_frame_equal(before, after, rel_tol=1e-6, abs_tol=0)


def test_the_t_laws_figures_are_scipys():
    horizons = Horizon("open"), Horizon("10d")
    for sizes, nu in zip(t_sizes(horizons), by_length(AHEAD.freedoms, horizons), strict=True):
        law = stats.t(nu, scale=np.sqrt(1 - 2 / nu))
        shortfall = law.expect(lb=law.isf(0.025), conditional=True)
        np.testing.assert_allclose(sizes, [*law.isf([0.01, 0.05]), shortfall], 1e-6)


def test_the_tests_hold_their_level_where_outcomes_overlap():
    rng, overlap = np.random.default_rng(0), 21
    sums = rng.normal(size=(200, 500 + overlap)).cumsum(1)
    moves = (sums[:, overlap:] - sums[:, :-overlap]) / np.sqrt(overlap)

    def rejections(overlap):
        passes = (np.abs(moves) > stats.norm.isf(0.05)) * 1.0
        by_loss = [diebold_mariano(each, overlap)[1] for each in moves]
        by_passes = [coverage_test(each, np.ones(500), 0.1, overlap) for each in passes]
        return np.mean(np.less([by_loss, by_passes], 0.05), axis=1)

    assert (rejections(0) > 0.3).all()
    assert (rejections(overlap) < 0.09).all()


HARD_BOOKS = {
    "never closed": {"hours": ["00:00-24:00"], "days": "all", "bar": "1h", "timezone": "UTC"},
    "a night session": {"hours": ["21:00-23:00", "09:00-11:00"], "night": "last_session"},
    "one instrument on a half day": {"instruments": ["A"], "special_hours": {DAY: ["09:00-11:00"]}},
    "a new instrument": {"instruments": ["A", "NEW"], "primary_model": "liouville"},
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("keys", HARD_BOOKS.values(), ids=HARD_BOOKS)
def test_a_hard_book_with_the_least_history_gets_sane_figures(keys):
    book = small_book(horizons=["open", "1d", "21d"], **keys)
    bars = given(bars_of(book, DAY - timedelta(32), DAY))
    bars = bars.filter((pl.col("symbol") != "NEW") | (pl.col("bar_end").dt.date() == DAY))
    made = rvcast.fit(bars, book, as_of=DAY).forecast(bars, at=f"{DAY} 10:00")
    rows = made.table.filter(pl.col("horizon").is_in(["1d", "21d"]))
    assert rows.select(
        (pl.col("mean") * horizons_per_year()).sqrt().is_between(0.05, 0.45).all()
    ).item()
    assert (np.diff(made.risk(dict.fromkeys(book.instruments, 1e6))["q01"]) <= 0.01).all()
    assert made.law("open").sample(5, 1).shape == (5, len(book.instruments))
    if book.days == "all":
        assert means(made)["open"] == pytest.approx(means(made)["rest"], rel=1e-3)
