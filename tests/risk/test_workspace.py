"""Risk from the bars to the views and the command."""

import io
import json
import re
import shutil
from datetime import UTC, date, timedelta

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from typer.testing import CliRunner

from rvcast.cli import app
from rvcast.cli.risk import show_record
from rvcast.pipeline.common.errors import ConfigError, UsageError
from rvcast.pipeline.common.sql_text import sql_folder
from rvcast.pipeline.market import clock
from rvcast.pipeline.market.hours.sessions import checkpoints, session_on
from rvcast.pipeline.models.risk.checkpoint import SCALES
from rvcast.pipeline.sources.files.instruments.symbols import Symbols
from rvcast.pipeline.sources.positions.market import MarketState
from rvcast.pipeline.sources.positions.valuation import held_in_python
from rvcast.pipeline.sources.simulated import simulate
from rvcast.pipeline.steps.backtest import Schedule, backtest
from rvcast.pipeline.steps.checkpoint import issue
from rvcast.pipeline.steps.ingest.load import ingest_bars
from rvcast.pipeline.steps.positions import book_positions
from rvcast.pipeline.steps.risk import risk_at
from rvcast.pipeline.steps.settle import settle
from rvcast.pipeline.workspace.folder import Workspace
from tests.support import EU, at, empty_workspace, query

CONFIG = EU + 'positions = "positions.csv"\ncheckpoint_every = "2h"\n'
POSITIONS = """portfolio,instrument,notional,quantity,point_value
spread,FTSE,1e6,,
spread,DAX,-1e6,,
lots,DAX,,-8,25
"""
FIRST, DAY = date(2025, 2, 24), date(2025, 4, 11)  # 35 sessions
NOON, CLOSE = at(f"{DAY} 12:00"), at(f"{DAY} 17:00")
FIGURES = ["variance", "q01", "q05", "q95", "q99", "shortfall", "worst_q01", "worst_q05"]


def desk_with(folder, edit=lambda bars: bars):
    desk = empty_workspace(folder, CONFIG)
    (folder / "positions.csv").write_text(POSITIONS)
    ingest_bars(desk, edit(simulate(desk.book("eu"), FIRST, DAY)), "simulated")
    return desk


@pytest.fixture(scope="module")
def desk(tmp_path_factory):
    """A workspace whose last session was served in full, settled and backtested."""
    desk = desk_with(tmp_path_factory.mktemp("desk"))
    book = desk.book("eu")
    for time in checkpoints(book, session_on(book, DAY)):
        issue(desk, "eu", clock.instant(time), origin="scheduled")
    settle(desk, "eu", DAY)
    backtest(desk, "eu", Schedule("2h", refit_every=1, warm_up=32))
    return desk


@pytest.fixture
def own_desk(desk, tmp_path):
    return Workspace.open(shutil.copytree(desk.root, tmp_path / "desk"))


def at_noon(desk, view, order="ALL"):
    return query(desk, f"FROM {view} WHERE checkpoint = ? ORDER BY {order}", [NOON])


def closes(desk, time):
    return dict(query(desk, "SELECT instrument, close FROM bars WHERE ts = ?", [time]).rows())


def risk_of(desk, law, notionals, limit=None):
    book = desk.book("eu")
    held = held_in_python(notionals, None, book, MarketState(), Symbols(book.instruments, {}))
    return law.risk(law.holdings(held.portfolios), limit)


def run(desk, *arguments):
    return CliRunner().invoke(app, ["risk", "-w", str(desk.root), *arguments])


def test_the_covariances_have_adaptives_means_and_give_the_portfolios_variance(desk):
    matrix = at_noon(desk, "forecast_covariances").filter(horizon="rest")
    matrix = matrix["covariance"].to_numpy().reshape(2, 2)
    means = at_noon(desk, "forecasts").filter(horizon="rest", model="adaptive")
    means = dict(means["instrument", "mean"].rows())
    assert np.diag(matrix).tolist() == [means["DAX"], means["FTSE"]]
    assert matrix[0, 1] == matrix[1, 0] > 0 and np.linalg.det(matrix) > 0
    [variance] = at_noon(desk, "portfolio_risk").filter(horizon="rest", portfolio="spread")[
        "variance"
    ]
    assert variance == pytest.approx(1e12 * (matrix.trace() - 2 * matrix[0, 1]))
    hedges = query(desk, (sql_folder() / "examples" / "hedge_ratios.sql").read_text())
    assert hedges["hedge_ratio"].product() == pytest.approx(hedges["correlation"][0] ** 2, abs=2e-3)


def test_a_spread_and_the_same_weights_as_a_portfolio_roughly_agree(desk):
    ratios = query(
        desk,
        "SELECT variance / 1e12 / mean AS ratio FROM backtest_risk "
        "JOIN backtest_forecasts USING (checkpoint, horizon) "
        "WHERE portfolio = 'spread' AND instrument = 'pair' AND model = 'adaptive'",
    )["ratio"]
    assert len(ratios) == 45 and ratios.is_between(0.5, 2).all()
    assert ratios.mean() == pytest.approx(1, abs=0.2)


def test_prices_and_profits_are_those_of_the_bars(desk):
    start, end = closes(desk, NOON), closes(desk, CLOSE)
    prices = at_noon(desk, "forecast_prices").filter(horizon="rest")
    assert prices["instrument", "price", "actual"].rows() == [
        (name, start[name], end[name]) for name in ("DAX", "FTSE")
    ]
    assert (np.diff(prices["q01", "q05", "price", "q95", "q99"].to_numpy()) > 0).all()
    lots, spread = at_noon(desk, "portfolio_risk").filter(horizon="rest").to_dicts()
    assert lots["actual"] == pytest.approx(-200 * (end["DAX"] - start["DAX"]))
    assert lots["q01"] == pytest.approx(-200 * (prices["q99"][0] - start["DAX"]))
    assert spread["actual"] == pytest.approx(
        1e6 * (end["FTSE"] / start["FTSE"] - end["DAX"] / start["DAX"])
    )


def test_the_open_is_priced_at_the_previous_close_and_says_so(desk):
    rows = query(desk, "FROM forecast_prices WHERE checkpoint = ?", [at(f"{DAY} 09:00")])
    assert dict(rows["instrument", "price"].rows()) == closes(desk, CLOSE - timedelta(1))
    assert set(rows["status"]) == {"open"}


def test_contributions_add_up(desk):
    rows = query(desk, "FROM portfolio_risk")
    parts = rows["contributions"].list.eval(pl.element().struct["contribution"]).list.sum()
    assert len(rows) == 30
    np.testing.assert_allclose(parts, rows["shortfall"], rtol=1e-12)


def test_the_backtest_is_the_live_path_and_scores_as_it_does(desk):
    columns = ", ".join(
        ["checkpoint, portfolio, horizon, actual, actual_worst, baseline_variance", *FIGURES]
    )
    live, replayed = (
        query(desk, f"SELECT {columns} FROM {view} WHERE session_date = ? ORDER BY ALL", [DAY])
        for view in ("portfolio_risk", "backtest_risk")
    )
    assert_frame_equal(live, replayed)
    scores = query(desk, "FROM risk_scores WHERE session_date = ? ORDER BY ALL", [DAY])
    replayed, live = scores.partition_by("source", include_key=False)
    assert len(live) == 12
    assert_frame_equal(live, replayed)


def test_a_later_bar_changes_nothing_but_the_outcome(desk, tmp_path):
    early = desk_with(tmp_path, lambda bars: bars.filter(pl.col("ts") <= NOON.astimezone(UTC)))
    issue(early, "eu", NOON, origin="scheduled", now=NOON)
    for view in ("forecast_covariances", "forecast_prices", "portfolio_risk"):
        before, after = at_noon(early, view), at_noon(desk, view)
        outcomes = [column for column in before.columns if column.startswith("actual")]
        assert_frame_equal(before.drop(outcomes), after.drop(outcomes), check_exact=True)
        assert all(before[column].is_null().all() for column in outcomes)


def test_outcomes_follow_a_revised_bar_and_outlive_a_change_of_hours(own_desk):
    def profit(desk):
        return at_noon(desk, "portfolio_risk").filter(horizon="rest", portfolio="lots")["actual"][0]

    before, bars = profit(own_desk), simulate(own_desk.book("eu"), FIRST, DAY)
    last = bars.filter(instrument="DAX").tail(1)
    ingest_bars(own_desk, last.with_columns(pl.col("close", "high") + 1), "revised")
    assert profit(own_desk) == pytest.approx(before - 200)
    changed = empty_workspace(own_desk.root, CONFIG.replace("09:00", "10:00"))
    settle(changed, "eu", DAY)
    assert profit(changed) == pytest.approx(before - 200)


def test_any_positions_are_answered_from_the_record_or_afresh(desk):
    law, spread = risk_at(desk, "eu", NOON).law, {"spread": {"FTSE": 1e6, "DAX": -1e6}}
    for view, rows in (
        ("portfolio_risk", risk_of(desk, law, spread).drop("notes")),  # It has no prices to go by.
        ("forecast_prices", law.prices()),
        ("forecast_covariances", law.covariances()),
    ):
        stored = at_noon(desk, view)
        stored = stored.filter(portfolio="spread") if "portfolio" in rows.columns else stored
        assert_frame_equal(rows, stored[rows.columns], check_row_order=False, rel_tol=1e-12)
    soon = risk_at(desk, "eu", NOON + timedelta(minutes=7)).law
    assert soon.checkpoint == NOON + timedelta(minutes=5)
    np.testing.assert_allclose(soon.covariance(), law.covariance(), rtol=0.3)
    assert query(desk, "SELECT count(DISTINCT checkpoint) FROM forecasts").item() == 5


def test_scaled_positions_meet_the_loss_limit(desk):
    law = risk_at(desk, "eu", NOON).law
    asked = risk_of(desk, law, {"FTSE": 5e6, "DAX": -4e6}, 25_000).row(0, named=True)
    for scale, figure in SCALES.items():
        scaled = risk_of(desk, law, {"FTSE": 5e6 * asked[scale], "DAX": -4e6 * asked[scale]})
        assert scaled[figure][0] == pytest.approx(-25_000)
    assert risk_of(desk, law, {"FTSE": 0}, 1)["scale"].is_null().all()
    with pytest.raises(UsageError, match="above zero"):
        risk_of(desk, law, {"FTSE": 1}, 0)


def test_the_command_prints_the_stored_figures(desk, capsys):
    spread = at_noon(desk, "portfolio_risk").filter(horizon="rest", portfolio="spread")
    typed = run(desk, "--at", f"{DAY} 12:00", "-p", "FTSE=1m", "-p", "DAX=-1e6", "--limit", "5k")
    own = run(desk, "--at", "12:00")
    for result in (typed, own):
        assert f"{spread['q01'][0]:,.0f}" in result.stdout and "simulated" in result.stdout
    assert "Scale portfolio by" in typed.stdout and "lots" in own.stdout
    assert f"{DAY} 16:00" in run(desk).stdout
    assert isinstance(run(desk, "-p", "pair=1").exception, UsageError)
    show_record(desk, "eu")
    assert {"prices", "lots", "spread"} <= set(capsys.readouterr().out.split())


def test_programs_get_the_stored_rows_as_csv_or_json(desk):
    stored = at_noon(desk, "portfolio_risk", "portfolio, horizon")
    as_csv, as_json = (run(desk, "--at", "12:00", "--format", f).stdout for f in ("csv", "json"))
    for rows in (pl.read_csv(io.StringIO(as_csv)), pl.DataFrame(json.loads(as_json))):
        assert_frame_equal(rows.sort("portfolio", "horizon")[FIGURES], stored[FIGURES])
        assert rows["book", "checkpoint", "from_record"].row(0) == ("eu", NOON.isoformat(), True)
    cell = pl.read_csv(io.StringIO(as_csv))["contributions"][0]
    assert json.loads(cell) == json.loads(as_json)[0]["contributions"]


def test_an_answer_from_the_record_says_so_and_a_preview_follows_the_bars(own_desk):
    def asked(*more):
        result = run(own_desk, "--at", "12:00", "--lots", "DAX=1", "--format", "json", *more)
        return json.loads(result.stdout)[0]["gross"], "from the record" in result.stderr

    bar = simulate(own_desk.book("eu"), FIRST, DAY).filter(
        instrument="DAX", ts=NOON.astimezone(UTC)
    )
    ingest_bars(own_desk, bar.with_columns(pl.col("close", "high") + 2), "revised")
    assert asked() == (pytest.approx(25 * bar["close"][0]), True)
    assert asked("--preview") == (pytest.approx(25 * (bar["close"][0] + 2)), False)


def test_a_record_of_other_hours_is_not_used(own_desk):
    empty_workspace(own_desk.root, CONFIG.replace("17:00", "16:00"))
    result = run(own_desk, "--at", f"{DAY} 12:00")
    assert "closing at 16:00" in result.stdout and "other hours" in result.stderr


def test_lots_are_refused_on_the_day_that_the_prices_change_their_unit(own_desk):
    bars = simulate(own_desk.book("eu"), FIRST, DAY).filter(instrument="DAX").tail(70)
    ingest_bars(own_desk, bars.with_columns(pl.col("open", "high", "low", "close") / 100), "feed")
    assert book_positions(own_desk, "eu", at(f"{DAY} 10:00")).portfolios.names == ("spread", "lots")
    issued = issue(own_desk, "eu", at(f"{DAY} 14:05"))
    assert "change of units" in issued.warnings[0]
    assert set(issued.tables["portfolios"]["portfolio"]) == {"spread"}


def test_a_small_notional_stays_money_with_a_hint(desk):
    result = run(desk, "-p", "DAX=10", "--format", "json")
    assert json.loads(result.stdout)[0]["gross"] == 10 and "--lots DAX=10" in result.stderr


def test_a_loss_limit_is_answered_in_the_most_whole_lots_that_fit(desk):
    one = json.loads(run(desk, "--lots", "DAX=-1", "--format", "json").stdout)[0]
    said = run(desk, "--lots", "DAX=-3", "--loss-limit", "50k").stdout
    sizes = map(int, re.findall(r"In whole lots: DAX -(\d+)", " ".join(said.split())))
    for figure, lots in zip(SCALES.values(), sizes, strict=True):
        assert one[figure] * lots >= -50_000 > one[figure] * (lots + 1)


def test_a_loss_limit_in_another_currency_than_the_results_is_refused(desk):
    def run_with(limit):
        return run(desk, "--lots", "DAX=-3", "--loss-limit", limit, "--format", "json")

    assert run_with("€50k").stdout == run_with("50000").stdout != ""
    for limit in ("$50k", "50k GBP"):
        assert "the results are in EUR" in str(run_with(limit).exception)


def test_a_bad_file_is_reported_and_stops_no_forecast(own_desk):
    for minute, (more, kept) in enumerate((("spread,CAC,1,,\n", ["lots"]), ("x,DAX,many,,\n", []))):
        (own_desk.root / "positions.csv").write_text(POSITIONS + more)
        issued = issue(own_desk, "eu", at(f"{DAY} 13:{minute}0"))
        assert issued.outcome == "stored" and "positions.csv" in issued.warnings[0]
        shown = "SELECT DISTINCT portfolio FROM portfolio_risk WHERE checkpoint = ?"
        assert query(own_desk, shown, [issued.checkpoint])["portfolio"].to_list() == kept
        assert isinstance(run(own_desk).exception, ConfigError)


def test_old_history_is_warned_of_for_the_positions_that_are_held(desk):
    later = "--at", "2025-04-28 12:00", "-p", "DAX=1e6"
    said = " ".join(run(desk, *later).output.split())
    assert f"long past for DAX ({DAY}), so" in said
    assert "Old history" not in run(desk, "-p", "DAX=1e6").output


def test_a_portfolio_is_not_split_by_the_spelling_of_its_name(desk, tmp_path):
    said = []
    for other in ("Zo\u00eb", "ZOE\u0308"):
        text = f"portfolio,instrument,notional\nZo\u00eb,FTSE,1e6\n{other},DAX,1e6\n"
        (tmp_path / "held.csv").write_text(text, encoding="utf-8")
        said.append(run(desk, "--positions", str(tmp_path / "held.csv")).output)
    assert "shortfall" in said[0]
    assert said[0] == said[1]
