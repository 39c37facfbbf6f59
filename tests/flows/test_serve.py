"""`rvcast serve` as a process on the real clock, with its own Prefect server and runner."""

import socket
import subprocess
from datetime import timedelta

import httpx
import pytest

from benchmarks.desk import Desk, Rest, descendants, free_port, is_alive, open_books, until
from rvcast.pipeline.market.hours.times import local
from tests.support import empty_workspace, rvcast
from tests.webhook import webhook

pytestmark = pytest.mark.slow
PATIENCE = 240


def test_prefect_runs_the_schedule_and_serve_is_killed_and_recovers_unaided(tmp_path):
    # The third book has no bars, so it fails, and the others must not.
    config = open_books(2, steps=30) + "[serve]\nwait_seconds = 20\n"
    desk = Desk(tmp_path, config, days=35)
    empty = open_books(3, steps=30).partition("[books.b2]")[2]
    prefect = Rest(base_url=f"http://127.0.0.1:{desk.prefect_port}", trust_env=False, timeout=60)

    def find(things, **wanted):
        return prefect.post(f"/api/{things}/filter", json=wanted).json()

    def running(at):
        name = f"b0 and others {local(at, desk.workspace.book('b0'))}"
        return find("flow_runs", flow_runs={"name": {"any_": [name]}})

    with webhook() as hook, desk.serving(RVCAST_WEBHOOK_URL=hook.url) as serve:
        second = subprocess.run(desk.command(), capture_output=True, text=True, timeout=PATIENCE)
        assert (second.returncode, "already running" in second.stderr) == (1, True)
        assert "<html" in prefect.get("/", follow_redirects=True).text.lower()
        with pytest.raises(httpx.HTTPStatusError, match="403"):
            prefect.get("/api/health", headers={"origin": "http://page.test"})

        def on_schedule():
            desk.keep_up()
            by_prefect = "flow = 'checkpoint' AND state = 'completed' AND url IS NOT NULL"
            return desk.ask(f"SELECT DISTINCT run_id, scheduled_for FROM runs WHERE {by_prefect}")

        [(run_id, at)] = until(on_schedule, PATIENCE)
        assert desk.statuses(at) == {"b0": "ok", "b1": "ok"}
        assert prefect.get(f"/api/flow_runs/{run_id}").json()["auto_scheduled"]

        text = (path := tmp_path / "rvcast.toml").read_text()
        path.write_text(f"{text}[books.empty]{empty}")
        until(lambda: any(post["kind"] == "failed_run" for post in hook.posts), PATIENCE)
        assert "s3cret" not in desk.log.read_text()

        missed = desk.fed_to + timedelta(minutes=1)
        [run] = until(lambda: running(missed), PATIENCE)
        family = descendants(serve.pid)
        serve.kill()
    assert len(family) >= 3  # The server, the runner and the run.
    until(lambda: not any(map(is_alive, family)), 60)
    before = desk.ask("SELECT checkpoint, mean, issued_at FROM forecasts")

    path.write_text(text)
    with desk.serving() as serve:
        until(lambda: desk.keep_up() or len(desk.statuses(missed)) == 2, PATIENCE)
        assert prefect.get(f"/api/flow_runs/{run['id']}").json()["state_type"] == "CRASHED"
        family = descendants(serve.pid)
    assert (serve.returncode, any(map(is_alive, family))) == (0, False)
    assert "Traceback" not in desk.log.read_text()
    assert set(before) < set(desk.ask("SELECT checkpoint, mean, issued_at FROM forecasts"))
    assert len(desk.ask("SELECT DISTINCT count(*) FROM forecasts GROUP BY book, checkpoint")) == 1


@pytest.mark.parametrize(
    ("busy", "free"), [("--port", "--prefect-port"), ("--prefect-port", "--port")]
)
def test_a_busy_port_is_named_with_its_option(tmp_path, busy, free, monkeypatch):
    monkeypatch.delenv("PREFECT_API_URL", raising=False)
    empty_workspace(tmp_path)
    with socket.create_server(("127.0.0.1", 0)) as holder:
        port = holder.getsockname()[1]
        ran = rvcast("serve", "-w", tmp_path, busy, port, free, free_port())
    assert ran.returncode == 1
    assert str(port) in ran.stderr
    assert f"with {busy}" in ran.stderr


def test_an_outside_server_that_refuses_is_named_without_its_password(tmp_path, monkeypatch):
    empty_workspace(tmp_path)
    with webhook() as server:
        server.status = 401
        monkeypatch.setenv(
            "PREFECT_API_URL", f"http://me:s3cret@127.0.0.1:{server.server_port}/api"
        )
        ran = rvcast("serve", "-w", tmp_path, "--port", 0)
    assert ran.returncode == 1
    assert "Check PREFECT_API_URL" in ran.stderr
    assert "s3cret" not in ran.stderr
