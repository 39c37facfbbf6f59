"""A desk's workspace in the middle of a session, and ways to look at it."""

import os
import shutil
from datetime import timedelta

import polars as pl
import pytest
from fastapi.testclient import TestClient

from rvcast.monitor.access import TOKEN_VARIABLE
from rvcast.monitor.app import create_app
from rvcast.pipeline.evaluation.plan import Schedule
from rvcast.pipeline.sources.simulated import simulate
from rvcast.pipeline.steps.backtest import backtest
from rvcast.pipeline.steps.checkpoint import issue
from rvcast.pipeline.steps.ingest.load import ingest_bars
from rvcast.pipeline.steps.replay import set_replay_clock
from rvcast.pipeline.steps.settle import settle
from rvcast.pipeline.workspace.folder import Workspace
from tests.support import EU, FIRST_DAY, LAST_DAY, at, empty_workspace

_DESK = 'checkpoint_every = "120m"\nevents = "events.csv"\npositions = "positions.csv"\n'
_EVENTS = "time,name\n2025-03-14 13:30,<i>Budget\n2025-04-11 13:30,<i>Budget\n"
_POSITIONS = "portfolio,instrument,notional\nhedged,FTSE,5e6\nhedged,DAX,-1e6\n<b>long,DAX,2e6\n"
_FALL = at("2025-03-27 14:20", "UTC")
_OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


def _advance(workspace, time, **options):
    """Deliver the bars up to this time, and issue its forecast two seconds later."""
    # A sudden fall in the backtest's sessions gives the portfolios a breach.
    fall = pl.when(pl.col("ts") > _FALL, instrument="DAX").then(0.99).otherwise(1)
    bars = simulate(workspace.book("eu"), FIRST_DAY, LAST_DAY)
    bars = bars.with_columns(pl.col("open", "high", "low", "close") * fall)
    now = at(time) + timedelta(seconds=2)
    ingest_bars(
        workspace, bars.filter(pl.col("ts").dt.epoch() <= now.timestamp() * 1e6), "feed", now
    )
    issue(workspace, "eu", at(time), origin="scheduled", now=now, **options)
    set_replay_clock(workspace, now)


@pytest.fixture(autouse=True)
def _no_token(monkeypatch):
    monkeypatch.delenv(TOKEN_VARIABLE, raising=False)


@pytest.fixture
def advance():
    return _advance


@pytest.fixture(scope="session")
def desk(tmp_path_factory):
    """Read-only. A backtest, a settled session, and the next one up to noon."""
    folder = tmp_path_factory.mktemp("desk")
    (folder / "events.csv").write_text(_EVENTS)
    (folder / "positions.csv").write_text(_POSITIONS)
    workspace = empty_workspace(folder, EU + _DESK)
    for hour in (9, 10, 12, 14, 16):
        _advance(workspace, f"2025-04-10 {hour:02d}:00")
    backtest(workspace, "eu", Schedule("120m", refit_every=30, warm_up=45))
    for hour in (9, 10, 12):
        _advance(workspace, f"2025-04-11 {hour:02d}:00")
    settle(workspace, "eu", at("2025-04-10 00:00").date(), at("2025-04-11 12:00:02"))
    return workspace


@pytest.fixture
def own_desk(desk, tmp_path):
    return Workspace.open(shutil.copytree(desk.root, tmp_path / "desk"))


@pytest.fixture(scope="session")
def client_of():
    return lambda workspace, token=None: TestClient(
        create_app(workspace, token), "http://localhost"
    )


@pytest.fixture(scope="session")
def client(desk, client_of):
    return client_of(desk)


@pytest.fixture(scope="module")
def browser():
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if path is None:
        stop = pytest.fail if os.environ.get("RVCAST_REQUIRE_BROWSER") else pytest.skip
        stop("there is no chromium on the PATH: install it with `apt-get install chromium`")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=_OFFLINE)
