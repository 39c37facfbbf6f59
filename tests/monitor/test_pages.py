"""What the pages say, against figures worked out from the views."""

import html
import re
import tarfile
from dataclasses import replace
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from contourpy import contour_generator
from matplotlib.path import Path as Outline

from rvcast.monitor.app import PAGES
from rvcast.monitor.figures.density import MASSES, contours
from rvcast.monitor.figures.parts import values
from rvcast.monitor.figures.style import colours_of
from rvcast.pipeline import health
from rvcast.pipeline.models.liouville.daily import D_BOUND
from rvcast.pipeline.models.outputs.law_codec import law_from_json
from rvcast.pipeline.serving.runs import RunRow, record_runs
from rvcast.pipeline.steps.checkpoint import issue
from rvcast.pipeline.steps.fit import fit_book
from rvcast.pipeline.steps.replay import set_replay_clock
from rvcast.pipeline.workspace.folder import Workspace
from tests.monitor.reading import figure, get, number, table, words
from tests.support import EU, LAST_DAY, at, empty_workspace, query, simulated_workspace


def test_the_table_shows_the_latest_forecast_in_a_traders_units(desk, client):
    latest = query(desk, "FROM latest_forecasts WHERE instrument = 'DAX'")
    rest, day = (latest.filter(horizon=name).row(0, named=True) for name in ("rest", "day"))
    opening = query(
        desk,
        "SELECT mean FROM forecasts WHERE checkpoint = ? AND instrument = 'DAX' "
        "AND horizon = 'day' AND model = 'adaptive'",
        [at("2025-04-11 09:00")],
    ).item()
    page = get(client, "/")
    rows = table(page, "board")
    assert [row[0] for row in rows] == ["FTSE", "DAX", "pair spread"]
    assert rows[1][1:5] == [
        f"{np.sqrt(rest['accrued'] * 252 * 8 / 3):.1%}",
        f"{rest['annualised_vol']:.1%}",
        f"±{rest['expected_move']:.2%}",
        f"{100 * rest['annualised_vol_q05']:.1f}–{rest['annualised_vol_q95']:.1%}",
    ]
    change = 100 * (day["annualised_vol"] - np.sqrt(252 * opening))
    assert float(rows[1][-3].replace("−", "-")) == pytest.approx(change, abs=0.05)
    assert "as of 12:00 BST" in page
    assert "Healthy." in page


def test_the_fan_leaves_the_path_and_ends_on_the_days_forecast(desk, client):
    day = query(desk, "FROM latest_forecasts WHERE instrument = 'DAX' AND horizon = 'day'")
    outer, _, mean, path, _ = figure(get(client, "/", show="DAX"), "accumulation")["data"]
    assert (mean["x"][0], mean["y"][0]) == (path["x"][-1], path["y"][-1])
    assert mean["x"] == list(range(36, 97))
    assert [step for step in mean["x"] if mean["marker"]["size"][step - 36]] == [42, 48, 96]
    ends = [outer["y"][60], mean["y"][60], outer["y"][61]]
    assert ends == pytest.approx([1e4 * day[name].item() for name in ("q05", "mean", "q95")], 1e-4)


@pytest.mark.parametrize(
    ("model", "shape"),
    [
        ("adaptive", "SELECT ts, mean FROM forecast_curve WHERE checkpoint = '2025-04-11 11:00Z'"),
        (
            "liouville",
            "SELECT step, rho FROM seasonality WHERE session_date = '2025-04-11' AND step > 36",
        ),
    ],
)
def test_the_fan_follows_the_models_curve(desk, client, model, shape):
    steps = query(desk, f"{shape} AND instrument = 'DAX' ORDER BY 1")[:, 1].to_numpy()
    mean = figure(get(client, "/", show="DAX", model=model), "accumulation")["data"][2]
    drawn = np.diff(mean["y"])
    assert drawn / drawn.sum() == pytest.approx(steps / steps.sum(), rel=1e-3)


def test_todays_event_is_named_and_marked(client):
    page = get(client, "/")
    assert '<span class="event">&lt;i&gt;Budget 13:30 BST' in page
    [label] = figure(page, "accumulation")["layout"]["annotations"]
    assert (label["text"], label["x"]) == ("&lt;i&gt;Budget", 54)
    assert "Budget" not in get(client, "/", session="2025-04-10")


def test_the_drivers_lead_from_the_usual_volatility_to_the_forecast(desk, client):
    page = get(client, "/", show="DAX")
    excess, usual, *effects = map(number, re.findall(r"[+−]?[\d.]+%", words(page, "reasons")))
    excess *= -1 if "under" in words(page, "reasons") else 1
    vol = number(table(page, "board")[1][2])
    assert usual * (1 + excess / 100) == pytest.approx(vol, rel=0.015)
    assert usual * np.prod(1 + np.array(effects) / 100) == pytest.approx(vol, rel=0.05)
    assert f"DAX {vol}% {excess:+.0f}%".replace("-", "−") in words(get(client, "/books"), "books")
    assert 'id="reasons"' not in get(client, "/", model="liouville")


def test_contours_leave_out_the_chance_that_a_price_stands_still(desk):
    stored = "SELECT law FROM forecast_laws WHERE model = 'adaptive' AND len(instruments) = 2"
    law = law_from_json(query(desk, stored)["law"][0])

    def with_zeros(chance):
        return contours(replace(law, margins=replace(law.margins, zero=np.array([chance, 0]))))

    assert with_zeros(0.3).still == pytest.approx(0.3, abs=0.03)
    assert np.isfinite(with_zeros(0.3).log_density).all()
    assert with_zeros(0.99) is None


@pytest.mark.parametrize("model", ["adaptive", "liouville"])
@pytest.mark.parametrize("time", ["09:00", "16:00"])
def test_the_contours_hold_what_they_claim(desk, client, model, time):
    where = "WHERE checkpoint = ? AND model = ? AND horizon = 'rest'"
    key = [at(f"2025-04-10 {time}"), model]
    law = query(desk, f"SELECT law FROM forecast_laws {where} AND len(instruments) = 2", key).item()
    so_far = dict(query(desk, f"SELECT instrument, accrued FROM forecasts {where}", key).rows())
    days = law_from_json(law).sample(20_000, rng=5) + np.array([so_far["FTSE"], so_far["DAX"]])
    points = np.sqrt(252 * days)[:, ::-1]

    drawn = figure(get(client, "/", at=f"2025-04-10 {time}", model=model, x="DAX"), "density")
    shaded = [trace for trace in drawn["data"] if trace.get("type") == "contour"][-3:]
    for trace, mass in zip(shaded, MASSES, strict=True):
        [outline] = contour_generator(trace["x"], trace["y"], trace["z"]).lines(0)
        assert (outline[0] == outline[-1]).all()
        assert Outline(outline).contains_points(points).mean() == pytest.approx(mass, abs=0.035)

    rv = query(desk, "SELECT instrument, rv FROM daily_rv WHERE session_date = '2025-04-10'")
    across, up = drawn["layout"]["shapes"]
    expected = [np.sqrt(252 * dict(rv.rows())[name]) for name in ("DAX", "FTSE")]
    assert [across["x0"], up["y0"]] == pytest.approx(expected)


def test_a_backtested_session_says_so_and_has_no_contours(client):
    page = get(client, "/", session="2025-04-08")
    assert "Backtested, not issued live" in page
    assert len(table(page, "board")) == 3
    assert 'id="density"' not in page
    assert "not issued live" not in get(client, "/", session="2025-04-10")


@pytest.mark.parametrize(
    ("address", "said"),
    [
        ("/?at=2025-04-10 12:00", ""),
        ("/?at=2025-04-10 11:30", "This is the last before it, at 10:00 BST."),
        ("/risk?at=2025-04-10 07:00", "This is the session's first, at 09:00 BST."),
        ("/?session=2025-04-08&source=live", "so this is the backtest's forecast."),
        ("/risk?portfolio=gone", 'no portfolio "gone", so the charts are of "<b>long".'),
        ("/model?session=2025-04-08", "The nearest is that for 2025-04-10."),
        ("/model?source=backtest", "A backtest keeps no fits"),
    ],
)
def test_a_page_says_when_it_shows_something_else(client, address, said):
    instead = words(client.get(address).text, "instead")
    assert said in instead and bool(instead) == bool(said)


def test_a_session_without_forecasts_says_how_to_get_one(client):
    page = html.unescape(get(client, "/", session="2025-01-08"))
    assert 'rvcast forecast --book eu --at "2025-01-08 09:00"' in page
    assert 'id="accumulation"' in page
    assert "does not trade on 2025-01-11" in get(client, "/", session="2025-01-11")


@pytest.fixture(scope="module")
def empty_client(tmp_path_factory, client_of):
    return client_of(empty_workspace(tmp_path_factory.mktemp("empty")))


@pytest.mark.parametrize(
    ("path", "command"),
    [
        ("/", "rvcast ingest"),
        ("/risk", "rvcast ingest"),
        ("/model", "rvcast fit --book eu"),
        ("/record", "rvcast backtest --book eu"),
        ("/record?source=live", "rvcast serve"),
        ("/operations", "rvcast serve"),
    ],
)
def test_an_empty_page_names_the_command_that_fills_it(empty_client, path, command):
    page = empty_client.get(path).text
    assert (
        f"<code>{command}" in page.partition('<section id="health"')[2].partition("</section>")[2]
    )
    assert "Simulated prices" in page


def test_real_prices_are_not_marked_as_simulated(tmp_path, client_of):
    workspace = empty_workspace(tmp_path, EU.replace("simulated = true", ""))
    assert "imulated" not in get(client_of(workspace), "/")


@pytest.mark.parametrize(
    ("address", "message"),
    [
        ("/?book=us", "Its books are: eu"),
        ("/?model=har", "Choose from: adaptive, liouville"),
        ("/?session=yesterday", "is not a date"),
        ("/?at=noon", "is not a date and time"),
        ("/books?source=paper", "Choose from: live, backtest"),
        ("/?x=pair", "Choose from: FTSE, DAX."),
        ("/risk?horizon=day", "Choose from: rest, 30m, 60m"),
        ("/?chart=volume", "Choose from: variance, price"),
        ("/model?show=CAC", "Choose from: FTSE, DAX, pair"),
        ("/record?horizon=day", "Choose from: rest, 30m, 60m"),
        ("/record?instrument=CAC", "Choose from: FTSE, DAX, pair"),
    ],
)
def test_a_wrong_choice_is_explained(client, address, message):
    response = client.get(address)
    assert response.status_code == 400
    assert message in response.text


def test_the_clock_is_in_minutes_of_the_session(client):
    bars = figure(get(client, "/model"), "clock")["data"][0]
    assert len(bars["y"]) == 96
    assert sum(bars["y"]) == pytest.approx(480, rel=1e-4)
    assert "no opens" not in get(client, "/model")


def test_adaptive_comes_first_on_the_model_page(desk, client):
    page = get(client, "/model", show="DAX")
    assert page.index("The adaptive model") < page.index("The liouville model")
    newest = "session_date = '2025-04-11' AND instrument = 'DAX'"
    day = query(desk, f"SELECT sum(usual), sum(expected) FROM adaptive_shape WHERE {newest}").row(0)
    drawn = [np.mean(np.square(trace["y"])) / 252 for trace in figure(page, "shape")["data"]]
    assert drawn == pytest.approx(day, rel=1e-5)
    assert [row[:2] for row in table(page, "events")] == [["<i>Budget", "1"]]
    assert len(table(page, "drivers")) == 5
    pairs = "FROM forecast_pairs WHERE model = 'adaptive' AND horizon = 'rest' ORDER BY checkpoint"
    tied = round(query(desk, pairs)["correlation"][-1], 3)
    assert figure(page, "dependence")["data"][0]["z"] == [[1, tied], [tied, 1]]


@pytest.mark.parametrize(("kind", "last"), [("harq", "quarticity"), ("arfima", "ar5")])
def test_each_daily_model_is_drawn_against_the_daily_rv(tmp_path, client_of, kind, last):
    """Volatility grows from day to day, which takes ARFIMA's d to its bound."""
    power = ((pl.col("ts").dt.date() - LAST_DAY).dt.total_days() / 200).exp()
    prices = (pl.col("open", "high", "low", "close") / 5000).pow(power)
    config = f'{EU}daily_model = "{kind}"'
    workspace = simulated_workspace(
        tmp_path, config, date(2024, 3, 1), edit=lambda bars: bars.with_columns(prices)
    )
    fit = fit_book(workspace, "eu", LAST_DAY)
    page = get(client_of(workspace), "/model")
    _, realized, fitted = figure(page, "daily")["data"]
    rv = query(workspace, "FROM daily_rv WHERE NOT is_spread AND session_date = '2025-04-10'")
    assert realized["x"][-1] == fitted["x"][-1] == "2025-04-10"
    assert realized["y"][-1] == pytest.approx(np.sqrt(252 * rv["rv"].mean()), rel=1e-5)
    assert f"{kind.upper()} coefficients" in page
    assert table(page, "coefficients")[-3][0] == last
    at_bound = fit["coefficients"][0]["estimate"] == pytest.approx(D_BOUND)
    assert ('id="at-bound"' in page) == at_bound == (kind == "arfima")


@pytest.mark.parametrize(
    ("source", "view", "models"),
    [("live", "forecasts", 2), ("backtest", "backtest_forecasts", 5)],
)
def test_each_record_is_scored_on_its_own_forecasts(desk, client, source, view, models):
    rows = query(
        desk,
        f"FROM {view} WHERE model = 'adaptive' AND horizon = 'rest' AND instrument <> 'pair' "
        "AND actual IS NOT NULL",
    )
    page = get(client, "/record", source=source)
    losses = table(page, "losses")
    assert len(losses) == models
    assert losses[0][6] == f"{rows['actual'].is_between(rows['q05'], rows['q95']).mean():.1%}"

    pit = figure(page, "record-pit-adaptive")["data"][0]
    assert sum(pit["customdata"]) == pytest.approx(1, abs=1e-4)
    assert sum(pit["customdata"][:5]) == pytest.approx((rows["actual"] <= rows["q50"]).mean(), 1e-3)

    ratio = rows["actual"] / rows["mean"]
    assert table(page, "misses")[0][-1] == f"{(ratio - ratio.log() - 1).max():.1f}"


def test_today_says_how_well_the_chosen_models_band_has_held(desk, client):
    held = query(
        desk,
        "SELECT avg((actual BETWEEN q05 AND q95)::INT) FROM backtest_forecasts "
        "WHERE model = 'liouville' AND horizon = 'rest' AND instrument <> 'pair'",
    ).item()
    assert re.search(f"held {held:.1%} in 2\\d backtested", get(client, "/", model="liouville"))


def test_a_short_live_record_gives_way_to_the_backtest(client):
    assert "Backtest of eu" in get(client, "/record")


def test_operations_counts_checkpoints_and_shows_failures(own_desk, client_of, advance):
    advance(own_desk, "2025-04-11 16:00", late=True)
    time = at("2025-04-11 10:00")
    runs = [RunRow("bad", "settle", "eu", None, time, time, "<b>No space</b>", "javascript:1")]
    for run in range(1, 30):
        later = time + timedelta(minutes=run)
        runs.append(
            RunRow(f"{run}", "prepare", "eu", None, later, later, None, "http://localhost/r")
        )
    record_runs(own_desk, runs)
    page = get(client_of(own_desk), "/operations")
    assert table(page, "checkpoints") == [
        ["2025-04-11", "", "4", "5"],
        ["2025-04-10", "", "5", "5"],
    ]
    assert "14:00 BST: missing" in page
    assert "16:00 BST: late" in page
    assert "Median 2.0 s" in page
    assert table(page, "runs")[-1] == ["<b>No space</b>"]
    assert 'href="http://localhost/r"' in page
    assert "javascript:" not in page


def test_a_cancelled_checkpoint_is_not_drawn_as_missing(own_desk, client_of, advance):
    advance(own_desk, "2025-04-11 16:00")
    due, ended = at("2025-04-11 14:00"), at("2025-04-11 13:45")
    record_runs(own_desk, [RunRow("1", "checkpoint", "eu", due, ended, ended, cancelled=True)])
    page = get(client_of(own_desk), "/operations")
    assert "14:00 BST: cancelled" in page
    assert table(page, "checkpoints")[0][2:] == ["4", "4"]
    assert "14:00" in table(page, "runs")[0][2]


def test_the_health_line_comes_first_on_every_page(own_desk, client_of):
    set_replay_clock(own_desk, at("2025-04-11 16:30"))
    client = client_of(own_desk)
    for path in PAGES:
        assert re.search(r'<main>\s*<section id="health" class="unwell">', get(client, path))


def test_a_warning_shows_and_leaves_the_book_healthy(desk, client_of, monkeypatch):
    warning = health.Problem("eu", "events_ending", "Dates run out.", "Add some.", warning=True)
    monkeypatch.setattr(health, "warnings", lambda workspace: [warning])
    client = client_of(desk)
    assert "Dates run out. Add some." in words(get(client, "/operations"), "health")
    assert "Dates run out." in words(get(client, "/books"), "books")
    assert 'rvcast_warnings{book="eu",kind="events_ending"} 1.0' in client.get("/metrics").text
    assert client.get("/healthz").status_code == 200


def test_all_books_are_listed_with_the_unwell_first(own_desk, client_of):
    config = own_desk.root / "rvcast.toml"
    new = '[books."new <i>"]\ninstruments = ["CAC"]\ntimezone = "UTC"\nhours = ["09:00-17:00"]'
    config.write_text(f"{config.read_text()}\n{new}")
    page = get(client_of(own_desk), "/books")
    assert words(page, "health") == "1 of 2 books has a problem."
    listed = words(page, "books")
    assert listed.startswith("new <i> No forecast yet. No fresh price of CAC")
    assert "eu 12:00 BST FTSE" in listed


def test_one_instrument_overnight_through_a_change_of_the_clocks(tmp_path, client_of):
    config = (
        'simulated = true\n[books.fx]\ninstruments = ["EUR"]\ntimezone = "Europe/London"\n'
        'hours = ["22:00-04:00"]\ndays = "all"\nhorizons = []'
    )
    workspace = simulated_workspace(tmp_path, config, date(2025, 8, 20), date(2025, 10, 26))
    issue(workspace, "fx", at("2025-10-26 02:30"))
    client = client_of(workspace)
    page = get(client, "/")
    path = figure(page, "accumulation")["data"][3]
    assert path["x"] == list(range(67))
    assert {"01:30 BST", "01:30 GMT"} < set(path["text"])
    assert "Joint density" not in page
    risk = get(client, "/risk")
    assert figure(risk, "cone-1")["data"] and "Correlations" not in risk
    assert "rvcast risk --book fx --position EUR=1e6" in words(risk, "no-positions")
    assert 'id="clock"' in get(client, "/model")


def test_a_workspace_of_the_first_release_shows_on_every_page(tmp_path, client_of):
    """Its checkpoints have Liouville laws, and no curve, drivers or risk."""
    with tarfile.open(Path(__file__).parents[1] / "store" / "formats" / "003.tar.xz") as tar:
        tar.extractall(tmp_path, filter="data")
    client = client_of(Workspace.open(tmp_path))
    pages = {path: get(client, path) for path in PAGES}
    assert len(figure(pages["/"], "accumulation")["data"][2]["x"]) <= 4
    assert figure(pages["/"], "density")["data"][0]["type"] == "contour"
    assert "No risk is stored" in pages["/risk"]
    assert "No price range is stored" in get(client, "/", chart="price")
    assert "stored without a description of adaptive" in pages["/model"]
    assert figure(pages["/model"], "clock")["data"]
    assert table(pages["/"], "board")[0][2] in words(pages["/books"], "books")


def test_each_of_a_hundred_instruments_has_its_own_colour():
    assert len(set(colours_of(map(str, range(100))).values())) == 100


def test_what_json_cannot_hold_becomes_null():
    assert values(pl.Series([1 / 3, None, np.nan, np.inf])) == [0.3333333, None, None, None]
