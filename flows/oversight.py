"""Read from Prefect which runs it has started, and keep its runs and the view `runs` in order."""

import asyncio
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any

from prefect.client.orchestration import SyncPrefectClient
from prefect.client.schemas.filters import FlowRunFilter
from prefect.client.schemas.objects import FlowRun, State
from prefect.events.clients import get_events_client
from prefect.exceptions import ObjectNotFound
from prefect.states import Cancelled

from rvcast.flows.deployments import Deployments, every_page
from rvcast.flows.runs import plain, run_url, unsent_events
from rvcast.pipeline.market import clock
from rvcast.pipeline.serving.chores import BookJob
from rvcast.pipeline.serving.pauses import Key
from rvcast.pipeline.serving.runs import RunRow, log, record_runs
from rvcast.pipeline.serving.timetable import TIMED_FLOWS, books_due
from rvcast.pipeline.store.operations import logged_runs
from rvcast.pipeline.store.reader import reading
from rvcast.pipeline.workspace.folder import Workspace

# rvcast, and not an operator, has called off a run that ends in this state.
WITHDRAWN: State[None] = Cancelled(name="Withdrawn", message="rvcast serve was stopped.")
# A runner or a worker takes a run about ten seconds early, so runs are looked at before then.
_AHEAD = timedelta(seconds=30)
_BEHIND, _LONGEST_FOLLOWED = timedelta(minutes=2), timedelta(hours=2)
_STALLED_AFTER = timedelta(minutes=1)


@dataclass
class Seen:
    """What Prefect's recent runs show."""

    # The flow, book and time of each job that a run has begun, or an operator has cancelled.
    handled: set[BookJob] = field(default_factory=set)
    under_way: set[Key] = field(default_factory=set)
    stalled: bool = False  # A run has long been waiting for a runner or a worker.


class Oversight:
    """It follows the runs of a workspace's deployments. Each method asks Prefect's API."""

    def __init__(self, client: SyncPrefectClient, deployments: Deployments) -> None:
        self._client, self._deployments = client, deployments
        self._since: datetime | None = None  # All earlier runs had ended at the last look.

    def look(self, workspace: Workspace) -> Seen:
        """Read the recent runs, delete those that must not start, and log those cut off."""
        now, seen, planned = clock.now(), Seen(), []
        recent = self._read(expected_start_time={"after_": self._since, "before_": now + _AHEAD})
        if self._since is None:  # Those that ended before this `serve` began are no news.
            recent = [run for run in recent if run.state_type not in ("COMPLETED", "FAILED")]
        for run in recent:
            jobs = self._jobs(workspace, run)
            if run.state_type == "SCHEDULED" and self._is_planned(run):
                planned.append((run, jobs))
            elif run.state_type == "SCHEDULED" and _starts(run) < now - _STALLED_AFTER:
                seen.stalled = True
            elif run.state and not run.state.is_final():
                seen.under_way |= {job[:2] for job in jobs}
            if run.state_type in ("RUNNING", "COMPLETED", "FAILED") or _is_cancelled(run):
                seen.handled |= jobs
        self._delete_unwanted(workspace, planned, seen, now)
        self._log(workspace, [r for r in recent if r.state_type == "CRASHED" or _is_cancelled(r)])
        unfinished = [_expected(run) for run in recent if run.state and not run.state.is_final()]
        self._since = max(min([now, *unfinished]) - _BEHIND, now - _LONGEST_FOLLOWED)
        return seen

    def close_leftovers(self, ending: State[None]) -> None:
        """End the runs that Prefect believes to be running, now that their runner is gone."""
        for run in self._read(state={"type": {"any_": ["PENDING", "RUNNING", "CANCELLING"]}}):
            if not run.work_queue_id:  # Otherwise it is a worker's.
                state = Cancelled() if _is_cancelled(run) else ending.fresh_copy()
                self._client.set_flow_run_state(run.id, state, force=True)

    def start(self, flow: str, book: str | None, parameters: dict[str, Any]) -> None:
        """Ask for a run now, of the deployment that serves this book."""
        deployment = self._deployments.serving[flow, book]
        self._client.create_flow_run_from_deployment(deployment, parameters=parameters)

    def send_events(self) -> None:
        """Send the events of the runs for which `serve` stood in."""

        async def send() -> None:
            async with get_events_client(reconnection_attempts=0) as events:
                while unsent_events:
                    await events.emit(unsent_events.popleft())

        if unsent_events:
            asyncio.run(send())

    def _delete_unwanted(
        self,
        workspace: Workspace,
        planned: list[tuple[FlowRun, set[BookJob]]],
        seen: Seen,
        now: datetime,
    ) -> None:
        """Delete cron's runs that are overdue, fall on a holiday, or double a cancelled one."""
        due = books_due(workspace, now, now + 2 * _AHEAD) if planned else {}
        for run, jobs in planned:
            if not any(book in due.get((flow, at), ()) for flow, book, at in jobs - seen.handled):
                with suppress(ObjectNotFound):
                    self._client.delete_flow_run(run.id)

    def _log(self, workspace: Workspace, ended: list[FlowRun]) -> None:
        """Give rows in `runs` to the runs that were cancelled or killed before they wrote any."""
        if not ended:
            return
        with reading(workspace.root) as reader:
            known = logged_runs(reader)
        now, rows = clock.now(), []
        for run in (run for run in ended if str(run.id) not in known):
            cancelled, why = _is_cancelled(run), run.state.message if run.state else None
            error = None if cancelled else f"Its process ended: {why}"
            times = plain(run.start_time or now), plain(run.end_time or now)
            rows += [
                RunRow(str(run.id), *job, *times, error, run_url(str(run.id)), cancelled)
                for job in self._jobs(workspace, run)
            ]
            log.warning('The run "%s" %s', run.name, "was cancelled" if cancelled else "crashed")
        record_runs(workspace, rows)

    def _jobs(self, workspace: Workspace, run: FlowRun) -> set[BookJob]:
        """Return the flow, book and due time of each piece of a run's work."""
        given, flow = run.parameters, self._deployments.flows[run.flow_id]
        books = [given["book"]] if given.get("book") else given.get("books")
        due = _expected(run) + timedelta(seconds=given.get("lead_seconds", 0))
        everything = [None] if flow == "ingest" else list(workspace.settings.books)
        return {(flow, book, due) for book in books or everything}

    def _is_planned(self, run: FlowRun) -> bool:
        """Say whether one of rvcast's schedules made a run, and no one has retried it since."""
        untouched = run.run_count == 0 and _starts(run) == _expected(run)
        timed = self._deployments.flows[run.flow_id] in TIMED_FLOWS
        return bool(run.auto_scheduled) and timed and untouched

    def _read(self, **criteria: Any) -> list[FlowRun]:
        wanted = FlowRunFilter.model_validate(self._deployments.ours | criteria)
        runs = every_page(self._client.read_flow_runs, flow_run_filter=wanted)
        return [run for run in runs if run.flow_id in self._deployments.flows]


def _expected(run: FlowRun) -> datetime:
    """Return the time for which a run was first scheduled, which a retry does not change."""
    return plain(run.expected_start_time or clock.now())


def _starts(run: FlowRun) -> datetime:
    return plain(run.next_scheduled_start_time or clock.now())


def _is_cancelled(run: FlowRun) -> bool:
    return run.state_type in ("CANCELLING", "CANCELLED") and run.state_name != WITHDRAWN.name
