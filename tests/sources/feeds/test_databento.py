"""Databento's feed and `rvcast fetch`, through the real client, against stand-ins on loopback."""

import re
from datetime import timedelta
from pathlib import Path

import pytest

from rvcast.pipeline.sources.feeds import databento, databento_live
from rvcast.pipeline.steps.fetch import backfill, feeds
from tests.sources.feeds.databento_server import CUT, CUT_QUIETLY, KEY, MINUTE, databento_servers
from tests.sources.feeds.market import BOOK, DAY, NOON, STEP, newest, pull_history
from tests.support import empty_workspace, in_process, query
from tests.without_prefect import run_flow

pytest.importorskip("databento")

SHIPPED = Path(__file__).parents[3] / "data" / "databento.toml"
FEED = """
[feeds.databento]
backfill_days = 3
instruments.ES = { dataset = "GLBX.MDP3", symbol = "ES" }
"""
RANGE, A_MINUTE, HISTORY_ENDS = "timeseries.get_range", timedelta(minutes=1), NOON.replace(hour=4)


@pytest.fixture
def vendor(tmp_path, tmp_path_factory, monkeypatch):
    monkeypatch.setattr(backfill, "PAUSES", (0, 0))
    monkeypatch.setattr(databento.DatabentoHistory, "piece", 2 * DAY)
    with databento_servers(tmp_path_factory.mktemp("vendor"), days=45) as servers:
        for name, value in servers.environment.items():
            monkeypatch.setenv(name, value)
        servers.desk = lambda config: empty_workspace(tmp_path, servers.pointed_here(config))
        servers.workspace = servers.desk(BOOK + FEED)
        servers.fetch = lambda *options: in_process("fetch", *options, cwd=tmp_path)
        yield servers
        feeds.close_feeds()


def is_whole(workspace, first, last):
    """Tell whether the store has just one bar for each minute from `first` to `last`."""
    found = query(workspace, "SELECT min(ts), max(ts), count(*) FROM raw_bars").row(0)
    return found == (first + A_MINUTE, last, (last - first) // A_MINUTE)


def test_the_shipped_configuration_fetches_forecasts_and_goes_on_live(vendor, monkeypatch):
    monkeypatch.setattr(databento.DatabentoHistory, "piece", 60 * DAY)
    workspace = vendor.desk(SHIPPED.read_text())
    fetched = vendor.fetch("--max-cost", 20)
    assert fetched.returncode == 0, fetched.stderr
    assert vendor.live.asked == []
    forecast = in_process("forecast", cwd=workspace.root)
    assert (forecast.returncode, "FTSE" in forecast.stdout) == (0, True), forecast.stderr
    # The roll's 2% would be nine times a day's variance, and a block trade far more.
    days = query(workspace, "FROM daily_rv WHERE usable AND NOT is_spread")
    assert days["rv"].max() < 2 * 480 * 3e-4**2
    assert set(days.filter(instrument="FTSE")["contract"]) == {"Z FMH0025!", "Z FMM0025!"}

    always = re.sub(
        r"calendars = .*", 'days = "all"', SHIPPED.read_text()
    )  # Today may be a Sunday.
    run_flow("checkpoint", workspace := vendor.desk(always), due=NOON, book="eu")
    issued = query(workspace, "SELECT status FROM forecasts WHERE checkpoint = ?", [NOON])
    assert set(issued["status"]) == {"ok"}


def test_the_price_is_shown_and_nothing_is_bought_above_the_limit(vendor):
    for limit in ((), ("--max-cost", 0.38)):
        refused = vendor.fetch(*limit)
        assert (refused.returncode, vendor.history.bought()) == (1, [])
        assert "$0.40" in refused.stdout
        assert "`rvcast fetch --max-cost 0.40`" in refused.stderr
    assert "Spent $0.40." in vendor.fetch("--max-cost", "0.40").stdout
    assert is_whole(vendor.workspace, NOON - 3 * DAY, HISTORY_ENDS)
    charged = vendor.history.charged
    assert "up to date" in vendor.fetch().stdout
    assert vendor.history.charged == charged <= 0.40


def test_the_limit_is_for_all_instruments_together(vendor):
    vendor.desk(BOOK + FEED + 'instruments.NQ = { dataset = "GLBX.MDP3", symbol = "NQ" }')
    assert "costs $0.79" in vendor.fetch("--max-cost", 0.5).stderr
    assert vendor.history.bought() == []


def test_an_earlier_date_buys_only_what_is_new(vendor):
    vendor.fetch("--max-cost", 1)
    first = (NOON - 4 * DAY).replace(hour=0)
    assert vendor.fetch("--max-cost", 0.23, "--since", first.date()).returncode == 0
    assert is_whole(vendor.workspace, first, HISTORY_ENDS)


@pytest.mark.parametrize(
    "fault",
    [CUT, CUT_QUIETLY, (503, "Down", {}), (429, "Slow down", {"Retry-After": "7"})],
    ids=str,
)
def test_a_passing_fault_is_waited_out(vendor, monkeypatch, fault):
    pauses = []
    monkeypatch.setattr(backfill, "sleep", pauses.append)
    vendor.history.faults[RANGE] = [fault]
    assert vendor.fetch("--max-cost", 1).returncode == 0
    assert is_whole(vendor.workspace, NOON - 3 * DAY, HISTORY_ENDS)
    assert pauses == [7 if fault[0] == 429 else 0]


def test_a_cut_download_counts_as_spent_and_the_next_run_resumes(vendor):
    vendor.history.faults[RANGE] = [None, CUT]
    stopped = vendor.fetch("--max-cost", 0.45)
    assert "goes on from there" in stopped.stderr
    assert vendor.history.charged <= 0.45
    vendor.history.asked.clear()
    assert vendor.fetch("--max-cost", 0.10).returncode == 0
    assert len(vendor.history.bought()) == 1
    assert is_whole(vendor.workspace, NOON - 3 * DAY, HISTORY_ENDS)


def test_unattended_runs_share_a_days_limit(vendor):
    workspace = vendor.desk(BOOK + FEED + "max_cost = 0.5")
    vendor.history.faults[RANGE] = [CUT] * 9
    errors = [pull_history(workspace).errors["ES"] for _ in range(3)]
    assert 0 < vendor.history.charged <= 0.5
    assert "is spent" in str(errors[-1])


@pytest.mark.parametrize(("status", "cure"), [(402, "payment method"), (403, "licensed")])
def test_a_refusal_is_passed_on_with_its_cure_and_not_retried(vendor, status, cure):
    vendor.history.faults[RANGE] = [(status, "No can do", {})]
    refused = vendor.fetch("--max-cost", 1)
    assert re.search(f"{status} for ES.v.0 on GLBX.MDP3: No can do.*{cure}", refused.stderr)
    assert len(vendor.history.bought()) == 1


def test_the_key_comes_from_the_environment_and_goes_nowhere(vendor, monkeypatch, tmp_path):
    pull_history(vendor.desk(BOOK + FEED + "max_cost = 1"))
    assert not [f for f in tmp_path.rglob("*") if f.is_file() and KEY.encode() in f.read_bytes()]
    monkeypatch.setenv("DATABENTO_API_KEY", wrong := KEY.replace("00", "11"))
    refused = vendor.fetch()
    assert "401" in refused.stderr
    assert wrong not in refused.stderr + refused.stdout
    monkeypatch.delenv("DATABENTO_API_KEY")
    assert "environment variable DATABENTO_API_KEY" in vendor.fetch().stderr


def test_an_unknown_symbol_is_named_and_spares_the_rest(vendor):
    workspace = vendor.desk(
        BOOK + FEED + 'instruments.NQ = { dataset = "GLBX.MDP3", symbol = "QN" }'
    )
    assert "QN.v.0 on GLBX.MDP3" in vendor.fetch("--max-cost", 1).stderr
    error = feeds.pull(workspace, ["ES", "NQ"]).errors["NQ"]
    assert (error.retry_after, "Failed to resolve" in str(error)) == (None, True)
    assert newest(workspace) == {"ES": NOON}


def test_live_bars_join_the_history_under_the_same_contract(vendor):
    vendor.fetch("--max-cost", 1)
    [report] = feeds.pull(vendor.workspace, ["ES"]).reports
    assert (report.revised, report.unchanged) == (0, 30)
    assert is_whole(vendor.workspace, NOON - 3 * DAY, NOON)
    assert query(vendor.workspace, "SELECT DISTINCT contract FROM raw_bars").rows() == [("ESM5",)]


@pytest.mark.parametrize("mark_lag", [0, MINUTE], ids=["marked by start", "marked by end"])
def test_a_quiet_minute_is_told_from_a_late_one(vendor, monkeypatch, mark_lag):
    monkeypatch.setattr(databento_live, "LAST_BAR_SECONDS", 0.1)
    vendor.market.quiet, vendor.live.mark_lag = [NOON - A_MINUTE], mark_lag
    for gateway_time, last in ((NOON - timedelta(seconds=1), NOON - A_MINUTE), (NOON, NOON)):
        vendor.live.now = lambda at=gateway_time: at
        assert feeds.fetch(vendor.workspace, "ES", NOON - STEP)[1]["ts"].max() == last
    before, flat = feeds.fetch(vendor.workspace, "ES", NOON - STEP)[1].tail(2).rows(named=True)
    assert (flat["high"], flat["low"], flat["volume"]) == (before["close"], before["close"], 0)


@pytest.mark.parametrize(
    ("fault", "retry_after"),
    [
        (CUT, 0),
        ("silence", 0),
        ("User has reached their open connection limit", 0),
        ("A live data license is required", None),
    ],
)
def test_a_live_fault_says_whether_it_may_pass(vendor, monkeypatch, fault, retry_after):
    with monkeypatch.context() as hurried:
        hurried.setattr(databento_live, "ANSWER_SECONDS", 0.2 if fault == "silence" else 60)
        vendor.live.faults = [fault]
        assert feeds.pull(vendor.workspace, ["ES"]).errors["ES"].retry_after == retry_after
    assert feeds.fetch(vendor.workspace, "ES", NOON - STEP)[1]["ts"].max() == NOON


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--since", "12/03/2025"), "not a date"),
        (("--since", "2999-01-01"), "future"),
        (("--max-cost", "nan"), "dollars"),
        (("--book", "eu"), 'no book "eu"'),
    ],
)
def test_wrong_options_are_refused(vendor, options, message):
    refused = vendor.fetch(*options)
    assert (refused.returncode, message in refused.stderr, vendor.history.asked) == (2, True, [])
