"""Horizons past the close in a workspace: issued, filled in, scored, printed and served."""

import csv
import io
import json
import shutil
from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
from fastapi.testclient import TestClient
from polars.testing import assert_frame_equal

import rvcast
from rvcast.monitor.app import create_app
from rvcast.pipeline.steps.backtest import Schedule, backtest
from rvcast.pipeline.steps.checkpoint import issue
from rvcast.pipeline.steps.ingest.load import ingest_bars
from rvcast.pipeline.steps.settle import settle
from rvcast.pipeline.workspace.folder import Workspace
from tests.ahead.markets import at, bars_of, given
from tests.support import empty_workspace, in_process, query

CONFIG = """
[books.eu]
instruments = ["A", "B"]
timezone = "Europe/London"
hours = ["09:00-11:00", "12:00-14:00"]
bar = "30m"
horizons = ["60m", "open", "5d"]
spreads = { pair = { A = 1.0, B = -1.0 } }
positions = "positions.csv"
"""
FIRST, DAY, LAST = date(2025, 1, 6), date(2025, 4, 3), date(2025, 4, 11)
TEN = at(f"{DAY} 10:00")
VIEWS = ("forecasts", "forecast_prices", "portfolio_risk")


def known(desk):
    """Name the horizons that have outcomes, in each view."""
    sql = "SELECT horizon FROM {} GROUP BY ALL HAVING bool_and(actual IS NOT NULL)"
    return [set(query(desk, sql.format(view))["horizon"]) - {"day"} for view in VIEWS]


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    """A checkpoint that was issued live, and what was known after each later stretch of bars."""
    desk = empty_workspace(tmp_path_factory.mktemp("desk"), CONFIG)
    (desk.root / "positions.csv").write_text("portfolio,instrument,notional\np,A,1e6\np,B,-8e5\n")
    bars, seen, since = bars_of(desk.book("eu"), FIRST, LAST), [], at("2025-01-01")
    for until in (TEN, at(f"{DAY} 14:00"), at("2025-04-04 09:30"), at(f"{LAST} 14:00")):
        ingest_bars(desk, bars.filter(pl.col("ts").is_between(since, until, "right")), f"{until}")
        if until == TEN:
            issue(desk, "eu", TEN, origin="scheduled")
        seen.append(known(desk))
        since = until
    settle(desk, "eu", LAST)
    backtest(desk, "eu", Schedule("2h", refit_every=9, warm_up=63))
    return desk, bars, seen


def test_an_outcome_fills_in_when_its_horizon_ends(served):
    within = {"rest", "60m"}
    expected = [set(), within, within | {"open"}, within | {"open", "5d"}]
    assert served[2] == [[each] * len(VIEWS) for each in expected]


def test_the_live_record_is_the_backtests(served):
    desk, key = served[0], "checkpoint = ? ORDER BY ALL"
    for columns, live, walked in (
        (
            "model, instrument, horizon, mean, q99, actual, steps_per_year",
            "forecasts",
            "backtest_forecasts",
        ),
        (
            "horizon, q01, baseline_variance, actual, actual_worst",
            "portfolio_risk",
            "backtest_risk",
        ),
    ):
        frames = (
            query(desk, f"SELECT {columns} FROM {it} WHERE {key}", [TEN]) for it in (live, walked)
        )
        assert_frame_equal(*frames, rel_tol=1e-5, abs_tol=0)
    for view in ("scores", "risk_scores"):
        rows = query(desk, f"FROM {view} WHERE source = 'live' AND horizon = '5d'")
        assert set(rows["session_date"]) == {DAY}
    losses = query(
        desk,
        "SELECT model, pinball FROM scores WHERE source = 'live' AND horizon = '5d'",
    )
    assert set(losses["model"]) == {"adaptive", "har", "har_accrued"} and losses[:, 1].max() < 0.7


def test_python_gives_the_stored_figures_and_outcomes(served):
    desk, bars, _ = served
    made = rvcast.fit(given(bars), desk.book("eu"), as_of=DAY).forecast(given(bars), at=TEN)
    for ours, view in zip(
        (made.table, made.prices, made.risk({"A": 1e6, "B": -8e5})), VIEWS, strict=True
    ):
        theirs = query(desk, f"SELECT q05, actual FROM {view} WHERE horizon = '5d' ORDER BY q05")
        assert_frame_equal(ours.filter(horizon="5d").select("q05", "actual").sort("q05"), theirs)
    stored = rvcast.load_forecast(desk.root, "eu", TEN, horizon="5d")
    np.testing.assert_allclose(stored.mean(), made.law("5d").mean(), 1e-6)


def test_the_daily_view_has_each_nights_return(served):
    desk, bars, _ = served
    own = bars.filter(pl.col("ts") >= at(f"{DAY - timedelta(1)} 14:00"), instrument="A")
    sql = "SELECT overnight_return FROM daily_rv WHERE instrument = 'A' AND session_date = ?"
    assert query(desk, sql, [DAY]).item() == pytest.approx(np.log(own["open"][1] / own["close"][0]))


def test_the_commands_add_a_horizon_on_the_spot(served):
    desk, when = served[0], ("--at", f"{DAY} 10:00", "--horizon", "2d")
    printed = in_process("forecast", *when, "--format", "json", cwd=desk.root)
    rows = {r["horizon"]: r for r in json.loads(printed.stdout) if r["instrument"] == "A"}
    assert rows["open"]["mean"] < rows["2d"]["mean"] < rows["5d"]["mean"]
    assert rows["2d"]["horizon_end"] == "2025-04-07T14:00:00+01:00"
    assert rows["2d"]["annualised_vol"] ** 2 == pytest.approx(rows["2d"]["mean"] * 365 * 24 / 100)
    assert "nothing is stored" in printed.stderr
    assert query(desk, "FROM forecasts WHERE horizon = '2d'").is_empty()

    printed = in_process("risk", *when, "--format", "csv", cwd=desk.root)
    horizons = [row["horizon"] for row in csv.DictReader(io.StringIO(printed.stdout))]
    assert horizons == ["rest", "60m", "open", "2d", "5d"]
    refused = in_process("forecast", "--horizon", "1w", cwd=desk.root)
    assert refused.returncode and '--horizon: "1w" is not a horizon' in refused.stderr


def test_the_pages_and_the_api_show_them(served):
    desk = served[0]
    client = TestClient(create_app(desk), base_url="http://127.0.0.1")
    vol = query(desk, "FROM latest_forecasts WHERE instrument = 'A' AND horizon = '5d'")[
        "annualised_vol"
    ].item()
    [row] = client.get("/api/v1/forecasts/latest?book=eu&instrument=A&horizon=5d").json()[
        "forecasts"
    ]
    assert row["annualised_vol"] == pytest.approx(vol)
    today = client.get(f"/?book=eu&at={DAY} 10:00").text
    assert f">{vol:.1%}</td>" in today and "calendar time" in today
    loss = -query(desk, "SELECT q01 FROM portfolio_risk WHERE horizon = 'open'").item()
    assert f'class="overnight">{loss:,.0f}<' in client.get(f"/risk?book=eu&at={DAY} 10:00").text
    for path in (
        "/risk?horizon=5d",
        "/record?horizon=open&source=live",
        "/record?horizon=5d&source=backtest&reference=garch",
    ):
        assert client.get(f"{path}&book=eu").status_code == 200


def test_undoing_the_bars_takes_their_outcomes_back(served, tmp_path):
    shutil.copytree(served[0].root, tmp_path / "copy", symlinks=True)
    assert not in_process("undo", "4", cwd=tmp_path / "copy").returncode
    assert known(Workspace.open(tmp_path / "copy")) == served[2][2]
