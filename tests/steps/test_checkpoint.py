from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from rvcast.pipeline.common.errors import NotEnoughHistory, RvcastError
from rvcast.pipeline.models.liouville import daily
from rvcast.pipeline.models.outputs.forecast_rows import QUANTILES
from rvcast.pipeline.reporting.readout import readout
from rvcast.pipeline.sources.simulated import simulate
from rvcast.pipeline.steps.checkpoint import issue
from rvcast.pipeline.steps.fit import fit_book
from rvcast.pipeline.steps.ingest.load import ingest_bars
from rvcast.pipeline.steps.settle import settle
from rvcast.pipeline.store.prices.recency import outdated_series
from rvcast.pipeline.store.writing.transaction import transaction
from tests.support import EU, FIRST_DAY, LAST_DAY, at, empty_workspace, query, simulated_workspace

NOON = at(f"{LAST_DAY} 12:00")
PRICES = pl.col("open", "high", "low", "close")
FIGURES = ["accrued", "mean", "sd", *QUANTILES]


def after(time):
    return pl.col("ts").dt.epoch("s") > time.timestamp()


def figures(workspace, time=NOON):
    return issue(workspace, "eu", time).rows.select(
        "model", "instrument", "horizon", "status", *FIGURES
    )


def assert_same(ours, theirs, tolerance):
    assert_frame_equal(ours, theirs, rel_tol=tolerance, abs_tol=0, check_column_order=False)


@pytest.mark.parametrize("time", ["09:00", "09:05", "12:00", "16:55"])
def test_every_horizon_is_issued_in_order_from_the_open_to_the_last_bar(workspace, time):
    issue(workspace, "eu", at(f"{LAST_DAY} {time}"))
    rows = query(workspace, "FROM forecasts ORDER BY model, instrument")
    assert len(rows) == 2 * 3 * 4 and set(rows["status"]) == {"ok"}
    assert (np.diff(rows.select(QUANTILES).to_numpy()) > 0).all()
    by = {horizon: rows.filter(horizon=horizon) for horizon in ("30m", "60m", "rest", "day")}
    for column in ("mean", "q05", "actual"):
        np.testing.assert_allclose(by["day"][column], by["rest"][column] + by["rest"]["accrued"])
    assert (by["30m"]["mean"] <= by["60m"]["mean"]).all()
    assert (by["60m"]["mean"] <= by["rest"]["mean"]).all()
    rv = query(workspace, "FROM daily_rv WHERE session_date = ? ORDER BY instrument", [LAST_DAY])[
        "rv"
    ]
    np.testing.assert_allclose(by["day"]["actual"], np.tile(rv, 2))
    assert set(rows["fit_id"]) == set(query(workspace, "FROM fits")["fit_id"])


@pytest.mark.parametrize("time", [NOON, at(f"{LAST_DAY} 09:00"), at("2025-04-03 15:20")])
def test_no_bar_after_a_checkpoint_bears_on_it(workspace, tmp_path, time):
    def scrambled(bars):
        noise = pl.Series(np.exp(np.random.default_rng(0).normal(0, 0.05, len(bars))))
        factor = pl.when(after(time)).then(noise).otherwise(1)
        return bars.with_columns(PRICES * factor, pl.col("volume") * factor)

    for number, edit in enumerate([scrambled, lambda bars: bars.filter(~after(time))]):
        other = simulated_workspace(tmp_path / str(number), edit=edit)
        assert_same(figures(other, time), figures(workspace, time), 1e-12)


def test_the_unit_of_price_changes_nothing(workspace, tmp_path):
    other = simulated_workspace(
        tmp_path / "cents", edit=lambda bars: bars.with_columns(PRICES * 100)
    )
    assert_same(figures(other), figures(workspace), 1e-7)


def test_an_issued_forecast_is_a_record(workspace):
    first = issue(workspace, "eu", NOON)
    bars = simulate(workspace.book("eu"), FIRST_DAY, LAST_DAY)
    ingest_bars(
        workspace, bars.with_columns(PRICES * (1 + 0.001 * (pl.int_range(pl.len()) % 2))), "revised"
    )
    again = issue(workspace, "eu", NOON)
    assert (first.outcome, again.outcome) == ("stored", "already issued")
    assert_same(query(workspace, "FROM forecasts").select(FIGURES), first.rows.select(FIGURES), 0)
    assert again.rows["actual"].sum() > first.rows["actual"].sum()
    preview = issue(workspace, "eu", NOON, preview=True).rows
    assert (
        preview["mean"].sum() > first.rows["mean"].sum()
        and preview["fit_id"][0] != first.rows["fit_id"][0]
    )
    assert len(query(workspace, "FROM forecasts")) == 24


def test_a_missing_bar_is_forecast_and_not_read_as_zero_variance(workspace, tmp_path):
    lagging = (pl.col("instrument") == "DAX") & after(NOON - timedelta(hours=1))
    other = simulated_workspace(tmp_path / "lag", edit=lambda bars: bars.filter(~lagging))
    stale, fresh = figures(other), figures(workspace)
    assert dict(stale.select("instrument", "status").rows()) == {
        "FTSE": "ok",
        "DAX": "stale",
        "pair": "stale",
    }
    half_hour = {"instrument": "DAX", "horizon": "30m"}
    assert (stale.filter(**half_hour)["mean"] > 2 * fresh.filter(**half_hour)["mean"]).all()
    earlier = figures(workspace, NOON - timedelta(hours=1))
    assert stale.filter(**half_hour)["accrued"][0] == earlier.filter(**half_hour)["accrued"][0]


def test_outcomes_fill_in_as_they_become_known_and_are_scored_at_the_close(tmp_path):
    workspace = simulated_workspace(tmp_path, edit=lambda bars: bars.filter(~after(NOON)))
    issue(workspace, "eu", NOON, origin="scheduled")
    bars = simulate(workspace.book("eu"), FIRST_DAY, LAST_DAY).filter(after(NOON))
    known = []
    for minutes in (25, 30, 60, 300):
        ingest_bars(workspace, bars, "feed", now=NOON + timedelta(minutes=minutes))
        known.append(set(query(workspace, "FROM forecasts WHERE actual IS NOT NULL")["horizon"]))
    assert known == [set(), {"30m"}, {"30m", "60m"}, {"30m", "60m", "rest", "day"}]
    path = query(workspace, "FROM rv_path WHERE instrument = 'DAX' AND ts > ? ORDER BY ts", [NOON])
    actual = query(workspace, "FROM forecasts WHERE instrument = 'DAX' AND horizon = '30m'")[
        "actual"
    ]
    np.testing.assert_allclose(actual, (path["log_return"][:6] ** 2).sum())
    for _ in range(2):
        settle(workspace, "eu", LAST_DAY)
    scores = query(workspace, "FROM scores WHERE source = 'live'")
    assert len(scores) == 18 and set(scores["time_of_day"]) == {"middle"}


def test_pair_correlations_match_the_stored_law(workspace):
    from rvcast import load_forecast

    issue(workspace, "eu", NOON)
    pairs = query(workspace, "FROM forecast_pairs")
    assert len(pairs) == 8
    for row in pairs.iter_rows(named=True):
        law = load_forecast(workspace.root, "eu", NOON, model=row["model"], horizon=row["horizon"])
        assert row["covariance"] == pytest.approx(law.cov()[0, 1], rel=1e-6, abs=0)
        draws = law.sample(100_000, np.random.default_rng(0))
        assert row["correlation"] == pytest.approx(np.corrcoef(draws.T)[0, 1], abs=0.03)


def test_a_spread_is_the_variance_of_the_combined_returns(workspace):
    path = query(workspace, "FROM rv_path WHERE session_date = ? ORDER BY ts", [LAST_DAY])
    ftse, dax = (path.filter(instrument=name)["log_return"][:36] for name in ("FTSE", "DAX"))
    accrued = figures(workspace).filter(instrument="pair")["accrued"]
    np.testing.assert_allclose(accrued, ((ftse - dax) ** 2).sum())


def test_a_half_day_is_forecast_to_its_real_close(tmp_path):
    config = EU + 'calendars = ["XLON"]\n'
    workspace = simulated_workspace(tmp_path, config, date(2024, 10, 1), date(2024, 12, 24))
    rows = issue(workspace, "eu", at("2024-12-24 12:00")).rows
    assert set(rows["horizon_end"]) == {at("2024-12-24 12:30")} and rows["actual"].null_count() == 0
    np.testing.assert_allclose(
        rows.filter(horizon="rest")["q95"], rows.filter(horizon="30m")["q95"]
    )
    with pytest.raises(
        RvcastError, match=r"closed at 2024-12-24 13:00.*next opens at 2024-12-27 09:00"
    ):
        issue(workspace, "eu", at("2024-12-24 13:00"))


@pytest.mark.parametrize("count", [1, 100])
def test_a_book_of_any_size_is_forecast_though_a_few_instruments_are_often_absent(tmp_path, count):
    names = [f"I{number}" for number in range(count)]
    config = (
        f'[books.eu]\ninstruments = {names}\ntimezone = "Europe/London"\nhours = ["11:00-13:00"]\n'
    )
    day = pl.col("ts").dt.ordinal_day()
    absent = (pl.col("instrument") == "I" + day.cast(pl.String)) & (day < 100)
    workspace = simulated_workspace(tmp_path, config, edit=lambda bars: bars.filter(~absent))
    rows = issue(workspace, "eu", NOON).rows.filter(model="adaptive", horizon="rest")
    assert rows["instrument"].to_list() == names
    assert 1 / 3 < (rows["actual"] / rows["mean"]).median() < 3


def test_too_little_history_is_counted(workspace, tmp_path):
    with pytest.raises(
        NotEnoughHistory, match=r"has 19 informative sessions before 2025-01-31.*needs 20"
    ):
        issue(workspace, "eu", at("2025-01-31 12:00"))
    assert len(issue(workspace, "eu", at("2025-02-03 12:00")).rows) == 24
    with pytest.raises(NotEnoughHistory, match=r"has 0 informative sessions.*FTSE, DAX"):
        issue(empty_workspace(tmp_path / "empty"), "eu", NOON)


def test_after_a_failed_refit_the_last_good_parameters_serve(workspace, monkeypatch):
    good = fit_book(workspace, "eu", LAST_DAY - timedelta(days=1))

    def singular(*arguments):
        raise np.linalg.LinAlgError("Singular matrix")

    with monkeypatch.context() as patch:
        patch.setattr(daily, "fit_daily", singular)
        fit_id = issue(workspace, "eu", NOON).rows["fit_id"][0]
    carried = query(workspace, "FROM fits WHERE fit_id = ?", [fit_id]).row(0, named=True)
    assert carried["carried_from"] == good["fit_id"] and "Singular" in carried["error"]
    assert carried["sigma"] == good["sigma"] and carried["mu"] != good["mu"]
    assert fit_book(workspace, "eu", LAST_DAY)["error"] is None


def test_an_old_fit_is_made_again_exactly_and_keeps_its_record(workspace):
    first = issue(workspace, "eu", NOON)
    record = query(workspace, "FROM fits")
    for days in range(1, 8):
        fit_book(workspace, "eu", LAST_DAY - timedelta(days=days))
    with transaction(workspace) as store:
        assert (
            first.rows["fit_id"][0] not in store.frame("SELECT fit_id FROM forecasters")["fit_id"]
        )
    again = issue(workspace, "eu", NOON, preview=True)
    assert_same(again.rows.drop("issued_at"), first.rows.drop("issued_at"), 1e-12)
    assert query(workspace, "FROM fits WHERE session_date = ?", [LAST_DAY]).equals(record)


def test_one_instruments_outage_does_not_hide_the_others_recent_sessions(workspace, tmp_path):
    def wild_without_dax(bars):
        recent, name = after(at("2025-03-31 00:00")), pl.col("instrument")
        wilder = pl.when(recent).then((PRICES / 5000) ** 3 * 5000).otherwise(PRICES)
        return bars.with_columns(wilder.name.keep()).filter(~(recent & (name == "DAX")))

    other, opening = (
        simulated_workspace(tmp_path / "outage", edit=wild_without_dax),
        at(f"{LAST_DAY} 09:00"),
    )
    wild, usual = (
        figures(w, opening).filter(instrument="FTSE", model="adaptive") for w in (other, workspace)
    )
    assert (wild["mean"] > 2.5 * usual["mean"]).all()
    assert outdated_series(other, "eu", LAST_DAY) == dict.fromkeys(
        ["DAX", "pair"], date(2025, 3, 28)
    )
    assert outdated_series(workspace, "eu", LAST_DAY) == {}


@pytest.mark.parametrize("change", [EU + 'bar = "15m"\n', EU.replace("DAX = -1.0", "DAX = 2.0")])
def test_a_changed_book_leaves_issued_forecasts_as_they_were(workspace, change):
    before = readout(issue(workspace, "eu", NOON).rows, workspace.book("eu"))
    latest = query(workspace, "FROM latest_forecasts ORDER BY ALL")
    changed = empty_workspace(workspace.root, change)
    assert readout(issue(changed, "eu", NOON).rows, changed.book("eu")) == before
    assert query(changed, "FROM latest_forecasts ORDER BY ALL").equals(latest)


def test_a_spread_whose_legs_cancel_is_named(tmp_path):
    def twins(bars):
        ftse = bars.filter(instrument="FTSE")
        return pl.concat([ftse, ftse.with_columns(instrument=pl.lit("DAX"))])

    with pytest.raises(NotEnoughHistory, match=r"0 informative sessions for pair.*legs cancel"):
        issue(simulated_workspace(tmp_path, edit=twins), "eu", NOON)
