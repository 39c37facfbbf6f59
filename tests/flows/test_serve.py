"""`rvcast serve` as a process, with its own Prefect server."""

import socket
import subprocess
import sys
import time
from datetime import timedelta

import httpx
import pytest

from benchmarks.desk import Desk, Rest, free_port, open_books, until
from rvcast.pipeline.common.atomic import replacing
from rvcast.pipeline.market.times import local
from tests.support import empty_workspace, rvcast
from tests.webhook import webhook

pytestmark = pytest.mark.slow
PATIENCE, BAR = 240, timedelta(minutes=5)


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


# `rvcast serve`, on a clock that the test can put forward, and with health watched more often.
LAUNCHER = """
import datetime, pathlib, sys
from rvcast.cli import main
from rvcast.pipeline.market import clock
from rvcast.pipeline.serving import keeper

note, now = pathlib.Path(sys.argv.pop(1)), clock.now
clock.now = lambda: now() + datetime.timedelta(seconds=float(note.read_text()))
keeper._WATCH_EVERY = 2
main()
"""


class HurriedDesk(Desk):
    def command(self):
        return [sys.executable, "-c", LAUNCHER, self._note, *super().command()[3:]]

    def move_to(self, moment):
        with replacing(self._note) as draft:
            draft.write_text(str(moment.timestamp() - time.time()))

    @property
    def _note(self):
        return self.workspace.root / "ahead"


def test_serve_forecasts_on_schedule_is_killed_and_recovers_unaided(tmp_path):
    desk = HurriedDesk(tmp_path, f"{open_books(1, bar=5, steps=24)}[serve]\nwait_seconds = 200\n")
    at = desk.next_checkpoint(5, notice=300)
    desk.feed(at - BAR)
    desk.move_to(at - BAR + timedelta(seconds=1))
    config = tmp_path / "rvcast.toml"
    prefect = Rest(base_url=f"http://127.0.0.1:{desk.prefect_port}", trust_env=False, timeout=60)

    def find(things, **wanted):
        return prefect.post(f"/api/{things}/filter", json=wanted).json()

    def runs_in(state):
        runs = find("flow_runs", flow_runs={"state": {"type": {"any_": [state]}}})
        return [run["name"] for run in runs]

    with webhook() as hook, desk.serving(RVCAST_WEBHOOK_URL=hook.url) as serve:
        second = subprocess.run(desk.command(), capture_output=True, text=True, timeout=PATIENCE)
        assert second.returncode == 1
        assert "already running" in second.stderr
        assert "<html" in prefect.get("/", follow_redirects=True).text.lower()
        with pytest.raises(httpx.HTTPStatusError, match="403"):
            prefect.get("/api/health", headers={"origin": "http://page.test"})
        zones = {s["schedule"]["timezone"] for d in find("deployments") for s in d["schedules"]}
        assert zones == {desk.workspace.book("b0").timezone}
        desk.wait_for_catch_ups()

        # A book is added while it runs. It has no bars, so it fails, and the other must not.
        empty = open_books(2, bar=5, steps=24).partition("[books.b1]")[2]
        config.write_text(f"{config.read_text()}[books.empty]{empty}")
        until(lambda: "now in force" in desk.log.read_text(), PATIENCE)
        assert desk.statuses(at) == {}
        desk.move_to(at)
        desk.feed(at)
        assert until(lambda: desk.statuses(at), PATIENCE) == {"b0": "ok"}
        logged = "SELECT url FROM runs WHERE book = 'b0' AND scheduled_for = ? AND error IS NULL"
        [(url,)] = until(lambda: desk.ask(logged, at), PATIENCE)
        [table] = find("artifacts", artifacts={"flow_run_id": {"any_": [url.rpartition("/")[2]]}})
        assert "90% band" in str(table["data"])
        until(lambda: any(post["kind"] == "failed_run" for post in hook.posts), PATIENCE)
        assert "0 informative sessions" in str(hook.posts)
        assert "s3cret" not in desk.log.read_text()

        desk.move_to((missed := at + BAR) - timedelta(seconds=14))
        name = f"b0 {local(missed, desk.workspace.book('b0'))}"
        until(lambda: name in runs_in("RUNNING"), PATIENCE)
        serve.kill()
    until(lambda: not is_listening(desk.prefect_port), 60)
    before = desk.ask("SELECT checkpoint, mean, issued_at FROM forecasts")

    config.write_text(config.read_text().partition("[serve]")[0] + "[serve]\nwait_seconds = 0")
    desk.move_to(missed + timedelta(seconds=31))
    desk.feed(missed)
    with desk.serving() as serve:
        assert until(lambda: desk.statuses(missed), PATIENCE) == {"b0": "late"}
        assert name in runs_in("CRASHED")
        assert not any("empty" in deployment["name"] for deployment in find("deployments"))
    assert serve.returncode == 0
    assert not is_listening(desk.port)
    assert not is_listening(desk.prefect_port)
    assert "Traceback" not in desk.log.read_text()
    assert set(before) < set(desk.ask("SELECT checkpoint, mean, issued_at FROM forecasts"))
    assert desk.ask("SELECT DISTINCT count(*) FROM forecasts GROUP BY checkpoint") == [(16,)]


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
