"""Waiting, catching up, health and the log of runs, on a replayed clock."""

import logging
import shutil
import threading
import time
from datetime import UTC, date, timedelta

import numpy as np
import polars as pl
import pytest
import typer
from typer.testing import CliRunner

from rvcast.cli.status import status as status_command
from rvcast.pipeline import health
from rvcast.pipeline.common.errors import ConfigError, UsageError
from rvcast.pipeline.market import clock
from rvcast.pipeline.models.book import Learner
from rvcast.pipeline.serving.catch_up import books_behind
from rvcast.pipeline.serving.runs import RunRow, record_runs
from rvcast.pipeline.serving.timetable import bar_needed
from rvcast.pipeline.sources.simulated import simulate
from rvcast.pipeline.steps.fit import fit_book
from rvcast.pipeline.steps.ingest.load import ingest_bars
from rvcast.pipeline.steps.replay import set_replay_clock, workspace_now
from rvcast.pipeline.store.results.scores import replace_live_scores
from rvcast.pipeline.store.writing.transaction import transaction
from rvcast.pipeline.workspace.folder import Workspace
from tests.support import EU, at, empty_workspace, make_book, query
from tests.without_prefect import run_flow, wait_for_bars

FIRST_DAY, DAY = date(2025, 3, 3), date(2025, 4, 14)
HOURLY = EU.partition("spreads")[0] + 'checkpoint_every = "1h"\n'


def today(text):
    return at(f"{DAY} {text}").astimezone(UTC)


class Desk:
    """The shared workspace on the day after its history, with hourly checkpoints."""

    def __init__(self, root, bars):
        self._root = root
        self.configure()
        self.bars = bars.filter(pl.col("ts") > today("00:00"))

    def configure(self, wait=0, keys=""):
        text = f"{HOURLY}{keys}\n[serve]\nwait_seconds = {wait}\n"
        (self._root / "rvcast.toml").write_text(text)
        self.workspace = Workspace.open(self._root)

    def move_to(self, now, bars=True, only=("FTSE", "DAX")):
        now = today(now) if isinstance(now, str) else now.astimezone(UTC)
        set_replay_clock(self.workspace, now)
        if bars:
            given = self.bars.filter(pl.col("ts") <= now, pl.col("instrument").is_in(only))
            ingest_bars(self.workspace, given, "simulated", now)

    def checkpoint(self, text, **given):
        self.move_to(text, **given)
        run_flow("checkpoint", self.workspace)

    def catch_up(self):
        run_flow("catch-up", self.workspace)

    def record(self):
        sql = "SELECT hour(checkpoint) + 1, max(status) FROM forecasts GROUP BY ALL"
        return dict(query(self.workspace, sql).rows())

    def problems(self):
        return {problem.kind: problem.message for problem in health.check(self.workspace)}

    def ran(self, name, flow, book, error=None, days_ago=0):
        when = workspace_now(self.workspace) - timedelta(days=days_ago, seconds=100 - int(name))
        record_runs(self.workspace, [RunRow(name, flow, book, None, when, when, error)])


@pytest.fixture(scope="module")
def _history(tmp_path_factory):
    workspace = empty_workspace(tmp_path_factory.mktemp("history"), HOURLY)
    bars = simulate(workspace.book("eu"), FIRST_DAY, DAY + timedelta(days=1))
    ingest_bars(workspace, bars.filter(pl.col("ts") < today("00:00")), "simulated")
    return workspace.root, bars


@pytest.fixture
def desk(_history, tmp_path):
    return Desk(shutil.copytree(_history[0], tmp_path / "desk"), _history[1])


@pytest.fixture
def log(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("rvcast"), "propagate", True)
    caplog.set_level(logging.INFO, "rvcast")
    return caplog


def status(workspace):
    (command := typer.Typer()).command()(status_command)
    return CliRunner().invoke(command, ["--workspace", str(workspace.root)])


def wait(desk, text):
    started = time.monotonic()
    wait_for_bars(desk.workspace, eu=today(text))
    return time.monotonic() - started


def test_the_wait_ends_when_the_last_instruments_bar_comes(desk):
    desk.configure(wait=600)
    desk.move_to("10:00", only=["FTSE"])
    desk.workspace.inbox.mkdir()
    text = "symbol,bar_end,close\nDAX,2025-04-14T09:00Z,5000\n"
    threading.Timer(1, (desk.workspace.inbox / "dax.csv").write_text, [text]).start()
    assert 0.9 < wait(desk, "10:00") < 300


def test_a_checkpoint_without_its_bar_is_stale_and_covers_the_time_since_the_last(desk):
    desk.configure(wait=0.5)
    desk.move_to("09:55")
    desk.move_to("10:00", bars=False)
    assert wait(desk, "10:00") >= 0.5
    run_flow("checkpoint", desk.workspace)
    rows = query(desk.workspace, "SELECT DISTINCT status, seen_steps FROM forecasts").rows()
    assert rows == [("stale", 11)]

    desk.checkpoint("10:00")
    assert desk.record() == {10: "stale"}


def test_the_log_names_the_instrument_that_was_stale(desk, log):
    desk.move_to("09:55")
    desk.checkpoint("10:00", only=["FTSE"])
    [warning] = [record.message for record in log.records if record.levelno == logging.WARNING]
    assert "DAX" in warning
    assert "FTSE" not in warning


@pytest.mark.parametrize(
    ("now", "asked_for", "stored"),
    [
        ("10:00", None, ("10:00", "scheduled", "ok")),
        ("10:20", None, ("10:20", "manual", "ok")),
        ("10:22", None, ("10:20", "manual", "late")),
        ("10:22", "10:00", ("10:00", "scheduled", "late")),
        ("10:22", "10:05", ("10:05", "manual", "late")),
    ],
)
def test_its_time_decides_a_forecasts_origin_and_lateness_whoever_ran_it(
    desk, now, asked_for, stored
):
    desk.move_to(now)
    run_flow("checkpoint", desk.workspace, at=asked_for and f"{DAY} {asked_for}")
    rows = query(desk.workspace, "SELECT DISTINCT checkpoint, origin, status FROM forecasts")
    assert rows.rows() == [(today(stored[0]), *stored[1:])]
    assert query(desk.workspace, "SELECT scheduled_for FROM runs").item() == today(stored[0])


def test_a_run_for_a_time_that_has_not_come_is_refused(desk):
    desk.move_to("10:00")
    with pytest.raises(UsageError, match="has not come"):
        run_flow("checkpoint", desk.workspace, at=f"{DAY} 11:00")
    assert desk.record() == {}


def test_runs_by_hand_do_not_fill_in_the_record_before_it_began(desk):
    desk.move_to("12:10")
    run_flow("prepare", desk.workspace)
    assert desk.record() == {}
    desk.catch_up()
    run_flow("checkpoint", desk.workspace, at=f"{DAY} 10:00")
    desk.catch_up()
    issued = query(desk.workspace, "SELECT DISTINCT checkpoint, origin FROM forecasts ORDER BY 1")
    assert issued.rows() == [(today("10:00"), "manual"), (today("12:00"), "scheduled")]


def test_a_paused_book_is_left_alone_and_healthy_and_catches_up_when_resumed(desk):
    desk.checkpoint("10:00")
    desk.configure(keys="paused = true")
    desk.checkpoint("11:00")
    desk.move_to("11:30")
    desk.catch_up()
    assert (desk.record(), desk.problems(), books_behind(desk.workspace)) == ({10: "ok"}, {}, [])
    assert [warning.kind for warning in health.warnings(desk.workspace)] == ["paused"]
    desk.configure()
    assert books_behind(desk.workspace) == ["eu"]
    desk.catch_up()
    assert desk.record() == {10: "ok", 11: "late"}


def test_a_mistyped_instrument_gets_no_forecast_and_the_feed_is_not_blamed(desk):
    desk.move_to("10:00")
    config = desk.workspace.root / "rvcast.toml"
    config.write_text(config.read_text().replace("DAX", "DXA"))
    desk.workspace = Workspace.open(desk.workspace.root)
    with pytest.raises(ConfigError, match='"DXA", of which no bar has ever been stored'):
        run_flow("checkpoint", desk.workspace)
    assert desk.record() == {}
    assert list(desk.problems()) == ["unknown_instrument"]


def test_after_a_break_or_a_night_the_bar_needed_is_the_one_before_it():
    book = make_book(hours=["09:00-11:30", "12:30-15:00"])
    assert bar_needed(book, today("12:30")) == today("11:30")
    assert bar_needed(book, today("09:00")) == at("2025-04-11 15:00")
    assert bar_needed(book, today("15:00")) is None


def test_a_first_start_issues_only_the_newest_checkpoint(desk):
    desk.move_to("12:10")
    desk.catch_up()
    assert desk.record() == {12: "late"}


def test_missed_checkpoints_are_issued_late_once_their_bars_have_come(desk):
    desk.checkpoint("10:00")
    desk.move_to("11:20")
    desk.move_to("13:10", bars=False)
    assert set(desk.problems()) == {"stale_feed", "missed_checkpoint"}
    desk.catch_up()
    assert desk.record() == {10: "ok", 11: "late"}
    assert books_behind(desk.workspace) == []

    desk.move_to("13:10")
    assert books_behind(desk.workspace) == ["eu"]
    desk.catch_up()
    assert desk.record() == {10: "ok", 11: "late", 12: "late", 13: "late"}
    assert desk.problems() == {}


def test_downtime_over_the_close_is_settled_and_the_next_open_prepared(desk):
    desk.checkpoint("15:00")
    desk.move_to(at("2025-04-15 08:45"))
    desk.catch_up()
    assert desk.record() == {15: "ok", 16: "late", 9: "ok"}
    assert query(desk.workspace, "SELECT DISTINCT session_date FROM scores").item() == DAY


def test_one_missing_bar_is_no_stale_feed_but_two_are(desk):
    desk.move_to("09:50")
    desk.checkpoint("10:00", only=["FTSE"])
    desk.move_to("10:01", bars=False)
    assert "DAX since 2025-04-14 09:50" in desk.problems()["stale_feed"]
    assert "FTSE" not in desk.problems()["stale_feed"]
    desk.move_to("09:55")
    desk.move_to("10:01", only=["FTSE"])
    assert desk.problems() == {}


def test_a_frozen_price_is_a_stale_feed(desk):
    frozen = pl.when(pl.col("ts") > today("10:00")).then(None)
    desk.bars = desk.bars.with_columns(frozen.otherwise("close").forward_fill().alias("close"))
    desk.bars = desk.bars.with_columns(open="close", high="close", low="close")
    desk.checkpoint("12:00")
    desk.move_to("12:01")
    assert set(desk.problems()) == {"stale_feed"}


def test_a_closed_market_is_healthy_and_status_says_when_it_is_not(desk):
    desk.checkpoint("16:00")
    desk.move_to(at("2025-04-15 03:00"))
    assert (well := status(desk.workspace)).exit_code == 0
    assert "eu: healthy" in well.stdout
    desk.move_to(at("2025-04-15 10:05"))
    assert (ill := status(desk.workspace)).exit_code == 1
    assert "No forecast for the checkpoint at 2025-04-15 10:00" in ill.stdout


def test_a_failed_run_stands_until_its_work_is_done(desk):
    desk.checkpoint("09:00")
    desk.ran("1", "settle", "eu", "The disk is full.")
    desk.ran("2", "checkpoint", "eu")
    assert "settle failed: The disk is full." in desk.problems()["failed_run"]
    desk.ran("3", "catch-up", "eu")
    assert "failed_run" not in desk.problems()


def test_runs_are_logged_once_and_pruned(desk):
    desk.move_to("09:00", bars=False)
    desk.ran("1", "settle", "eu", days_ago=20)
    desk.ran("2", "settle", "eu", "It ended.", days_ago=10)
    desk.ran("2", "settle", "eu", days_ago=10)
    assert query(desk.workspace, "SELECT run_id, state FROM runs").rows() == [("2", "completed")]


def test_a_failed_refit_is_reported_and_the_last_good_fit_serves(desk, monkeypatch):
    fit_book(desk.workspace, "eu", date(2025, 4, 11))

    def fail(*_):
        raise FloatingPointError("overflow")

    monkeypatch.setattr(Learner, "parameters", fail)
    desk.checkpoint("10:00")
    assert desk.record() == {10: "ok"}
    assert "overflow" in desk.problems()["old_fit"]


def test_a_fit_grows_old(desk):
    desk.checkpoint("09:00")
    desk.move_to(at("2025-04-18 18:00"), bars=False)
    assert "old_fit" not in desk.problems()
    desk.move_to(at("2025-04-21 18:00"), bars=False)
    assert "after 2025-04-11" in desk.problems()["old_fit"]


@pytest.mark.parametrize(
    ("inside", "drifting"),
    [([88, 93, 91] * 5, False), ([70, 75, 80] * 5, True), ([100] * 15, True), ([50] * 9, False),
     ([100] * 13 + [0] * 2, False)],
)  # fmt: skip
def test_coverage_drifts_when_sessions_keep_missing(desk, inside, drifting):
    desk.move_to("09:00", bars=False)
    levels = {f"below_q{level:02}": 0 for level in (1, 5, 10, 25, 50, 75, 90, 99)}
    usual = {"model": "adaptive", "instrument": "DAX", "horizon": "rest", "time_of_day": "late"}
    rows = [
        {"session_date": DAY - timedelta(days=n), "forecasts": 100, "below_q95": count}
        | usual
        | levels
        for n, count in enumerate(inside)
    ]
    with transaction(desk.workspace) as store:
        replace_live_scores(store, {"eu": (FIRST_DAY, DAY)}, {"eu": pl.DataFrame(rows)})
    assert ("coverage_drift" in desk.problems()) == drifting


def test_a_thin_market_may_be_silent_for_as_long_as_is_its_habit(_history, tmp_path):
    bars = _history[1]
    trades = np.random.default_rng(0).random(bars.height) < 0.5
    bars = bars.filter(pl.Series(trades) | (pl.col("instrument") == "FTSE"))
    bars = bars.remove(pl.col("ts") > today("09:45"), instrument="DAX")
    desk = Desk(empty_workspace(tmp_path, HOURLY).root, bars)
    ingest_bars(desk.workspace, bars.filter(pl.col("ts") < today("00:00")), "simulated")
    desk.move_to("10:01")
    assert "stale_feed" not in desk.problems()
    desk.move_to("12:01")
    assert "DAX since" in desk.problems()["stale_feed"]


def test_a_bad_positions_file_is_reported_and_stops_no_forecast(desk, log):
    desk.configure(keys='positions = "positions.csv"')
    (path := desk.workspace.root / "positions.csv").write_text("instrument,notional\nSMI,1e6\n")
    desk.checkpoint("10:00")
    assert desk.record() == {10: "ok"}
    assert "SMI" in log.text
    assert "SMI" in desk.problems()["bad_positions"]
    path.write_text("instrument,notional\nDAX,1e6\n")
    assert desk.problems() == {}


def test_calendars_that_run_out_are_warnings_for_a_desks_own_current_books(tmp_path, monkeypatch):
    # Exchanges and central banks publish their dates only a year or two ahead.
    now = at("2045-03-05 12:00")
    monkeypatch.setattr(clock, "now", lambda: now)
    config = HOURLY + 'calendars = ["XBOM"]\nbuiltin_events = ["fomc"]\n'
    own = empty_workspace(tmp_path / "own", config.replace("simulated = true", ""))
    assert [w.kind for w in health.warnings(own)] == ["calendar_ending", "events_ending"]
    assert not any(problem.warning for problem in health.check(own))
    monkeypatch.setattr(health, "check", lambda _: [])
    assert (shown := status(own)).exit_code == 0
    assert "warning, calendar ending: The calendar XBOM ended" in shown.stdout
    assert "fomc on 20" in shown.stdout

    assert health.warnings(empty_workspace(tmp_path / "simulated", config)) == []
    ingest_bars(own, simulate(own.book("eu"), FIRST_DAY, FIRST_DAY), "old prices")
    assert health.warnings(own) == []
    assert health.warnings(own, at("2025-03-04 12:00")) == []


def test_friday_night_is_caught_up_as_mondays_and_the_weekend_is_healthy(tmp_path):
    config = """
        simulated = true
        [books.eu]
        instruments = ["FTSE", "DAX"]
        timezone = "Asia/Shanghai"
        hours = ["21:00-23:00", "09:00-11:00"]
        calendars = ["XSHG"]
        checkpoint_every = "1h"
    """
    workspace, zone = empty_workspace(tmp_path, config), "Asia/Shanghai"
    bars = simulate(workspace.book("eu"), FIRST_DAY, DAY)
    for time_of_run in ("2025-04-11 10:01", "2025-04-12 12:00"):
        set_replay_clock(workspace, now := at(time_of_run, zone).astimezone(UTC))
        ingest_bars(workspace, bars.filter(pl.col("ts") <= now), "simulated", now)
        run_flow("catch-up", workspace)
    issued = query(
        workspace, "SELECT DISTINCT checkpoint FROM forecasts WHERE session_date = ?", [DAY]
    )
    assert sorted(issued["checkpoint"]) == [
        at(f"2025-04-11 {hour}:00", zone) for hour in (21, 22, 23)
    ]
    assert query(workspace, "SELECT max(session_date) FROM scores").item() == date(2025, 4, 11)
    assert health.check(workspace) == []
    monday = health.check(workspace, at("2025-04-14 10:05", zone))
    assert {problem.kind for problem in monday} == {"stale_feed", "missed_checkpoint"}
