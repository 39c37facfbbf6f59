"""A real Prefect server on loopback, and `serve`'s watchdog over it, ticking when a test says."""

import os
import threading
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta
from unittest.mock import patch

import pytest

from benchmarks.desk import Desk, Rest, open_books, until
from rvcast.flows.server import prefect_api
from rvcast.pipeline.market import clock
from rvcast.pipeline.serving.configuration import in_force, sole_server
from tests.support import empty_workspace

PATIENCE = 180


@pytest.fixture(scope="module")
def api(tmp_path_factory):
    eager = {"PREFECT_SERVER_SERVICES_SCHEDULER_RECENT_DEPLOYMENTS_LOOP_SECONDS": "1"}
    with patch.dict(os.environ, eager):
        os.environ.pop("PREFECT_API_URL", None)
        with prefect_api(empty_workspace(tmp_path_factory.mktemp("prefect"))) as started:
            yield started
            started.server.process.stop()


class Serve:
    """It asks Prefect's REST API, as the UI does. `move_to` sets only this process's clock."""

    def __init__(self, api, monkeypatch):
        self.api, self.watchdog, self._ahead, self._held = api, None, timedelta(0), ExitStack()
        self.prefect = Rest(base_url=api.server.url, trust_env=False, timeout=PATIENCE)
        monkeypatch.setattr(clock, "now", lambda: datetime.now(UTC) + self._ahead)

    @property
    def workspace(self):
        return in_force(self.root)

    def start(self, workspace, runner=False):
        """Without a runner, Prefect starts nothing, and no catch-up is asked of it."""
        from rvcast.flows.watchdog import Watchdog

        self.stop()
        self.root = workspace.root
        (workspace.state / "prefect").mkdir(parents=True, exist_ok=True)
        self._held.enter_context(sole_server(self.root))
        self.watchdog = Watchdog(self.workspace, self.api, threading.Event())
        if not runner:
            self.watchdog._keep_runner = lambda: None
            self.watchdog._chores.runs_called_for = lambda *_: []

    def stop(self):
        if self.watchdog:
            self.watchdog._runner.stop()
        self._held.close()

    def configure(self, old, new):
        path = self.root / "rvcast.toml"
        path.write_text(path.read_text().replace(old, new))
        self.tick()

    def move_to(self, time):
        self._ahead = time - datetime.now(UTC)

    def tick(self):
        self.watchdog._tick()
        for thread in self.watchdog._standing_in:
            thread.join(PATIENCE)

    def until(self, found):
        return until(lambda: self.tick() or found(), PATIENCE, pause=0.5)

    def find(self, things, **wanted):
        return self.prefect.post(f"/{things}/filter", json=wanted).json()

    def deployments(self, flow):
        found = self.find("deployments", flows={"name": {"any_": [f"rvcast-{flow}"]}})
        return sorted(found, key=lambda known: known["name"])

    def planned(self, due, flow="checkpoint"):
        """Return the runs that Prefect has planned for a job."""
        start = dict.fromkeys(("after_", "before_"), str(due - timedelta(seconds=20)))
        flows = {"name": {"any_": [f"rvcast-{flow}"]}}
        return self.find("flow_runs", flows=flows, flow_runs={"expected_start_time": start})

    def ask_for(self, deployment, **parameters):
        path = f"/deployments/{deployment['id']}/create_flow_run"
        return self.prefect.post(path, json={"parameters": parameters}).json()

    def state(self, run):
        return self.prefect.get(f"/flow_runs/{run['id']}").json()["state_type"]

    def set_state(self, run, kind, name=None):
        body = {"state": {"type": kind, "name": name}}
        self.prefect.post(f"/flow_runs/{run['id']}/set_state", json=body)

    def ending(self, run):
        final = ("COMPLETED", "FAILED", "CANCELLED", "CRASHED")
        return self.until(lambda: (state := self.state(run)) in final and state)

    def of_run(self, things, run):
        return self.find(things, **{things: {"flow_run_id": {"any_": [run["id"]]}}})


@pytest.fixture
def serve(api, monkeypatch):
    yield (made := Serve(api, monkeypatch))
    made.stop()
    for things in ("deployments", "flow_runs"):
        for known in made.find(things):
            made.prefect.delete(f"/{things}/{known['id']}")


@pytest.fixture(scope="module")
def fitted_desk(tmp_path_factory):
    """Three books whose session is open now, with a checkpoint every five minutes."""
    desk = Desk(tmp_path_factory.mktemp("desk"), open_books(3, bar=5, steps=24), days=35)
    desk.fit()
    return desk
