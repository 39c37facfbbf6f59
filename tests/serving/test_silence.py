"""Prices that stop are put down to the feed only when no holiday or limit explains them."""

from datetime import date, timedelta

import polars as pl
import pytest

from rvcast.pipeline import health
from rvcast.pipeline.market.hours.calendars import calendars_on
from rvcast.pipeline.market.hours.sessions import sessions
from rvcast.pipeline.sources.simulated import simulate
from rvcast.pipeline.steps.ingest.load import ingest_bars
from tests.support import empty_workspace, make_book

CONFIG = """
[books.cn]
instruments = ["IF"]
timezone = "Asia/Shanghai"
hours = ["09:30-11:30"]
calendars = ["XSHG"]
builtin_events = []
"""


@pytest.fixture
def market(tmp_path):
    """A workspace, the bars of three weeks past its calendar's end, and the sessions after them."""
    workspace = empty_workspace(tmp_path, CONFIG)
    end = calendars_on(make_book(calendars=["XSHG"]), date(2025, 1, 1))[0].last_day
    days = sessions(workspace.book("cn"), end + timedelta(1), end + timedelta(50))
    return workspace, simulate(workspace.book("cn"), days[0].date, days[14].date), days[14:]


def kinds(workspace, now):
    found = health.check(workspace, now) + health.warnings(workspace, now)
    return {problem.kind: problem.warning for problem in found}


def test_a_likely_holiday_pages_nobody_and_a_dead_feed_still_does(market):
    workspace, bars, (last, *coming) = market
    cut = last.opens + timedelta(minutes=30)
    ingest_bars(workspace, bars.filter(pl.col("ts") <= cut), "simulated", cut)
    assert kinds(workspace, coming[0].closes)["stale_feed"] is False
    ingest_bars(workspace, bars, "simulated", last.closes)
    assert kinds(workspace, coming[0].closes) == {"likely_holiday": True, "calendar_ending": True}
    assert kinds(workspace, coming[8].closes)["stale_feed"] is False


def test_a_market_that_is_limit_down_is_no_feed_fault(market):
    workspace, bars, (last, *_) = market
    since = (pl.col("ts") - last.opens).dt.total_minutes()
    falling = pl.col("close").filter(since <= 0).last() * (1 - 0.1 * (since / 30).clip(0, 1))
    price = pl.when(since > 0).then(falling).otherwise("close")
    bars = bars.with_columns(close=price, open=None, high=None, low=None, volume=None)
    ingest_bars(workspace, bars, "simulated", last.closes)
    found = kinds(workspace, last.closes + timedelta(minutes=10))
    assert "locked_market" in found and "stale_feed" not in found
