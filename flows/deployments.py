"""Keep a workspace's deployments in Prefect: one for each flow and timetable.

Books share a deployment if their schedules are the same. A book that an operator has switched off
stays apart with that deployment, until it is switched on again.
"""

import secrets
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, TypeVar
from uuid import UUID

import httpx
from prefect.client.orchestration import SyncPrefectClient
from prefect.client.schemas.actions import DeploymentScheduleCreate, DeploymentUpdate
from prefect.client.schemas.filters import DeploymentFilter
from prefect.client.schemas.responses import DeploymentResponse
from prefect.client.schemas.schedules import CronSchedule, RRuleSchedule
from prefect.exceptions import ObjectNotFound

from rvcast.flows.live import FLOWS
from rvcast.flows.runs import label, safe
from rvcast.pipeline.common.digest import digest
from rvcast.pipeline.common.errors import ConfigError
from rvcast.pipeline.market import clock
from rvcast.pipeline.serving import cron
from rvcast.pipeline.serving.pauses import Key, Pause, write_pauses
from rvcast.pipeline.serving.timetable import TIMED_FLOWS
from rvcast.pipeline.sources.feeds.base import one_line
from rvcast.pipeline.workspace.folder import Workspace
from rvcast.pipeline.workspace.state import read_state, write_state

T = TypeVar("T")

_PAGE = 200  # Prefect's server returns no more at once.
_RENEW_SECONDS = 6 * 3600  # So that the schedules follow hours that change by date or season.


class Deployments:
    """These are one workspace's deployments, which `register` keeps true to its configuration.

    What an operator has set on one stays: its pause, the schedules that are switched off, its
    queue, limits and job variables. One that is already as it should be is left untouched.
    """

    def __init__(self, client: SyncPrefectClient, workspace: Workspace, own_server: bool) -> None:
        self._client, mark = client, _identity(workspace)
        self._tags = ["rvcast", f"workspace:{mark}"]
        self._suffix = f" ({safe(workspace.root.name)} {mark})"
        # A workspace that has been moved has another mark, and its own server still has the old.
        self.ours = {"tags": {"all_": self._tags[:1] if own_server else self._tags}}
        self.flows: dict[UUID, str] = {}  # The name of each flow, by its id.
        self.ids: list[UUID] = []
        self.serving: dict[Key, UUID] = {}  # The deployment that does a flow's work for a book.
        self._registered: object = None

    def register(self, workspace: Workspace) -> None:
        """Raise ConfigError if Prefect refuses. It costs one request while nothing has changed."""
        found = self._read()
        if (state := _fingerprint(workspace, found)) == self._registered:
            return
        self._registered, pool = None, workspace.settings.serve.work_pool
        try:
            if pool is not None:
                self._client.read_work_pool(pool)
        except ObjectNotFound:
            raise ConfigError(
                f'Prefect has no work pool "{pool}". Create it with `prefect work-pool create '
                "--type process`, or mend work_pool under [serve]."
            ) from None
        self.flows = {self._client.create_flow(flow): name for name, flow in FLOWS.items()}
        pauses: dict[Key, Pause] = {}
        lines = cron.Timetables(workspace, clock.now())
        self.ids = [
            made
            for flow_id in self.flows
            for made in self._register_flow(workspace, flow_id, found, lines, pauses)
        ]
        for gone in {known.id for known in found} - {*self.ids}:
            self._client.delete_deployment(gone)
        write_pauses(workspace, {key: off for key, off in pauses.items() if off != Pause()})
        self._registered = state  # If this pass changed anything, the next finds all in order.

    def _register_flow(
        self,
        workspace: Workspace,
        flow_id: UUID,
        found: list[DeploymentResponse],
        timetables: cron.Timetables,
        pauses: dict[Key, Pause],
    ) -> list[UUID]:
        flow, found = self.flows[flow_id], [known for known in found if known.flow_id == flow_id]
        own = {d.parameters.get("book"): d for d in found if not d.parameters.get("books")}
        shared = {name: d for d in found for name in d.parameters.get("books") or ()}
        if flow == "ingest":
            pauses[flow, None] = _pause(old := own.get(None), flow)
            schedules = _schedules((), old)
            self.serving[flow, None] = self._apply(workspace, flow_id, [], schedules, found, old)
            return [self.serving[flow, None]]

        groups = defaultdict[tuple[cron.Lines, UUID | None], list[str]](list)
        earlier: dict[str, DeploymentResponse | None] = {}
        for name in workspace.settings.books:
            alone = own.get(name)
            old = earlier[name] = alone if alone and alone.paused else shared.get(name) or alone
            pause = pauses[flow, name] = _pause(old, flow)
            kept_apart = old.id if old and pause != Pause() else None
            groups[timetables.usual(flow, name, pause.lines), kept_apart].append(name)
        made = []
        for (usual, _), books in groups.items():
            old, off = earlier[books[0]], pauses[flow, books[0]].lines
            schedules = _schedules(usual + timetables.other(flow, books, off), old)
            made.append(self._apply(workspace, flow_id, books, schedules, found, old))
            self.serving |= {(flow, name): made[-1] for name in books}
        # An earlier release gave each book deployments of its own, which programs may run by name.
        for name in workspace.settings.books:
            if (old := own.get(name)) and old.id not in made:
                schedules = [] if flow in TIMED_FLOWS else _schedules((), old)
                made.append(self._apply(workspace, flow_id, [name], schedules, found, old))
        return made

    def _apply(
        self,
        workspace: Workspace,
        flow_id: UUID,
        books: list[str],
        schedules: list[DeploymentScheduleCreate],
        found: list[DeploymentResponse],
        old: DeploymentResponse | None,
    ) -> UUID:
        """Create or update one deployment, with what an operator had set on `old`."""
        flow, pool = FLOWS[self.flows[flow_id]], workspace.settings.serve.work_pool
        served = {"books": books} if len(books) > 1 else {"book": books[0]} if books else {}
        wanted: dict[str, Any] = {
            "name": (label(books) if books else "inbox") + self._suffix,
            "parameters": {"workspace": str(workspace.root)} | served,
            "description": flow.description,
            "entrypoint": f"{flow.fn.__module__}.{flow.fn.__name__}",
            "parameter_openapi_schema": flow.parameters.model_dump_for_openapi(),
            "work_pool_name": pool,
            "paused": bool(old and old.paused),
        }
        same = next((known for known in found if known.name == wanted["name"]), None)
        if (
            same
            and {*map(_state, same.schedules)} == {*map(_state, schedules)}
            and all(getattr(same, field) == value for field, value in wanted.items())
        ):
            return same.id
        if old := same or old:
            limit = old.global_concurrency_limit if same else None
            wanted |= {
                "job_variables": old.job_variables,
                "work_queue_name": old.work_queue_name if old.work_pool_name == pool else None,
                "concurrency_limit": limit.limit if limit else None,
                "concurrency_options": old.concurrency_options,
            }
        tags = [t for t in (old.tags if old else []) if not t.startswith(("rvcast", "workspace:"))]
        try:
            if same and same.work_pool_name and not pool:  # Creating it again would not detach it.
                detached = DeploymentUpdate(work_pool_name=None, work_queue_name=None)
                self._client.update_deployment(same.id, detached)
            return self._client.create_deployment(
                flow_id, schedules=schedules, tags=self._tags + tags, **wanted
            )
        except httpx.HTTPStatusError as error:
            if not error.response.is_client_error:
                raise
            raise ConfigError(
                f'Prefect refused the deployment "{flow.name}/{wanted["name"]}" with status '
                f"{error.response.status_code}: {one_line(error.response.text)}. Mend what it "
                "names, or check the server's limits and permissions."
            ) from None

    def _read(self) -> list[DeploymentResponse]:
        wanted = DeploymentFilter.model_validate(self.ours)
        return every_page(self._client.read_deployments, deployment_filter=wanted)


def every_page(read: Callable[..., Sequence[T]], **filters: object) -> list[T]:
    """Read all that matches, page by page."""
    found: list[T] = []
    while True:
        found += (page := read(**filters, limit=_PAGE, offset=len(found)))
        if len(page) < _PAGE:
            return found


def _schedules(lines: cron.Lines, old: DeploymentResponse | None) -> list[DeploymentScheduleCreate]:
    """Make the schedules of these lines. If all the old ones were off, then so are they."""
    before = old.schedules if old else []
    if not lines:  # Ingest and catch-up have only the schedules of an operator.
        return [
            DeploymentScheduleCreate(schedule=s.schedule, active=s.active, parameters=s.parameters)
            for s in before
        ]
    any_on = any(s.active for s in before) or not before
    return [
        DeploymentScheduleCreate(
            schedule=RRuleSchedule(rrule=line, timezone=zone)
            if line.startswith(cron.DATES)
            else CronSchedule(cron=line, timezone=zone),
            active=on and any_on,
            parameters={"lead_seconds": cron.LEAD.seconds},
        )
        for line, zone, on in lines
    ]


def _state(schedule: Any) -> tuple[str, str, bool]:
    """Return a schedule's line, its time zone, and whether it is on."""
    rule = schedule.schedule
    return getattr(rule, "cron", None) or getattr(rule, "rrule", ""), rule.timezone, schedule.active


def _pause(deployment: DeploymentResponse | None, flow: str) -> Pause:
    states = list(map(_state, deployment.schedules)) if deployment and flow in TIMED_FLOWS else []
    off = tuple(line for line, _, on in states if not on)
    if states and len(off) == len(states):
        return Pause(whole=True)
    return Pause(bool(deployment and deployment.paused), off)


def _fingerprint(workspace: Workspace, found: list[DeploymentResponse]) -> object:
    """Return all that the deployments depend on."""
    states = {(d.id, d.paused, frozenset(map(_state, d.schedules))) for d in found}
    return workspace, states, time.time() // _RENEW_SECONDS


def _identity(workspace: Workspace) -> str:
    """Return a mark that tells apart the workspaces that share a server, even copies."""
    path = workspace.state / "identity.json"
    if (token := read_state(path)) is None:
        write_state(path, token := secrets.token_hex(8))
    return digest(token, workspace.root)[:6]
