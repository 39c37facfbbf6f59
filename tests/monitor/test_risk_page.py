"""What the Risk page says, against figures worked out from the views."""

import re
from datetime import timedelta

import numpy as np
import polars as pl
import pytest

from rvcast.pipeline.sources.simulated import simulate
from rvcast.pipeline.steps.checkpoint import issue
from rvcast.pipeline.steps.ingest.load import ingest_bars
from rvcast.pipeline.steps.settle import settle
from rvcast.pipeline.workspace.folder import Workspace
from tests.monitor.reading import figure, get, number, table, words
from tests.support import FIRST_DAY, LAST_DAY, at, query

NOON = "checkpoint = '2025-04-11 11:00Z'"


def test_losses_are_those_of_the_view_with_their_sign_turned(desk, client):
    rows = query(desk, f"FROM portfolio_risk WHERE {NOON} AND horizon = 'rest'")
    row = rows.filter(portfolio="hedged").row(0, named=True)
    page = get(client, "/risk", portfolio="hedged")
    listed = table(page, "portfolios")
    assert [line[0] for line in listed] == ["<b>long", "hedged"]
    expected = [-row["q01"], -row["q05"], -row["shortfall"], -row["worst_q01"], -row["worst_q05"]]
    expected += [row["variance"] ** 0.5, 6e6]
    assert [number(cell) for cell in listed[1][1:]] == pytest.approx(expected, abs=0.5)
    assert "DAX -1,000,000; FTSE +5,000,000" in words(page, "held")
    assert "other positions" not in page and "other hours" not in page

    ftse, dax = table(page, "contributions")
    assert (ftse[:2], dax[:2]) == (["FTSE", "5,000,000"], ["DAX", "−1,000,000"])
    assert number(dax[2]) < 0 < number(ftse[2])
    assert number(ftse[2]) + number(dax[2]) == pytest.approx(-row["shortfall"], abs=1)


def test_the_value_at_risk_is_drawn_through_the_day_with_its_outcomes(desk, client):
    rows = query(
        desk,
        "FROM portfolio_risk WHERE session_date = '2025-04-10' AND portfolio = 'hedged' "
        "AND horizon = '60m' ORDER BY checkpoint",
    )
    page = get(client, "/risk", session="2025-04-10", portfolio="hedged", horizon="60m")
    *_, line, inside, breached = figure(page, "through-day")["data"]
    assert line["x"] == [0, 12, 36, 60, 84]
    assert line["y"] == pytest.approx(rows["q01"].to_list())
    assert sorted(inside["y"] + breached["y"]) == pytest.approx(sorted(rows["actual"]))
    assert len(breached["y"]) == (rows["actual"] < rows["q01"]).sum()


@pytest.mark.parametrize("address", [{"path": "/risk"}, {"path": "/", "chart": "price"}])
def test_a_cone_leaves_the_price_and_meets_each_stored_quantile(desk, client, address):
    rows = query(desk, f"FROM forecast_prices WHERE {NOON} AND instrument = 'DAX'")
    rows = rows.sort("horizon_end")
    outer, inner, _, path, _ = figure(get(client, **address, show="DAX"), "cone-1")["data"]
    assert outer["y"][0] == path["y"][-1] == pytest.approx(rows["price"][0])
    for band, names in ((outer, ("q01", "q99")), (inner, ("q05", "q95"))):
        low, high = np.array(band["y"][:61]), np.array(band["y"][:60:-1])
        assert (np.diff(high - low) > 0).all()
        for edge, name in zip((low, high), names, strict=True):
            assert edge[[6, 12, 60]] == pytest.approx(rows[name].to_list())


def test_a_stale_price_has_its_cone_from_when_it_was_seen(own_desk, client_of):
    issue(own_desk, "eu", at("2025-04-11 14:00"), now=at("2025-04-11 14:01"))
    page = get(client_of(own_desk), "/risk", show="DAX")
    assert table(page, "prices")[1][0] == "DAX stale"
    assert figure(page, "cone-1")["data"][0]["x"][:61] == list(range(36, 97))


def test_correlations_are_those_of_the_returns(desk, client):
    stored = f"FROM forecast_covariances WHERE {NOON} AND horizon = '30m'"
    tied = round(query(desk, stored)["correlation"].min(), 3)
    drawn = figure(get(client, "/risk", horizon="30m"), "correlations")
    assert drawn["data"][0]["z"] == [[1, tied], [tied, 1]]


def test_breaches_are_counted_listed_and_can_be_opened(desk, client):
    rows = query(desk, "FROM backtest_risk WHERE actual IS NOT NULL")
    worst = rows.sort(rows["actual"] / rows["q01"]).row(-1, named=True)
    assert worst["actual"] < worst["q01"]
    chosen = {"portfolio": worst["portfolio"], "horizon": worst["horizon"]}
    own, page = rows.filter(**chosen), get(client, "/risk", **chosen)

    passes = {tuple(line[:2]): line[3] for line in table(page, "passes")}
    assert passes[worst["portfolio"], "backtest"] == f"{(own['actual'] < own['q01']).mean():.1%}"
    assert ("all prices", "live") in passes
    losses = {line[0][:10]: number(line[2]) for line in table(page, "breaches")}
    assert losses[str(worst["session_date"])] == round(-worst["actual"])

    then = get(client, "/risk", at=worst["checkpoint"].isoformat(), source="backtest", **chosen)
    assert "Backtested, not issued live" in then
    assert worst["actual"] == pytest.approx(min(figure(then, "through-day")["data"][-1]["y"]))


def test_a_record_of_other_positions_or_hours_is_labelled(own_desk, client_of, advance):
    worst = query(own_desk, "FROM backtest_risk ORDER BY actual / q01 DESC NULLS LAST").row(
        0, named=True
    )
    name, chosen = worst["portfolio"], {key: worst[key] for key in ("portfolio", "horizon")}
    held = f"portfolio,instrument,qty,type\n{name},DAX,1,FUT\n{name},DAX,-5,PUT\n"
    (own_desk.root / "positions.csv").write_text(held)
    advance(own_desk, "2025-04-11 14:00")
    page = get(client_of(own_desk), "/risk", **chosen)
    assert table(page, "portfolios")[0][0].endswith("EUR") and "Options are left out" in page
    assert all("other positions" in line[0] for line in table(page, "breaches"))
    assert [name, "backtest other positions"] in [line[:2] for line in table(page, "passes")]

    config = own_desk.root / "rvcast.toml"
    config.write_text(config.read_text().replace("17:00", "16:30"))
    page = get(client_of(Workspace.open(own_desk.root)), "/risk", portfolio=name)
    assert "other hours" in words(page, "other-hours") and "other hours" in str(
        table(page, "passes")
    )


def test_a_live_breach_is_listed_once_its_session_is_settled(own_desk, client_of):
    client, close = client_of(own_desk), at("2025-04-11 17:00")
    assert "2025-04-11" not in str(table(get(client, "/risk"), "breaches"))
    bars = simulate(own_desk.book("eu"), FIRST_DAY, LAST_DAY)
    fallen = bars.filter(pl.col("ts") > at("2025-04-11 11:00", "UTC"))
    fallen = fallen.with_columns(pl.col("open", "high", "low", "close") * 0.96)
    ingest_bars(own_desk, fallen, "feed", close)
    settle(own_desk, "eu", LAST_DAY, close + timedelta(minutes=5))
    assert re.fullmatch("2025-04-11 .* live", table(get(client, "/risk"), "breaches")[0][0])


def test_a_bad_positions_file_is_reported_and_no_older_risk_stands_in(own_desk, client_of, advance):
    (own_desk.root / "positions.csv").write_text("portfolio,instrument,notional\nhedged,DAX,lots\n")
    advance(own_desk, "2025-04-11 14:00")
    client = client_of(own_desk)
    page = get(client, "/risk")
    assert "lots" in words(page, "health")
    assert "No portfolio was valued" in words(page, "no-positions")
    assert len(table(page, "prices")) == 2
    assert client.get("/api/v1/risk/latest?book=eu").json()["risk"] == []
    assert len(table(get(client, "/risk", at=str(at("2025-04-11 12:00"))), "portfolios")) == 2
