"""The routes that programs use."""

import re
from datetime import datetime

import jsonschema
import pytest
from fastapi.openapi.models import OpenAPI
from pydantic_core import to_jsonable_python

from rvcast.monitor.app import PAGES
from rvcast.pipeline.steps.checkpoint import issue
from rvcast.pipeline.steps.replay import set_replay_clock
from tests.support import EU, at, empty_workspace, query


def test_books(client):
    assert client.get("/api/v1/books").json() == {
        "simulated": True,
        "books": [
            {
                "book": "eu",
                "timezone": "Europe/London",
                "instruments": ["FTSE", "DAX"],
                "spreads": ["pair"],
                "horizons": ["rest", "30m", "60m", "day"],
                "primary_model": "adaptive",
            }
        ],
    }


def test_the_latest_forecasts_are_those_of_the_view(desk, client):
    served = client.get("/api/v1/forecasts/latest?book=eu").json()["forecasts"]
    stored = query(desk, "FROM latest_forecasts")
    assert len(served) == len(stored) == 12
    for row in served:
        same = stored.filter(instrument=row["instrument"], horizon=row["horizon"]).to_dicts()[0]
        for name, value in row.items():
            if isinstance(same[name], datetime):
                assert datetime.fromisoformat(value) == same[name]
            elif isinstance(value, float):
                assert value == pytest.approx(same[name], rel=1e-12, abs=0)
            else:
                assert str(value) == str(same[name])


def test_a_past_session_is_filtered_and_in_order(client):
    chosen = {"model": "liouville", "instrument": "pair", "horizon": "30m"}
    asked = {"book": "eu", "session_date": "2025-04-10", **chosen}
    rows = client.get("/api/v1/forecasts", params=asked).json()["forecasts"]
    assert [row["checkpoint"] for row in rows] == [
        f"2025-04-10T{hour:02d}:00:00Z" for hour in (8, 9, 11, 13, 15)
    ]
    assert all(asked.items() <= row.items() and row["actual"] > 0 for row in rows)


@pytest.mark.parametrize(
    ("route", "asked", "view", "count"),
    [
        ("curve/latest", {"instrument": "pair"}, "forecast_curve", 60),
        ("drivers/latest", {}, "forecast_drivers", 15),
        ("covariances/latest", {"horizon": "30m"}, "forecast_covariances", 4),
        ("prices/latest", {"instrument": "DAX"}, "forecast_prices", 3),
        ("prices", {"session_date": "2025-04-10", "horizon": "rest"}, "forecast_prices", 10),
        ("risk/latest", {}, "portfolio_risk", 6),
        ("risk", {"session_date": "2025-04-10", "portfolio": "hedged"}, "portfolio_risk", 15),
    ],
)
def test_a_route_gives_the_rows_of_its_view(desk, client, route, asked, view, count):
    answer = client.get(f"/api/v1/{route}", params={"book": "eu", **asked}).json()
    served = answer[route.partition("/")[0]]
    wanted = asked if "session_date" in asked else asked | {"checkpoint": "2025-04-11 11:00Z"}
    where = " AND ".join(f"{column} = '{value}'" for column, value in wanted.items())
    stored = query(desk, f"SELECT {', '.join(served[0])} FROM {view} WHERE {where}").to_dicts()
    assert len(served) == count
    assert sorted(served, key=str) == sorted(to_jsonable_python(stored), key=str)
    assert [row["checkpoint"] for row in served] == sorted(row["checkpoint"] for row in served)


def test_a_new_checkpoint_is_served_at_once(own_desk, client_of, advance):
    client = client_of(own_desk)

    def newest():
        return client.get("/api/v1/forecasts/latest?book=eu").json()["forecasts"][0]["checkpoint"]

    assert newest() == "2025-04-11T11:00:00Z"
    advance(own_desk, "2025-04-11 14:00")
    assert newest() == "2025-04-11T13:00:00Z"


def test_an_empty_workspace_has_no_forecasts(tmp_path, client_of):
    client = client_of(empty_workspace(tmp_path))
    assert client.get("/api/v1/forecasts/latest?book=eu").json()["forecasts"] == []
    assert client.get("/api/v1/risk/latest?book=eu").json()["risk"] == []
    assert "rvcast_simulated 1.0" in client.get("/metrics").text


@pytest.mark.parametrize(
    ("address", "status", "message"),
    [
        ("forecasts/latest", 400, "book: Field required"),
        ("forecasts/latest?book=eu&instrumnet=DAX", 400, "instrumnet"),
        ("forecasts/latest?book=eu' OR 1=1", 400, "Its books are: eu"),
        ("forecasts/latest?book=eu&horizon=2h", 400, "rest, 30m, 60m, day"),
        ("forecasts?book=eu&session_date=10/04/2025", 400, "could be 2025-10-04 or 2025-04-10"),
        ("forecasts?book=eu&session_date=soon", 400, "is not a date"),
        ("risk/latest?book=eu&portfolio=hedge", 400, "Choose from: <b>long, hedged"),
        ("prices/latest?book=eu&instrument=pair", 400, "Choose from: FTSE, DAX."),
        ("bars", 404, "Not Found"),
    ],
)
def test_a_mistake_is_explained(client, address, status, message):
    response = client.get(f"/api/v1/{address}")
    assert response.status_code == status
    assert message in response.json()["error"]


def test_healthz_and_metrics_follow_the_workspaces_health(client, own_desk, client_of):
    assert client.get("/healthz").json() == {"healthy": True, "problems": []}
    assert "\nrvcast_healthy 1.0\n" in client.get("/metrics").text

    set_replay_clock(own_desk, at("2025-04-11 16:30"))
    unwell = client_of(own_desk)
    response = unwell.get("/healthz")
    assert response.status_code == 503
    assert "stale_feed" in [problem["kind"] for problem in response.json()["problems"]]
    metrics = unwell.get("/metrics").text
    assert "\nrvcast_healthy 0.0\n" in metrics
    assert 'rvcast_problems{book="eu",kind="stale_feed"} 1.0' in metrics


def test_a_mistake_in_the_configuration_is_unhealthy_everywhere_at_once(own_desk, client_of):
    client, config = client_of(own_desk), own_desk.root / "rvcast.toml"
    assert client.get("/healthz").status_code == 200
    config.write_text(f"{config.read_text()}horizonz = []\n")
    response = client.get("/healthz")
    assert (response.status_code, response.json()["problems"][0]["kind"]) == (503, "configuration")
    assert "\nrvcast_healthy 0.0\n" in client.get("/metrics").text
    page = client.get("/").text
    assert ("horizonz" in page, "Healthy." in page) == (True, False)


def test_a_catch_up_is_no_measure_of_latency(own_desk, client_of):
    issue(own_desk, "eu", at("2025-04-11 14:00"), origin="scheduled", now=at("2025-04-12 01:13"))
    metrics = client_of(own_desk).get("/metrics").text
    assert 'last_checkpoint_timestamp_seconds{book="eu"}' in metrics
    assert "latency_seconds{" not in metrics


def test_metrics(desk, client):
    lines = [line for line in client.get("/metrics").text.splitlines() if line[0] != "#"]
    samples = {name: float(value) for name, value in (line.split() for line in lines)}
    assert len(samples) == len(lines)
    assert all(re.fullmatch(r'[a-z_]+(\{(\w+="\w+",?)+\})?', name) for name in samples)
    noon = at("2025-04-11 12:00").timestamp()
    assert samples['rvcast_last_bar_timestamp_seconds{book="eu",instrument="DAX"}'] == noon
    assert samples['rvcast_last_checkpoint_timestamp_seconds{book="eu"}'] == noon
    assert samples['rvcast_checkpoint_latency_seconds{book="eu"}'] == 2
    row = query(desk, "FROM latest_forecasts WHERE instrument = 'DAX' AND horizon = 'rest'")
    vol = samples['rvcast_forecast_volatility_ratio{book="eu",horizon="rest",instrument="DAX"}']
    assert vol == pytest.approx(row["annualised_vol"].item())


def test_a_changed_configuration_is_taken_up_unless_it_is_wrong(tmp_path, client_of):
    workspace = empty_workspace(tmp_path)
    client = client_of(workspace)
    for config in (EU.replace("books.eu", "books.europe"), "[books"):
        (tmp_path / "rvcast.toml").write_text(config)
        assert [b["book"] for b in client.get("/api/v1/books").json()["books"]] == ["europe"]


def test_the_schema_describes_each_public_route_and_its_answers(client):
    schema = client.get("/openapi.json").json()
    OpenAPI.model_validate(schema)
    assert not any(path.startswith("/_/") or path in PAGES for path in schema["paths"])
    assert {"/api/v1/forecasts", "/healthz", "/metrics"} < set(schema["paths"])
    given = {"book": "eu", "session_date": "2025-04-10"}
    for path, route in schema["paths"].items():
        parameters, answers = route["get"].get("parameters", []), route["get"]["responses"]
        assert all(it["description"] and it["schema"]["type"] == "string" for it in parameters)
        assert "422" not in answers
        needed = {it["name"]: given[it["name"]] for it in parameters if it["required"]}
        for asked, status in ((needed, 200), ({}, 400 if needed else 200)):
            response = client.get(path, params=asked)
            assert response.status_code == status
            if path != "/metrics":
                promised = answers[str(status)]["content"]["application/json"]["schema"]
                jsonschema.validate(response.json(), promised | schema)
                with pytest.raises(jsonschema.ValidationError):
                    jsonschema.validate({}, promised | schema)


def test_the_schema_asks_for_the_token_where_there_is_one(desk, client, client_of):
    token = "correct-horse-battery"
    guarded = client_of(desk, token).get("/openapi.json", auth=("", token)).json()
    assert guarded["paths"]["/api/v1/books"]["get"]["security"] == [{"HTTPBearer": []}]
    assert "security" not in client.get("/openapi.json").text
