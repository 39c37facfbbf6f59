from datetime import date

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from rvcast.pipeline.common.errors import NotEnoughHistory, UsageError
from rvcast.pipeline.steps.backtest import Schedule, backtest
from rvcast.pipeline.steps.checkpoint import issue
from tests.support import EU, FIRST_DAY, LAST_DAY, at, in_process, query, simulated_workspace

COMPARED = (
    "SELECT * EXCLUDE (actual, annualised_vol_actual, issued_at, fit_id, origin) "
    "FROM {} WHERE checkpoint = ? ORDER BY ALL"
)


def with_faults(bars):
    """On the last day, DAX has no bars from 10:35 to 11:00, and FTSE a bad tick at 13:00."""
    time, name = pl.col("ts").dt.epoch("s"), pl.col("instrument")
    start, end, tick = (at(f"{LAST_DAY} {t}").timestamp() for t in ("10:35", "11:00", "13:00"))
    wrong = pl.when((name == "FTSE") & (time == tick)).then(100).otherwise(1)
    return bars.filter(~((name == "DAX") & time.is_between(start, end))).with_columns(
        pl.col("high", "close") * wrong
    )


@pytest.fixture(scope="module")
def backtested(tmp_path_factory):
    folder = tmp_path_factory.mktemp("backtested")
    workspace = simulated_workspace(
        events_in(folder), EU + 'events = "events.csv"\n', edit=with_faults
    )
    backtest(workspace, "eu", Schedule("30m", refit_every=1, warm_up=62))
    return workspace


def events_in(folder):
    folder.mkdir(exist_ok=True)
    days = np.arange(FIRST_DAY, date(2025, 6, 1), 5, dtype="datetime64[D]")
    (folder / "events.csv").write_text(
        "time,name\n" + "".join(f"{day} 14:00,rates\n" for day in days)
    )
    return folder


@pytest.mark.parametrize(
    ("time", "stale"),
    [
        ("04-08 09:00", 0),
        ("04-09 16:30", 0),
        ("04-11 11:00", 16),
        ("04-11 13:00", 16),
        ("04-11 13:30", 0),
    ],
)
def test_a_backtest_equals_the_live_forecast_on_a_store_that_ends_there(
    backtested, tmp_path, time, stale
):
    checkpoint = at(f"2025-{time}")
    live = simulated_workspace(
        events_in(tmp_path),
        EU + 'events = "events.csv"\n',
        edit=lambda bars: with_faults(bars).filter(
            pl.col("ts").dt.epoch("s") <= checkpoint.timestamp()
        ),
    )
    issue(live, "eu", checkpoint)
    issued = query(live, COMPARED.format("forecasts"), [checkpoint])
    assert (len(issued), len(issued.filter(status="stale"))) == (24, stale)
    replayed = query(backtested, COMPARED.format("backtest_forecasts"), [checkpoint])
    assert_frame_equal(replayed, issued, rel_tol=1e-8, abs_tol=0)


def test_every_model_is_scored_on_the_same_cases(backtested):
    counts = query(backtested, "SELECT model, sum(forecasts)::INT FROM scores GROUP BY model")
    unknown = 6  # The horizons that end on a fault.
    assert dict(counts.rows()) == dict.fromkeys(
        ("adaptive", "liouville", "har", "har_accrued", "garch"), 8 * 16 * 3 * 3 - unknown
    )


def test_stored_scores_agree_with_the_stored_forecasts(backtested):
    [(direct,)] = query(
        backtested,
        "SELECT avg(actual / mean - ln(actual / mean) - 1) FROM backtest_forecasts "
        "WHERE model = 'adaptive' AND horizon = 'rest'",
    ).rows()
    scored = "SELECT weighted_avg(qlike, forecasts) FROM scores "
    scored += "WHERE model = 'adaptive' AND horizon = 'rest'"
    assert query(backtested, scored).item() == pytest.approx(direct)


def test_the_baselines_stored_forecasts_give_their_scores(backtested):
    chosen = "WHERE horizon = '30m' AND model SIMILAR TO 'har.*|garch' GROUP BY 1 ORDER BY 1"
    direct = "SELECT model, avg(actual / mean - ln(actual / mean) - 1) AS loss "
    direct += "FROM baseline_forecasts"
    scored = "SELECT model, weighted_avg(qlike, forecasts) AS loss FROM scores"
    direct, scored = (query(backtested, f"{text} {chosen}") for text in (direct, scored))
    assert len(direct) == 3
    assert_frame_equal(direct, scored)
    rows = query(backtested, "FROM baseline_forecasts ORDER BY checkpoint, model, instrument")
    day, rest = rows.filter(horizon="day"), rows.filter(horizon="rest")
    np.testing.assert_allclose(day["q95"], rest["accrued"] + rest["estimated"] + rest["q95"])


def test_every_known_outcome_is_scored_and_the_others_are_named(tmp_path):
    """One session is wild and has a long gap, one is a half day, and one has no bars."""

    def spoil(bars):
        local = pl.col("ts").dt.convert_time_zone("Europe/Berlin")
        day, hour = local.dt.date(), local.dt.hour()
        wild = day == date(2024, 12, 17)
        lost = (day == date(2024, 12, 19)) | (wild & hour.is_between(11, 12))
        jolt = pl.when(wild & (hour == 15)).then(1.03).otherwise(1)
        return bars.filter(~lost).with_columns(pl.col("open", "high", "low", "close") * jolt)

    config, days = EU + 'calendars = ["XLON"]', (date(2024, 10, 1), date(2024, 12, 30))
    workspace = simulated_workspace(tmp_path, config, *days, edit=spoil)
    printed = in_process("backtest", "--every", "1h", "--warm-up", "52", "-w", tmp_path).stdout
    known = "SELECT session_date, count(actual) FROM backtest_forecasts "
    known += "WHERE model = 'adaptive' AND horizon <> 'day' GROUP BY 1"
    known = dict(query(workspace, known).rows())
    assert known[date(2024, 12, 17)] > 0 and known[date(2024, 12, 24)] > 0
    for model in ("adaptive", "garch"):
        scored = "SELECT session_date, sum(forecasts)::INT FROM scores WHERE model = ? GROUP BY 1"
        assert dict(query(workspace, scored, [model]).rows()) == known

    left_out = query(workspace, "FROM backtest_left_out WHERE instrument = 'DAX' ORDER BY ALL")
    assert left_out.select("session_date", "reason", "rv_rank").rows() == [
        (date(2024, 12, 17), "incomplete: has gaps", 1),
        (date(2024, 12, 19), "no bars", None),
    ]
    assert 3 * (left_out["forecasts"] - left_out["unscored"])[0] == known[date(2024, 12, 17)]
    assert "(1 in part) and 1 left out" in printed and "every model: 2024-12-17" in " ".join(
        printed.split()
    )


def test_a_new_backtest_replaces_the_last(workspace):
    for warm_up in (60, 68):
        backtest(workspace, "eu", Schedule("4h", warm_up=warm_up))
    for view in ("backtest_forecasts", "baseline_forecasts", "scores"):
        assert query(workspace, f"SELECT count(DISTINCT session_date) FROM {view}").item() == 2


@pytest.mark.parametrize(
    ("schedule", "error", "said"),
    [
        (Schedule(), NotEnoughHistory, "has 70 informative sessions, and the warm-up takes 250"),
        (Schedule(every="7m"), UsageError, "multiple"),
        (Schedule(refit_every=0), UsageError, "at least 1"),
        (Schedule(warm_up=10), UsageError, "at least 20"),
    ],
)
def test_an_impossible_schedule_says_why(workspace, schedule, error, said):
    with pytest.raises(error, match=said):
        backtest(workspace, "eu", schedule)


def alternating(bars):
    close = 5000 + pl.when(pl.col("instrument") == "DAX").then(3).otherwise(1) * (
        pl.int_range(pl.len()) % 2
    )
    return bars.with_columns(**dict.fromkeys(("open", "high", "low", "close"), close), volume=1)


def coarse(bars):
    return bars.with_columns((pl.col("open", "high", "low", "close") / 5).round() * 5)


def dax_starts_late(bars):
    return bars.filter((pl.col("instrument") == "FTSE") | (pl.col("ts").dt.ordinal_day() > 35))


@pytest.mark.parametrize("edit", [alternating, coarse, dax_starts_late])
def test_awkward_prices_still_give_finite_forecasts(tmp_path, edit):
    workspace = simulated_workspace(tmp_path, edit=edit)
    backtest(workspace, "eu", Schedule("2h", refit_every=20, warm_up=40))
    rows = query(workspace, "FROM backtest_forecasts")
    assert len(rows) > 500 and rows["sd"].is_finite().all()
    assert (rows["q01"] >= 0).all() and (rows["q99"] > 0).all()
    assert len(issue(workspace, "eu", at(f"{LAST_DAY} 16:55")).rows) == 24
