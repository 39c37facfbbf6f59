"""Each screen warns of liouville's bands where they are narrow, and only there."""

import polars as pl
import pytest

from rvcast.pipeline.reporting.readout import in_trader_units
from rvcast.pipeline.steps.checkpoint import issue
from tests.monitor.reading import get, number, table
from tests.support import EU, at, in_process, query, simulated_workspace

WARNING, NOON = "bands are too narrow on real prices", "2025-04-11 12:00"


@pytest.fixture(scope="module", params=["predictive", "mle"])
def book(request, tmp_path_factory):
    """A method, and a workspace whose DAX lacks an hour of the last morning."""

    def with_gap(bars):
        lost = pl.col("ts").is_between(at("2025-04-11 09:00", "UTC"), at("2025-04-11 10:00", "UTC"))
        return bars.filter(~(lost & (pl.col("instrument") == "DAX")))

    config = EU + f'activity_method = "{request.param}"\n'
    workspace = simulated_workspace(tmp_path_factory.mktemp("bands"), config, edit=with_gap)
    issue(workspace, "eu", at(NOON))
    return request.param, workspace


def test_the_warning_follows_the_method_on_every_screen(book, client_of):
    method, workspace = book
    client, folder = client_of(workspace), workspace.root
    screens = [
        get(client, "/", model="liouville", date="2025-04-11"),
        get(client, "/model"),
        in_process("forecast", "--at", NOON, "-w", folder).stdout,
        in_process("fit", "--as-of", "2025-04-11", "-w", folder).stdout,
    ]
    assert [WARNING in " ".join(text.split()) for text in screens] == [method == "mle"] * 4
    assert WARNING not in get(client, "/", model="adaptive", date="2025-04-11")


def test_one_screen_gives_one_figure_for_the_past(book):
    method, workspace = book
    rows = query(workspace, "FROM forecasts WHERE horizon = 'rest' AND instrument = 'DAX'")
    assert rows["estimated"].min() > 0
    assert rows["estimated"].n_unique() == {"predictive": 1, "mle": 2}[method]
    shown = in_trader_units(rows, workspace.book("eu"))
    assert shown["model"].n_unique() == 2 and shown["vol_so_far"].n_unique() == 1


def test_a_price_cone_names_its_model_under_the_other(client):
    assert "By adaptive" in get(client, "/", model="liouville", chart="price")
    assert "By adaptive" not in get(client, "/", model="adaptive", chart="price")


def test_the_model_page_shows_the_papers_m_beside_the_one_in_use(desk, client):
    latest = "FROM activity WHERE instrument = 'FTSE' ORDER BY session_date DESC, fitted_at DESC"
    fit, [shown, *_] = (
        query(desk, latest).row(0, named=True),
        table(get(client, "/model"), "activities"),
    )
    assert [number(shown[1]), number(shown[3])] == pytest.approx(
        [fit["m"], fit["paper_m"]], abs=0.06
    )
    assert fit["m"] < fit["paper_m"]


def test_the_record_takes_any_reference(client):
    assert "ratios to those of garch" in get(
        client, "/record", source="backtest", reference="garch"
    )
    assert client.get("/record", params={"reference": "none"}).status_code in (400, 404)
