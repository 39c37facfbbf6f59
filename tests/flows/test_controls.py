"""What an operator does in Prefect, against a real server, runner and worker."""

import inspect
import os
import re
import signal
import subprocess
import sys
from datetime import timedelta
from pathlib import Path
from unittest.mock import patch

import pytest

from benchmarks.desk import descendants, until
from rvcast.pipeline import health
from rvcast.pipeline.common.errors import StoreError
from rvcast.pipeline.serving.catch_up import books_behind
from tests.flows.conftest import PATIENCE
from tests.support import in_process, query
from tests.without_prefect import run_flow

pytestmark = pytest.mark.slow
SECOND, BAR = timedelta(seconds=1), timedelta(minutes=5)
TIMED = ("prepare", "checkpoint", "settle")


@pytest.fixture
def open_desk(fitted_desk, serve, tmp_path):
    def start(books=1, settings="wait_seconds = 200", runner=False):
        """Return a desk, and a checkpoint that is some minutes off on the server's clock too."""
        desk = fitted_desk.copy(tmp_path / "desk", books, f"[serve]\n{settings}\n")
        due = desk.next_checkpoint(5, notice=120)
        if not runner:
            serve.move_to(due - BAR + SECOND)
            desk.feed(due - BAR)
            run_flow("checkpoint", desk.workspace)
            serve.move_to(due - 60 * SECOND)
        serve.start(desk.workspace, runner)
        return desk, due

    return start


def deliver(serve, desk, due):
    serve.move_to(due - 25 * SECOND)
    serve.tick()
    serve.move_to(due + SECOND)
    desk.feed(due)
    serve.tick()


def catch_up(serve, at):
    serve.move_to(at)
    run_flow("catch-up", serve.workspace, respect_pauses=True)


def logged(desk, run):
    return dict(desk.ask("SELECT book, state FROM runs WHERE run_id = ?", run["id"]))


def switch(serve, deployment, active, only=None):
    for schedule in deployment["schedules"]:
        if only in (None, schedule["id"]):
            path = f"/deployments/{deployment['id']}/schedules/{schedule['id']}"
            serve.prefect.patch(path, json={"active": active})


def test_the_released_flows_keep_their_names_and_parameters(serve):
    from rvcast.flows.live import FLOWS

    released = {"ingest": "files", "checkpoint": "book at", "catch-up": "book respect_pauses"}
    for name in ("ingest", "catch-up", *TIMED):
        kept, flow = ["workspace", *released.get(name, "book").split()], FLOWS[name]
        assert flow.name == f"rvcast-{name}"
        assert list(inspect.signature(flow.fn).parameters)[: len(kept)] == kept


def test_deployments_grow_with_timetables_and_not_with_books(serve, open_desk):
    open_desk(books=3)
    assert len(serve.find("deployments")) == 5
    [shared] = serve.deployments("checkpoint")
    assert shared["parameters"]["books"] == ["b0", "b1", "b2"]
    serve.configure('checkpoint_every = "5m"\n[serve]', 'checkpoint_every = "10m"\n[serve]')
    assert [len(serve.deployments(flow)) for flow in TIMED] == [1, 2, 1]
    assert serve.deployments("checkpoint")[0]["id"] == shared["id"]


@pytest.mark.parametrize("how", ["pause", "all schedules", "one schedule"])
def test_what_is_switched_off_neither_runs_nor_is_caught_up_until_resumed(serve, open_desk, how):
    desk, due = open_desk(settings="wait_seconds = 5")
    [deployment], [run] = serve.deployments("checkpoint"), until(lambda: serve.planned(due), 60)
    if how == "pause":
        serve.prefect.post(f"/deployments/{deployment['id']}/pause_deployment")
    else:
        switch(serve, deployment, False, run["created_by"]["id"] if "one" in how else None)
    if how != "one schedule":  # It outlasts new cron lines.
        serve.configure('every = "5m"', 'every = "10m"')
        serve.configure('every = "10m"', 'every = "5m"')
    serve.start(desk.workspace)
    deliver(serve, desk, due)
    catch_up(serve, due + 60 * SECOND)
    assert (serve.planned(due), desk.statuses(due), books_behind(serve.workspace)) == ([], {}, [])
    assert "switched off" in " ".join(problem.cure for problem in health.check(serve.workspace))

    serve.prefect.post(f"/deployments/{deployment['id']}/resume_deployment")
    switch(serve, serve.deployments("checkpoint")[0], True)
    serve.tick()
    assert books_behind(serve.workspace) == ["b0"]
    catch_up(serve, due + 60 * SECOND)
    assert desk.statuses(due) == {"b0": "late"}


def test_a_cancelled_checkpoint_is_neither_issued_nor_missed(serve, open_desk):
    desk, due = open_desk(books=2, settings="wait_seconds = 5")
    [run] = until(lambda: serve.planned(due), PATIENCE)
    serve.set_state(run, "CANCELLING")
    deliver(serve, desk, due)
    serve.start(desk.workspace)
    catch_up(serve, due + 60 * SECOND)
    assert (desk.statuses(due), logged(desk, run)) == ({}, {"b0": "cancelled", "b1": "cancelled"})
    assert health.check(serve.workspace) == []


def test_a_holidays_runs_are_deleted_before_they_start(serve, open_desk):
    _, due = open_desk()
    today = due.astimezone(serve.workspace.book("b0").zone).date()
    serve.configure("[serve]", f"closed = [{today}]\n[serve]")
    until(lambda: serve.planned(due), PATIENCE)
    serve.move_to(due - 45 * SECOND)
    serve.tick()
    assert serve.planned(due) == []


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("wait_seconds = 200", "wait_seconds = five", "rvcast.toml"),
        ("wait_seconds = 200", 'work_pool = "dsek"', 'no work pool "dsek"'),
        ("wait_seconds = 200", 'work_pool = "strict"', "Prefect refused the deployment"),
        ('"B0"', '"BO"', '"BO", of which no bar has ever been stored'),
    ],
)
def test_a_mistake_in_the_configuration_is_named_and_stops_no_book(
    serve, open_desk, old, new, cause
):
    if "strict" in new:
        variables = {"type": "object", "properties": {"image": {"type": "string"}}}
        template = {"job_configuration": {"image": "{{ image }}"}, "variables": variables}
        pool = {"name": "strict", "type": "process", "base_job_template": template}
        serve.prefect.post("/work_pools/", json=pool)
    desk, due = open_desk()
    for known in serve.find("deployments"):
        serve.prefect.patch(f"/deployments/{known['id']}", json={"job_variables": {"image": 7}})
    serve.configure(old, new)
    deliver(serve, desk, due)
    assert desk.statuses(due) == {"b0": "ok"}
    [problem] = health.check(serve.workspace)
    assert (problem.kind, cause in problem.message) == ("configuration", True)
    status = in_process("status", "-w", desk.workspace.root)
    assert (status.returncode, cause in status.stdout + status.stderr) == (1, True)
    assert {known["work_pool_name"] for known in serve.find("deployments")} == {None}
    serve.configure(new, old)
    assert health.check(serve.workspace) == []


def test_a_fault_of_the_store_is_retried_by_the_task(serve, open_desk):
    from rvcast.flows import live, tasks

    desk, due = open_desk()
    desk.feed(due - BAR)
    faults, publish = [StoreError("The disk is full.")], tasks.Batch.publish

    def failing_once(batch):
        if faults:
            raise faults.pop()
        publish(batch)

    with patch.object(tasks.Batch, "publish", failing_once):
        state = live.checkpoint(str(serve.root), at=str(due - 3 * BAR), return_state=True)
    run = {"id": str(state.state_details.flow_run_id)}
    assert (logged(desk, run), list(desk.statuses(due - 3 * BAR))) == ({"b0": "completed"}, ["b0"])
    until(lambda: [t for t in serve.of_run("task_runs", run) if t["run_count"] == 2], PATIENCE)


def test_runs_by_hand_are_run_retried_and_cancelled_by_the_real_runner(serve, open_desk):
    desk, due = open_desk(books=2, settings="wait_seconds = 3000", runner=True)
    # Paused, so that the real clock's checkpoints do not come between.
    for flow in (*TIMED, "catch-up"):
        serve.prefect.post(f"/deployments/{serve.deployments(flow)[0]['id']}/pause_deployment")
    [deployment], past = serve.deployments("checkpoint"), due - 4 * BAR

    config = serve.root / "rvcast.toml"
    run = serve.ask_for(deployment, book="b2", at=str(past))
    assert (serve.ending(run), logged(desk, run)) == ("FAILED", {"b2": "failed"})
    book = config.read_text().partition("[books.b1]")[2].partition("[serve]")[0]
    serve.configure("[serve]", f"[books.b2]{book}paused = true\n[serve]")
    serve.set_state(run, "SCHEDULED", "AwaitingRetry")
    assert (serve.ending(run), logged(desk, run)) == ("COMPLETED", {"b2": "completed"})
    assert list(desk.statuses(past)) == ["b2"]
    until(lambda: len(serve.of_run("task_runs", run)) >= 4, PATIENCE)
    tasks = {task["name"].rpartition("-")[0] for task in serve.of_run("task_runs", run)}
    assert tasks >= {"accumulate RV", "forecast", "publish"}
    assert "b2" in " ".join(line["message"] for line in serve.of_run("logs", run))
    assert "90% band" in str([table["data"] for table in serve.of_run("artifacts", run)])

    # These wait for a bar that never comes. One is cancelled, and the other's process is killed.
    waiting = {"at": str(desk.fed_to + BAR), "book": "b0"}
    for ending, state in (("CANCELLED", "cancelled"), ("CRASHED", "failed")):
        run = serve.ask_for(deployment, **waiting)
        serve.until(lambda run=run: serve.state(run) == "RUNNING")
        if ending == "CANCELLED":
            serve.set_state(run, "CANCELLING")
        else:
            for pid in descendants(serve.watchdog._runner._process.pid):
                os.kill(pid, signal.SIGKILL)
        assert serve.ending(run) == ending
        assert serve.until(lambda run=run: logged(desk, run)) == {"b0": state}
    assert desk.ask("SELECT count(DISTINCT checkpoint) FROM forecasts") == [(1,)]


@pytest.mark.parametrize("victim", ["server", "runner"])
def test_forecasts_go_on_when_prefect_is_killed_and_it_is_started_again(serve, open_desk, victim):
    desk, due = open_desk()
    serve.start(desk.workspace, runner=victim == "runner")
    serve.watchdog._chores.runs_called_for = lambda *_: []
    serve.tick()
    child = serve.api.server.process if victim == "server" else serve.watchdog._runner
    os.kill(child._process.pid, signal.SIGKILL)
    child._process.wait()
    deliver(serve, desk, due)
    assert (desk.statuses(due), child.alive) == ({"b0": "ok"}, True)
    serve.until(lambda: not health.warnings(serve.workspace))

    wanted = {"event": {"name": ["rvcast.forecast.issued"]}}
    wanted["resource"] = {"labels": {"rvcast.workspace": str(serve.root)}}

    def announced():
        found = serve.prefect.post("/events/filter", json={"filter": wanted}).json()["events"]
        return [event for event in found if event["payload"]["checkpoint"] == due.isoformat()]

    assert len(serve.until(announced)) == 1
    assert desk.ask("SELECT count(*) FROM runs WHERE scheduled_for = ?", due) == [(1,)]


def test_released_deployments_are_taken_over_and_a_real_worker_runs_them(
    serve, open_desk, tmp_path
):
    serve.prefect.post("/work_pools/", json={"name": "desk", "type": "process"})
    desk, due = open_desk(books=3, settings='work_pool = "desk"')
    for flow in TIMED:  # As a released `serve` registered them: one for each book.
        [shared] = serve.deployments(flow)
        serve.prefect.delete(f"/deployments/{shared['id']}")
        for book in ("b0", "b1", "b2"):
            old = {key: shared[key] for key in ("flow_id", "tags", "work_pool_name")} | {
                "name": shared["name"].replace("b0 and others", book),
                "parameters": {"workspace": str(serve.root), "book": book},
                "entrypoint": shared["entrypoint"].removeprefix("rvcast."),
                "schedules": [{"schedule": {"cron": "*/5 * * * *", "timezone": "UTC"}}],
                "job_variables": {"env": {"DESK": "london"}},
                "paused": (flow, book) == ("checkpoint", "b2"),
            }
            serve.prefect.post("/deployments/", json=old)
    before = {known["name"]: known["id"] for known in serve.deployments("checkpoint")}
    serve.start(desk.workspace)
    after = {known["name"].partition(" (")[0]: known for known in serve.deployments("checkpoint")}
    assert {known["name"]: known["id"] for known in after.values()}.items() >= before.items()
    assert {name: (bool(d["schedules"]), d["paused"]) for name, d in after.items()} == {
        "b0": (False, False),
        "b1": (False, False),
        "b0 and others": (True, False),
        "b2": (True, True),
    }
    assert after["b0 and others"]["parameters"]["books"] == ["b0", "b1"]
    assert after["b0 and others"]["job_variables"] == {"env": {"DESK": "london"}}

    (tmp_path / "flows").mkdir()
    (tmp_path / "flows" / "__init__.py").write_text("raise SystemExit('the wrong flows')")
    run = serve.ask_for(after["b1"], at=str(past := due - 4 * BAR))
    worker = [sys.executable, "-m", "prefect", "worker", "start", "--pool=desk", "--run-once"]
    subprocess.run(worker, cwd=tmp_path, check=True, timeout=PATIENCE, capture_output=True)
    assert (serve.state(run), list(desk.statuses(past))) == ("COMPLETED", ["b1"])

    serve.configure('work_pool = "desk"', "")
    assert {known["work_pool_name"] for known in serve.find("deployments")} == {None}


def test_the_manuals_own_flow_runs_on_each_new_forecast(serve, open_desk, tmp_path):
    from rvcast.flows import live

    pages = "".join(page.read_text() for page in (Path(__file__).parents[2] / "docs").rglob("*.md"))
    [code] = [c for c in re.findall(r"```python\n(.*?)```", pages, re.S) if "EventTrigger" in c]
    (tmp_path / "hedge.py").write_text(code.replace(".eu", ".b0"))
    desk, due = open_desk()
    quick = os.environ | {"PREFECT_RUNNER_POLL_FREQUENCY": "1"}
    with subprocess.Popen([sys.executable, "hedge.py"], cwd=tmp_path, env=quick) as own:
        try:
            until(lambda: serve.find("automations"), PATIENCE)
            live.checkpoint(str(serve.root), at=str(due - 3 * BAR))
            hedges = {"name": {"any_": ["hedge"]}}
            [run] = until(lambda: serve.find("flow_runs", flows=hedges), PATIENCE)
            assert serve.ending(run) == "COMPLETED"
        finally:
            own.terminate()
    vol = query(desk.workspace, "SELECT max(instrument) FROM forecasts").item()
    assert vol in str(until(lambda: serve.of_run("logs", run), PATIENCE))
