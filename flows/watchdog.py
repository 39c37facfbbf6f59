"""What `rvcast serve` does besides letting Prefect run the flows.

It keeps Prefect's server and runner alive, follows the configuration, starts catch-ups and
ingests, and sends alerts. When a job falls due and Prefect has started no run for it, the watchdog
stands in: it calls the flow's own function, in a thread and without Prefect.
"""

import os
import shutil
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from typing import Any
from uuid import UUID

import httpx
from prefect import get_client, settings
from prefect.exceptions import ObjectNotFound
from prefect.states import Crashed

from rvcast.flows.child import Child
from rvcast.flows.deployments import Deployments
from rvcast.flows.live import FLOWS
from rvcast.flows.oversight import WITHDRAWN, Oversight, Seen
from rvcast.flows.runs import standing_in
from rvcast.flows.server import Api
from rvcast.pipeline import health
from rvcast.pipeline.common.errors import ConfigError, RvcastError
from rvcast.pipeline.health.alerts import Alerter
from rvcast.pipeline.market import clock
from rvcast.pipeline.serving.chores import Chores
from rvcast.pipeline.serving.configuration import ServeState, in_force, parsed
from rvcast.pipeline.serving.pauses import Key
from rvcast.pipeline.serving.runs import log
from rvcast.pipeline.steps.fetch.feeds import vendor_names, vendors_of
from rvcast.pipeline.steps.instruments import refuse_new_unknowns
from rvcast.pipeline.workspace.folder import Workspace
from rvcast.pipeline.workspace.paths import CONFIG_NAME
from rvcast.pipeline.workspace.settings.load import read_text

# All in seconds.
_TICK, _ANSWER_WITHIN = 2, 10
WATCH_EVERY = 20
_QUIET_START, _QUIET_START_PER_BOOK = 120, 3
# One run can be late by chance. After this many, Prefect is not asked for catch-ups either.
_MISSES_OF_A_FAULT = 2


class Watchdog:
    """The watchdog is the loop of `rvcast serve`, which keeps one workspace's runs going.

    Creating it registers the deployments, or raises ConfigError if Prefect refuses them.
    """

    def __init__(self, workspace: Workspace, api: Api, stop: threading.Event) -> None:
        self._root, self._api, self._stop = workspace.root, api, stop
        # The next tick asks again, and a server that hangs must not hold up a forecast.
        with settings.temporary_settings({settings.PREFECT_CLIENT_MAX_RETRIES: 0}):
            self._client = get_client({"timeout": _ANSWER_WITHIN}, sync_client=True)
        self._deployments = Deployments(self._client, workspace, api.server is not None)
        self._oversight, self._chores = Oversight(self._client, self._deployments), Chores()
        scratch = workspace.state / "prefect" / "scratch"  # A runner that is killed leaves files.
        shutil.rmtree(scratch, ignore_errors=True)
        scratch.mkdir()
        self._runner = Child("runner", workspace, os.environ | {"TMPDIR": str(scratch)}, echo=True)
        self._served: set[UUID] = set()
        self._state = ServeState(api=api.server.url if api.server else None)
        self._refused_at, self._misses = 0.0, 0
        self._standing_in: dict[threading.Thread, set[Key]] = {}
        self._caught_up = threading.Event()
        self._record(accepted=read_text(self._root / CONFIG_NAME))
        with suppress(httpx.HTTPError):
            self._deployments.register(workspace)

    def run(self, alerter: Alerter) -> None:
        """Watch until asked to stop, and then end the runner, its runs and the server."""
        threading.Thread(target=self._watch_health, args=(alerter,), daemon=True).start()
        self._repeat(self._tick, _TICK)
        log.info("Stopping")
        self._runner.stop()
        with suppress(httpx.HTTPError):  # The next start closes what is left.
            self._oversight.close_leftovers(WITHDRAWN)
        if self._api.server:
            self._api.server.process.stop()

    def _tick(self) -> None:
        if (server := self._api.server) and not server.process.alive:
            log.warning("Prefect's server has ended, and is being started again")
            server.process.start()
        seen, fault = self._ask_prefect()
        workspace, now = in_force(self._root), clock.now()
        for (flow, due), books in self._chores.unhandled_jobs(workspace, seen.handled, now).items():
            log.warning(
                "Prefect has not started the %s of %s, so serve does it", flow, f"{due:%R} UTC"
            )
            self._stand_in(flow, due, {"books": books})
            self._misses += 1
        if any(now.timestamp() - due.timestamp() < _TICK * 5 for *_, due in seen.handled):
            self._misses = 0
        if seen.stalled or self._misses >= _MISSES_OF_A_FAULT:
            fault = fault or f"Check its runner ({self._runner.log}), or the work pool's worker."
        self._record(prefect_fault=fault)

        self._standing_in = {t: keys for t, keys in self._standing_in.items() if t.is_alive()}
        busy = seen.under_way.union(*self._standing_in.values())
        started = self._chores.runs_called_for(workspace, busy)
        for flow, parameters in started:
            if fault:
                self._stand_in(flow, now, parameters)
            else:
                self._oversight.start(flow, parameters.get("books", [None])[0], parameters)
        if not started and all(flow != "catch-up" for flow, _ in busy):
            self._caught_up.set()

    def _ask_prefect(self) -> tuple[Seen, str | None]:
        """Bring Prefect into step. Return what it has started, and why it cannot start more."""
        try:
            self._follow_configuration()
            workspace, fault = in_force(self._root), None
            try:
                self._deployments.register(workspace)
            except ConfigError as error:  # What it took before, it now refuses.
                fault = str(error)
            pooled = workspace.settings.serve.work_pool is not None
            if self._served and (pooled or not self._runner.alive):
                self._runner.stop()
                self._served.clear()
            if not self._served:
                self._oversight.close_leftovers(Crashed(message="Its runner had ended."))
            seen = self._oversight.look(workspace)  # It deletes the runs that are overdue.
            if not pooled:
                self._keep_runner()
            self._oversight.send_events()
        except (httpx.HTTPError, ObjectNotFound, OSError) as error:
            # Its text holds the server's address, and so perhaps a password.
            return Seen(), f"Its server does not answer ({type(error).__name__})."
        return seen, fault

    def _keep_runner(self) -> None:
        if not self._served:
            self._runner.start()
        for new in {*self._deployments.ids} - self._served:
            self._runner.send(str(new))
            self._served.add(new)

    def _follow_configuration(self) -> None:
        """Take up a change of `rvcast.toml`, or record why not. A refused one is tried again."""
        text, state = None, self._state
        try:
            if (text := read_text(self._root / CONFIG_NAME)) == state.accepted:
                return self._record(refused=None, why_refused=None)
            if text == state.refused and time.monotonic() < self._refused_at + WATCH_EVERY:
                return None
            changed, before = parsed(self._root, text), parsed(self._root, state.accepted or "")
            refuse_new_unknowns(before, changed, vendor_names(changed))
            vendors_of(changed)
            self._deployments.register(changed)
        except RvcastError as error:
            self._refused_at = time.monotonic()
            return self._record(refused=text, why_refused=str(error))
        log.info("%s has changed, and is now in force", CONFIG_NAME)
        return self._record(accepted=text, refused=None, why_refused=None)

    def _stand_in(self, flow: str, due: datetime, parameters: dict[str, Any]) -> None:
        def work() -> None:
            standing_in.set(due)
            with suppress(Exception):  # The run has logged it.
                FLOWS[flow].fn(str(self._root), **parameters)

        thread = threading.Thread(target=work, daemon=True)
        self._standing_in[thread] = {(flow, book) for book in parameters.get("books", [None])}
        thread.start()

    def _watch_health(self, alerter: Alerter) -> None:
        def report() -> None:
            workspace = in_force(self._root)
            alerter.report(health.check(workspace) + health.warnings(workspace))

        # What the first catch-ups are about to mend is no news.
        books = len(in_force(self._root).settings.books)
        self._caught_up.wait(_QUIET_START + _QUIET_START_PER_BOOK * books)
        self._repeat(report, WATCH_EVERY)

    def _repeat(self, work: Callable[[], None], seconds: float) -> None:
        """Call `work` until asked to stop, half way between the clock's multiples of `seconds`."""
        last = None
        while not self._stop.is_set():
            try:
                work()
                last = None
            except Exception as error:  # Whatever it is, the next round may do better.
                if type(error) is not last:
                    known = isinstance(error, RvcastError | httpx.HTTPError)
                    text = str(error) if isinstance(error, RvcastError) else type(error).__name__
                    log.error("%s", text, exc_info=not known)
                last = type(error)
            self._stop.wait(seconds - (time.time() - seconds / 2) % seconds)

    def _record(self, **changes: str | None) -> None:
        if (state := replace(self._state, **changes)) != self._state:
            self._state = state
            with suppress(RvcastError):  # A full disk has its own alarm.
                state.write(self._root)
