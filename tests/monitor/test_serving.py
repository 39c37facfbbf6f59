"""Who is served, and the two commands."""

import signal
import subprocess
import sys

import httpx
import pytest

from rvcast.cli import main
from rvcast.monitor.access import TOKEN_VARIABLE, check_token
from rvcast.monitor.server import running
from rvcast.pipeline.common.errors import RvcastError
from rvcast.pipeline.store.writing.writer import writing
from tests.support import empty_workspace

TOKEN = "correct-horse-battery"
ROUTES = [
    "/",
    "/healthz",
    "/metrics",
    "/api/v1/books",
    "/openapi.json",
    "/_/pulse",
    "/_/static/live.js",
]


@pytest.mark.parametrize("host", ["localhost:8050", "127.0.0.1", "[::1]:8050", "LOCALHOST"])
def test_loopback_names_are_served(client, host):
    assert client.get("/api/v1/books", headers={"host": host}).status_code == 200


@pytest.mark.parametrize(
    "host", ["desk.example", "localhost.example:8050", "127.0.0.1.example", ""]
)
def test_other_names_are_refused_without_a_token(client, host):
    assert {client.get(path, headers={"host": host}).status_code for path in ROUTES} == {400}


@pytest.mark.parametrize("path", ROUTES)
def test_a_token_guards_every_route(desk, client_of, path):
    client = client_of(desk, TOKEN)
    for wrong in ("", "Bearer", f"Bearer {TOKEN}x", "Basic not-base64", TOKEN, b"Basic \xff"):
        assert client.get(path, headers={"authorization": wrong}).status_code == 401
    assert client.get(path, auth=("anyone", TOKEN)).status_code == 200
    bearer = {"authorization": f"Bearer {TOKEN}", "host": "desk.example"}
    assert client.get(path, headers=bearer).status_code == 200


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "", "desk.example"])
def test_serving_beyond_loopback_needs_a_long_token(host):
    with pytest.raises(RvcastError, match=f"Set {TOKEN_VARIABLE}"):
        check_token(host, None)
    with pytest.raises(RvcastError, match="too short"):
        check_token(host, "secret")
    check_token(host, TOKEN)


def test_nothing_can_be_written(client):
    assert {client.post(path).status_code for path in ROUTES} == {405}


def test_pages_are_served_during_a_write(own_desk, client_of):
    with writing(own_desk.root):
        pass  # The copy has moved, so its first use publishes it afresh.
    with writing(own_desk.root):
        assert "as of 12:00 BST" in client_of(own_desk).get("/").text


@pytest.mark.slow
def test_the_token_comes_from_the_environment(desk, monkeypatch):
    monkeypatch.setenv(TOKEN_VARIABLE, "short")
    with pytest.raises(RvcastError, match="too short"), running(desk, port=0):
        pass
    monkeypatch.setenv(TOKEN_VARIABLE, TOKEN)
    with running(desk, port=0) as url:
        assert httpx.get(url, trust_env=False).status_code == 401
        assert httpx.get(url, trust_env=False, auth=("", TOKEN)).status_code == 200


@pytest.mark.slow
def test_the_command_serves_until_stopped_and_a_busy_port_is_explained(desk):
    command = [sys.executable, "-m", "rvcast", "monitor", "-w", desk.root, "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            url = httpx.URL(process.stdout.readline().split()[-1])
            assert url.host == "127.0.0.1"
            assert httpx.get(url.join("/healthz"), trust_env=False, timeout=60).json()["healthy"]
            with pytest.raises(RvcastError, match="is in use"), running(desk, port=url.port):
                pass
        finally:
            process.send_signal(signal.SIGTERM)
        assert process.wait(30) == 0


def test_a_report_that_cannot_be_made_says_why(desk, tmp_path, monkeypatch, capsys):
    def refusal(workspace, out):
        monkeypatch.setattr(
            sys, "argv", ["rvcast", "report", f"-w{workspace.root}", f"--out={out}"]
        )
        with pytest.raises(SystemExit) as stopped:
            main()
        assert not out.exists()
        return stopped.value.code, capsys.readouterr().err

    status, message = refusal(empty_workspace(tmp_path / "new"), tmp_path / "r.html")
    assert status == 1 and "rvcast backtest" in message
    status, message = refusal(desk, tmp_path / "missing" / "r.html")
    assert status == 1 and "Choose another --out" in message
    status, message = refusal(desk, tmp_path / "prices.csv")
    assert status == 2 and "FILE.html" in message
