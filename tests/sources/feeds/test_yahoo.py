"""Yahoo's feed, through the real yfinance with its caches, against a server on loopback."""

from datetime import timedelta

import pytest

from rvcast.pipeline.common.errors import ConfigError
from rvcast.pipeline.market import clock
from rvcast.pipeline.serving.timetable import jobs, timeouts
from rvcast.pipeline.sources.feeds import FeedError
from rvcast.pipeline.sources.feeds.yahoo import YahooFeed
from rvcast.pipeline.steps.fetch import feeds
from tests.sources.feeds.market import BOOK, NOON, STEP, newest, pull_history
from tests.sources.feeds.yahoo_server import HANG_UP, refusal, yahoo_server
from tests.support import empty_workspace, in_process, query
from tests.without_prefect import run_flow, wait_for_bars

pytest.importorskip("yfinance")

YAHOO = '[feeds.yahoo]\ninstruments = { ES = "ES=F", NQ = "NQ=F" }\n'
FAULTS = {
    "no answer": HANG_UP,
    "maintenance page": (200, "<html>Will be right back</html>"),
    "gateway's page": (502, "<html>Bad gateway</html>"),
    "missing page": (404, "<html>Not found</html>"),
    "status in json": (500, {"status_code": 500}),
    "error in the chart": refusal(500, "Internal Server Error"),
    "error beside the chart": (401, {"finance": {"error": {"description": "Invalid Crumb"}}}),
    "null": (200, "null"),
}


@pytest.fixture
def yahoo(monkeypatch, tmp_path):
    with yahoo_server(monkeypatch) as server:
        server.workspace = empty_workspace(tmp_path, BOOK + YAHOO)
        yield server
        feeds.close_feeds()


def test_yahoo_backfills_then_asks_only_for_what_is_new(yahoo):
    assert not pull_history(yahoo.workspace, ["ES", "NQ"]).errors
    assert newest(yahoo.workspace) == {"ES": NOON, "NQ": NOON}
    assert 59 < (NOON.timestamp() - int(yahoo.asked[0]["period1"])) / 86_400 < 60
    [again] = pull_history(yahoo.workspace).reports
    assert again.new == again.revised == 0
    assert NOON.timestamp() - 3600 < int(yahoo.asked[-1]["period1"]) < NOON.timestamp()


def test_a_newcomer_with_no_data_gets_a_forecast_from_yahoo(yahoo):
    yahoo.count = 24 * 288
    run_flow("catch-up", yahoo.workspace)
    latest = query(yahoo.workspace, "SELECT DISTINCT instrument, checkpoint FROM latest_forecasts")
    assert dict(latest.rows()) == dict.fromkeys(("ES", "NQ"), NOON - 2 * STEP)


@pytest.mark.parametrize(("behind", "delay"), [(3, 10), (8, 45)])
def test_a_delayed_last_bar_is_unfinished_though_its_time_is_up(yahoo, tmp_path, behind, delay):
    workspace = empty_workspace(tmp_path, f"{BOOK}{YAHOO}delay_minutes = {delay}")
    yahoo.last = NOON - behind * STEP
    pull_history(workspace)
    assert newest(workspace) == {"ES": yahoo.last}


def test_the_closing_bar_counts_by_the_time_that_the_settle_asks(yahoo, monkeypatch):
    book, close = yahoo.workspace.book("us"), NOON.replace(hour=0)
    coming = jobs(book, timeouts(yahoo.workspace, book).closing_delay, close, NOON)
    [settle] = [job for job in coming if job.flow == "settle"]
    yahoo.last = close - STEP
    for now, stored in ((close + timedelta(minutes=29), close - STEP), (settle.due, close)):
        monkeypatch.setattr(clock, "now", lambda now=now: now)
        pull_history(yahoo.workspace)
        assert newest(yahoo.workspace) == {"ES": stored}


@pytest.mark.parametrize(
    ("delays", "key", "minutes"),
    [
        ({"ES=F": 15}, "", 15),
        ({"ES=F": 0}, "", 10),
        ({"ES=F": 0, "NQ=F": 0}, "", 0),
        ({"ES=F": 15, "NQ=F": 0}, "delay_minutes = 20", 20),
    ],
)
def test_the_delay_is_the_one_that_yahoo_states(yahoo, tmp_path, delays, key, minutes):
    workspace, yahoo.delays = empty_workspace(tmp_path, BOOK + YAHOO + key), delays
    feeds.pull(workspace, ["ES", "NQ"])
    assert timeouts(workspace, workspace.book("us")).delay == timedelta(minutes=minutes)


def test_fetch_says_how_far_back_yahoo_goes(yahoo, tmp_path):
    fetched = in_process("fetch", "--since", "2020-01-01", cwd=tmp_path)
    assert "yahoo has no bars of ES before" in fetched.stderr
    assert newest(yahoo.workspace) == {"ES": NOON, "NQ": NOON}


@pytest.mark.parametrize("fault", FAULTS)
def test_an_outage_is_yahoos_fault_and_is_over_when_yahoo_is_back(yahoo, fault):
    """The first outage meets the symbol's first request, whose answer yfinance remembers."""
    for _ in range(2):
        yahoo.outage = FAULTS[fault]
        error = feeds.pull(yahoo.workspace, ["ES"]).errors["ES"]
        assert error.retry_after == 0
        assert "Yahoo failed to answer" in str(error)
        assert "symbol" not in str(error)
        yahoo.outage = None
        assert not feeds.pull(yahoo.workspace, ["ES"]).errors
    assert newest(yahoo.workspace) == {"ES": NOON}


def test_a_failed_look_up_of_the_time_zone_is_retried_and_blames_no_symbol(yahoo):
    yahoo.faults["ES=F", "1d"] = [FAULTS["error in the chart"]] * 4
    errors = [feeds.pull(yahoo.workspace, ["ES"]).errors.get("ES") for _ in range(5)]
    assert {error.retry_after for error in errors if error} == {0}
    assert errors[-1] is None


def test_a_span_without_trades_is_no_error(yahoo):
    pull_history(yahoo.workspace)
    yahoo.count = 0
    assert feeds.pull(yahoo.workspace, ["ES"]) == feeds.Pulled()
    assert "no recent bars" in str(feeds.pull(yahoo.workspace, ["NQ"]).errors["NQ"])


def test_after_a_rate_limit_no_run_asks_for_a_minute(yahoo, monkeypatch):
    monkeypatch.setattr(YahooFeed, "most_requests", 1)
    yahoo.faults = {(symbol, "5m"): [(429, "Too Many Requests")] * 2 for symbol in ("ES=F", "NQ=F")}
    errors = feeds.pull(yahoo.workspace, ["ES", "NQ"]).errors
    assert max(error.retry_after for error in errors.values()) == 60
    assert "limiting" in str(feeds.pull(yahoo.workspace, ["NQ"]).errors["NQ"])
    assert len(errors) == len(yahoo.asked) == 2  # yfinance itself asks twice.


def test_an_unknown_symbol_is_not_retried_and_spares_the_rest(yahoo, tmp_path):
    workspace = empty_workspace(tmp_path, BOOK + YAHOO.replace("ES=F", "ESS"))
    with pytest.raises(FeedError, match=r"ESS.*delisted.*Check the symbol") as refusal:
        run_flow("catch-up", workspace)
    assert refusal.value.retry_after is None
    assert len(yahoo.asked) == 3  # yfinance itself asks twice.
    assert newest(workspace) == {"NQ": NOON}


def test_a_mistyped_symbol_is_named_for_an_instrument_that_has_bars(yahoo, tmp_path):
    pull_history(yahoo.workspace)
    workspace = empty_workspace(tmp_path, BOOK + YAHOO.replace("ES=F", "ESS"))
    assert "Check the symbol" in str(feeds.pull(workspace, ["ES"]).errors["ES"])


def test_a_checkpoint_asks_its_vendor_until_the_bar_comes(yahoo):
    yahoo.faults["NQ=F", "5m"] = [HANG_UP]
    end = NOON - 2 * STEP  # Yahoo's delay has just run out for this bar.
    assert not wait_for_bars(yahoo.workspace, us=end)
    assert newest(yahoo.workspace) == {"ES": NOON, "NQ": NOON}


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (YAHOO.replace("NQ =", "NQQ ="), 'Did you mean "NQ"'),
        (YAHOO + '[feeds.ib.instruments]\nES = { symbol = "E", exchange = "C" }', "Two feeds list"),
        ("[feeds.yahooo]", 'Did you mean "yahoo"'),
    ],
)
def test_feeds_are_checked_at_load(tmp_path, tables, message):
    with pytest.raises(ConfigError, match=message):
        empty_workspace(tmp_path, BOOK + tables)
