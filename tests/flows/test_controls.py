"""What an operator does in Prefect, against a real server on loopback that the tests share.

The tests move rvcast's clock ahead, to a checkpoint for which the server has planned a run.
"""

import os
import subprocess
import sys
from datetime import UTC, datetime, timedelta
from unittest.mock import patch

import pytest
from rvcast.pipeline.serving.runner import Runner

from benchmarks.desk import Desk, Rest, open_books, until
from rvcast.flows.server import prefect_api
from rvcast.pipeline.market import clock
from rvcast.pipeline.serving import health
from rvcast.pipeline.serving.catch_up import books_behind
from rvcast.pipeline.serving.runs import record_runs
from rvcast.pipeline.workspace.folder import Workspace
from tests.support import EU, at, empty_workspace, query

pytestmark = pytest.mark.slow
PATIENCE = 120
SECOND, BAR = timedelta(seconds=1), timedelta(minutes=5)


@pytest.fixture(scope="module")
def prefect(tmp_path_factory):
    """A client of the server's REST API, as its UI is."""
    eager = {"PREFECT_SERVER_SERVICES_SCHEDULER_RECENT_DEPLOYMENTS_LOOP_SECONDS": "1"}
    with patch.dict(os.environ, eager):
        os.environ.pop("PREFECT_API_URL", None)
        with prefect_api(empty_workspace(tmp_path_factory.mktemp("prefect"))) as api:
            client = Rest(base_url=api.server.url, trust_env=False, timeout=PATIENCE)
            client.post("/work_pools/", json={"name": "desk", "type": "process"})
            yield client


class Serve:
    """The runner and the dispatcher of `rvcast serve`, which move only when a test says so."""

    def __init__(self, prefect, monkeypatch):
        self.prefect, self._ahead, self.runner = prefect, timedelta(0), None
        monkeypatch.setattr(clock, "now", lambda: datetime.now(UTC) + self._ahead)

    def start(self, workspace):
        from prefect import get_client
        from rvcast.flows.dispatch import Dispatcher

        if self.runner is None:
            self.runner = Runner(workspace, lambda run: record_runs(self.workspace, [run]))
        self.workspace = workspace
        self.runner.follow(workspace)
        self.dispatcher = Dispatcher(get_client(sync_client=True), self.runner, own_server=False)
        if left := self.dispatcher.close_leftovers():
            record_runs(workspace, left)

    def restart(self, config=None):
        """Stop as on SIGTERM and start again, perhaps with other settings."""
        self.runner.stop(PATIENCE)
        self.dispatcher.keep_records(PATIENCE)
        self.runner = None
        self.configure(config or (lambda text: text))

    def configure(self, change):
        path = self.workspace.root / "rvcast.toml"
        path.write_text(change(path.read_text()))
        self.start(Workspace.open(self.workspace.root))

    def move_to(self, time):
        self._ahead = time - datetime.now(UTC)

    def turn(self):
        self.dispatcher.follow_controls()
        self.dispatcher.keep_records(PATIENCE)
        self.runner.tick()

    def until(self, found):
        return until(lambda: self.turn() or found(), PATIENCE, pause=0.1)

    def finish(self):
        self.until(lambda: not self.runner.tickets)

    def deployment(self, flow, book="b0"):
        wanted = {"flows": {"name": {"any_": [f"rvcast-{flow}"]}}}
        parameters = {"workspace": str(self.workspace.root), "book": book}
        found = self.prefect.post("/deployments/filter", json=wanted).json()
        [only] = [known for known in found if known["parameters"] == parameters]
        return only

    def runs(self, due, flow="checkpoint", book="b0"):
        wanted = {
            "deployments": {"id": {"any_": [self.deployment(flow, book)["id"]]}},
            "flow_runs": {"expected_start_time": dict.fromkeys(("after_", "before_"), str(due))},
        }
        return self.prefect.post("/flow_runs/filter", json=wanted).json()

    def states(self, due, book="b0"):
        return sorted(run["state_type"] for run in self.runs(due, book=book))

    def set_state(self, run, kind, name=None, force=False):
        body = {"state": {"type": kind, "name": name}, "force": force}
        self.prefect.post(f"/flow_runs/{run['id']}/set_state", json=body)

    def switch(self, active, lines=slice(None), flow="checkpoint"):
        deployment = self.deployment(flow)
        for schedule in deployment["schedules"][lines]:
            path = f"/deployments/{deployment['id']}/schedules/{schedule['id']}"
            self.prefect.patch(path, json={"active": active})

    def ask_for(self, flow, **parameters):
        path = f"/deployments/{self.deployment(flow)['id']}/create_flow_run"
        state = {"type": "SCHEDULED", "state_details": {"scheduled_time": str(clock.now())}}
        run = self.prefect.post(path, json={"parameters": parameters, "state": state}).json()
        self.finish()
        return self.prefect.get(f"/flow_runs/{run['id']}").json()

    def catch_up(self):
        self.runner.add(("catch-up", "b0"), arguments={"respect_pauses": True})
        self.finish()

    def logged(self, flow="checkpoint"):
        sql = "SELECT state FROM runs WHERE flow = ? ORDER BY finished_at"
        return query(self.workspace, sql, [flow])["state"].to_list()


@pytest.fixture
def serve(prefect, monkeypatch):
    monkeypatch.setattr("rvcast.flows.dispatch._SWITCHES_EVERY", 0)
    yield (made := Serve(prefect, monkeypatch))
    made.runner.stop(PATIENCE)
    for known in prefect.post("/deployments/filter").json():
        prefect.delete(f"/deployments/{known['id']}")


@pytest.fixture(scope="module")
def _fitted(tmp_path_factory):
    desk = Desk(tmp_path_factory.mktemp("desk"), open_books(2, bar=5, steps=24))
    desk.fit()
    return desk


@pytest.fixture
def open_desk(_fitted, serve, tmp_path):
    def start(books=1, settings="wait_seconds = 200"):
        """Return a desk, and a checkpoint that is some minutes off on the server's clock too."""
        desk = _fitted.copy(tmp_path / "desk", books, f"[serve]\n{settings}\n")
        due = desk.next_checkpoint(5, notice=120)
        desk.feed(due - BAR)
        serve.move_to(due - 60 * SECOND)
        serve.start(desk.workspace)
        # Otherwise Prefect's scheduler may add its run after the one that serve has had to make.
        for name in desk.workspace.settings.books:
            planned(serve, due, name)
        return desk, due

    return start


def planned(serve, due, book="b0"):
    [run] = until(lambda: serve.runs(due, book=book), PATIENCE)
    assert run["auto_scheduled"]
    return run


def deliver(serve, desk, due, **options):
    serve.move_to(due - 10 * SECOND)
    serve.turn()
    serve.move_to(due)
    desk.feed(due, **options)
    serve.turn()


def test_retry_runs_a_failed_scheduled_run_again_for_its_own_checkpoint(serve, open_desk):
    desk, due = open_desk()
    run = planned(serve, due)
    with patch("rvcast.pipeline.steps.checkpoint.condition", side_effect=OSError("broken")):
        deliver(serve, desk, due)
        serve.finish()
    assert (serve.states(due), serve.logged(), desk.statuses(due)) == (["FAILED"], ["failed"], {})
    logs = serve.prefect.post("/logs/filter", json={"logs": {"flow_run_id": {"any_": [run["id"]]}}})
    assert "OSError: broken" in logs.text

    serve.move_to(due + BAR - 30 * SECOND)
    serve.set_state(run, "SCHEDULED", "AwaitingRetry")
    serve.finish()
    [again] = serve.runs(due)
    assert (again["id"], again["state_type"], again["run_count"]) == (run["id"], "COMPLETED", 2)
    assert (serve.logged(), desk.statuses(due)) == (["completed"], {"b0": "late"})
    wanted = {"artifacts": {"flow_run_id": {"any_": [run["id"]]}}}
    [table] = serve.prefect.post("/artifacts/filter", json=wanted).json()
    assert "90% band" in table["data"]


@pytest.mark.parametrize("running", [True, False])
def test_cancel_ends_one_books_run_for_good_unless_it_is_retried(serve, open_desk, running):
    desk, due = open_desk(books=2)
    run = planned(serve, due)
    if running:
        deliver(serve, desk, due, without="A0")
        serve.until(lambda: desk.statuses(due))
        assert serve.states(due) == ["RUNNING"]
    serve.set_state(run, "CANCELLING")
    if not running:
        deliver(serve, desk, due)
    serve.finish()
    assert (serve.states(due), serve.states(due, "b1")) == (["CANCELLED"], ["COMPLETED"])
    assert sorted(serve.logged()) == ["cancelled", "completed"]

    desk.feed(due)
    serve.restart()  # Neither a new start nor a catch-up takes it up again.
    serve.finish()
    serve.move_to(due + BAR - 30 * SECOND)
    serve.catch_up()
    assert (serve.states(due), desk.statuses(due)) == (["CANCELLED"], {"b1": "ok"})
    assert health.check(serve.workspace) == []

    serve.set_state(run, "SCHEDULED", force=True)  # As `prefect flow-run retry` does.
    serve.finish()
    assert (serve.states(due), desk.statuses(due)["b0"]) == (["COMPLETED"], "late")


@pytest.mark.parametrize("how", ["schedule", "one line", "pause", "at the last moment"])
def test_what_is_switched_off_neither_runs_nor_is_caught_up_until_resumed(serve, open_desk, how):
    desk, due = open_desk(settings="wait_seconds = 5")
    if how in ("schedule", "pause"):
        serve.configure(lambda text: text.replace('every = "5m"', 'every = "10m"'))
    deployment = serve.deployment("checkpoint")
    if how == "pause":
        serve.prefect.post(f"/deployments/{deployment['id']}/pause_deployment")
    elif how == "one line":
        run = planned(serve, due)
        number = [s["id"] for s in deployment["schedules"]].index(run["created_by"]["id"])
        serve.switch(False, slice(number, number + 1))
    elif how == "schedule":
        serve.switch(False)
    else:
        serve.move_to(due - 14 * SECOND)
        serve.turn()
        serve.move_to(due - 60 * SECOND)
        serve.switch(False)
        serve.until(lambda: serve.runner.switches)
    if how in ("schedule", "pause"):  # It outlasts a restart, and new cron lines.
        serve.restart(lambda text: text.replace('every = "10m"', 'every = "5m"'))
    deliver(serve, desk, due)
    serve.finish()
    serve.move_to(due + 60 * SECOND)
    serve.catch_up()
    assert (desk.statuses(due), serve.logged()) == ({}, [])
    assert books_behind(serve.workspace) == []
    assert "switched off" in " ".join(problem.cure for problem in health.check(serve.workspace))

    serve.prefect.post(f"/deployments/{deployment['id']}/resume_deployment")
    serve.switch(True)
    serve.until(lambda: books_behind(serve.workspace))
    serve.catch_up()
    assert desk.statuses(due) == {"b0": "late"}


def test_runs_by_hand_in_mid_session_do_not_fill_in_the_record_before_it_began(serve, open_desk):
    desk, due = open_desk()
    assert serve.ask_for("prepare")["state_type"] == "COMPLETED"
    assert desk.ask("FROM forecasts") == []
    serve.catch_up()
    assert serve.ask_for("prepare")["state_type"] == "COMPLETED"
    assert serve.ask_for("checkpoint", at=str(due - 6 * BAR))["state_type"] == "COMPLETED"
    serve.catch_up()
    issued = desk.ask("SELECT DISTINCT checkpoint, origin FROM forecasts ORDER BY checkpoint")
    assert issued == [(due - 6 * BAR, "manual"), (due - BAR, "scheduled")]


def test_a_stop_leaves_its_checkpoint_to_the_next_start_and_a_kill_is_a_crash(serve, open_desk):
    desk, due = open_desk()
    deliver(serve, desk, due, without="A0")
    serve.restart()
    serve.until(lambda: serve.states(due) == ["CANCELLED", "RUNNING"])
    serve.runner.stop(PATIENCE)  # Prefect does not hear of it.
    serve.runner = None
    serve.start(desk.workspace)
    desk.feed(due)
    serve.finish()
    assert serve.states(due) == ["CANCELLED", "COMPLETED", "CRASHED"]
    assert (serve.logged(), desk.statuses(due)) == (["failed", "completed"], {"b0": "ok"})


def test_forecasts_go_on_while_prefect_is_silent(serve, open_desk, monkeypatch):
    monkeypatch.setattr("rvcast.pipeline.serving.runner._VERDICT_WITHIN", 0)
    desk, due = open_desk()
    serve.move_to(due)
    desk.feed(due)
    assert until(lambda: serve.runner.tick() or desk.statuses(due), PATIENCE) == {"b0": "ok"}
    serve.finish()
    assert (serve.states(due), serve.logged()) == (["COMPLETED"], ["completed"])


def test_removing_the_work_pool_detaches_the_deployments_and_serve_takes_over(serve, open_desk):
    desk, due = open_desk(settings='work_pool = "desk"')
    before = serve.deployment("checkpoint")
    assert before["work_pool_name"] == planned(serve, due)["work_pool_name"] == "desk"
    deliver(serve, desk, due)
    assert (serve.states(due), desk.statuses(due)) == (["SCHEDULED"], {})

    serve.configure(lambda text: text.replace('work_pool = "desk"', ""))
    serve.finish()
    after = serve.prefect.post("/deployments/filter").json()
    assert {(d["work_pool_name"], d["work_queue_name"]) for d in after} == {(None, None)}
    assert serve.deployment("checkpoint")["id"] == before["id"]
    assert (serve.states(due), desk.statuses(due)) == (["COMPLETED"], {"b0": "ok"})


def test_the_deployments_of_version_1_are_taken_over_and_run_by_a_worker(
    serve, open_desk, tmp_path
):
    desk, due = open_desk(settings='work_pool = "desk"')
    variables = {"env": {"DESK": "london"}}
    for known in serve.prefect.post("/deployments/filter").json():
        old = {
            "entrypoint": known["entrypoint"].removeprefix("rvcast."),
            "job_variables": variables,
        }
        serve.prefect.patch(f"/deployments/{known['id']}", json=old)
    serve.prefect.post(f"/deployments/{serve.deployment('settle')['id']}/pause_deployment")
    serve.switch(False, flow="prepare")
    before = serve.deployment("checkpoint")
    assert before["entrypoint"] == "flows.live.checkpoint"

    serve.restart()
    after = serve.deployment("checkpoint")
    assert (after["id"], after["work_pool_name"]) == (before["id"], "desk")
    assert (after["job_variables"], after["paused"]) == (variables, False)
    assert serve.deployment("settle")["paused"]
    assert not any(schedule["active"] for schedule in serve.deployment("prepare")["schedules"])

    # This is the command that a process worker starts, in a folder with a `flows` of its own.
    (tmp_path / "flows").mkdir()
    (tmp_path / "flows" / "__init__.py").write_text("raise SystemExit('the wrong flows')")
    past = due - 3 * BAR
    body = {"parameters": {"at": str(past)}, "state": {"type": "PENDING"}}
    run = serve.prefect.post(f"/deployments/{after['id']}/create_flow_run", json=body).json()
    command = [sys.executable, "-m", "prefect.engine", run["id"]]
    subprocess.run(command, cwd=tmp_path, check=True, timeout=3 * PATIENCE)
    assert serve.prefect.get(f"/flow_runs/{run['id']}").json()["state_type"] == "COMPLETED"
    assert (list(desk.statuses(past)), serve.logged()) == (["b0"], ["completed"])


def test_a_holidays_runs_are_deleted_before_a_worker_sees_them(serve, open_desk):
    _, due = open_desk(settings='work_pool = "desk"')
    planned(serve, due)
    today = due.astimezone(serve.workspace.book("b0").zone).date()
    serve.configure(lambda text: text.replace("[serve]", f"closed = [{today}]\n[serve]"))
    planned(serve, due)
    serve.move_to(due - 12 * SECOND)
    serve.turn()
    assert serve.runs(due) == []


@pytest.mark.parametrize(
    ("flow", "due", "runs"),
    [
        ("checkpoint", "2025-12-24 12:00", 1),
        ("settle", "2025-12-24 12:35", 1),  # An early close, which no cron line has.
        ("checkpoint", "2025-12-24 14:00", 0),
        ("checkpoint", "2025-12-25 12:00", 0),
    ],
)
def test_the_books_calendar_overrules_cron(serve, tmp_path, flow, due, runs):
    config = f'{EU}calendars = ["XLON"]\n[serve]\nwork_pool = "desk"'
    serve.move_to(at(due) - 60 * SECOND)
    serve.start(empty_workspace(tmp_path, config))
    for _ in range(2):  # As when the configuration changes.
        serve.move_to(at(due) - 12 * SECOND)
        serve.configure(str)
        serve.turn()
    assert len(serve.runs(at(due), flow, "eu")) == runs
