"""Issue checkpoints: accumulate today's RV, condition each book's fit on it, and publish."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from datetime import date, datetime, timedelta
from typing import Literal

import polars as pl

from rvcast.pipeline.common.digest import digest
from rvcast.pipeline.common.errors import StoreError, failing_alone
from rvcast.pipeline.market import clock
from rvcast.pipeline.market.grid import Grid
from rvcast.pipeline.market.hours.sessions import Session
from rvcast.pipeline.market.hours.times import grid_time
from rvcast.pipeline.market.measures.definitions import book_columns
from rvcast.pipeline.models.condition import condition
from rvcast.pipeline.models.inputs.spec import Spec
from rvcast.pipeline.sources.positions.valuation import Held
from rvcast.pipeline.steps.events import spec_of
from rvcast.pipeline.steps.fit import fit_book
from rvcast.pipeline.steps.instruments import refuse_unknown_instruments
from rvcast.pipeline.steps.loaded_fits import LoadedFit, LoadedFits
from rvcast.pipeline.steps.positions import book_positions
from rvcast.pipeline.store.files import StoreFiles
from rvcast.pipeline.store.results.checkpoints import (
    TodaysReturns,
    add_checkpoints,
    read_checkpoints,
)
from rvcast.pipeline.store.results.outcomes import Due, fill_outcomes
from rvcast.pipeline.store.results.risk import RISK_TABLES
from rvcast.pipeline.store.writing.lock import task_lock
from rvcast.pipeline.store.writing.transaction import transaction
from rvcast.pipeline.store.writing.writer import Store
from rvcast.pipeline.workspace.folder import Workspace

Origin = Literal["scheduled", "manual"]
Outcome = Literal["stored", "already issued", "previewed"]
Tables = dict[str, pl.DataFrame]


@dataclass(frozen=True)
class Request:
    """A checkpoint to issue. Its `ok` rows become `late` if it is issued after `deadline`."""

    book: str
    session: Session = field(compare=False)
    checkpoint: datetime
    origin: Origin = "manual"
    deadline: datetime | None = None

    @property
    def key(self) -> tuple[str, datetime]:
        return self.book, self.checkpoint


@dataclass(frozen=True)
class Issued:
    """A checkpoint's rows of `forecasts`, and whether this call stored them."""

    book: str
    session: Session
    checkpoint: datetime
    rows: pl.DataFrame
    outcome: Outcome
    tables: Tables = field(default_factory=dict)  # All of its rows, if this call made them.
    warnings: Sequence[str] = ()  # What is wrong, left out or assumed in the positions.


class Batch:
    """A batch of checkpoints is issued together, and each of them fails on its own.

    Call `accumulate`, `forecast` and `publish` in that order. `results` then has every request.
    An issued forecast is a record: asked for again, it is returned as it is. A `preview` is
    computed afresh and not stored. `now` replaces the wall clock in a replay. An `urgent` batch
    goes ahead of the writes that are waiting.
    """

    def __init__(
        self,
        workspace: Workspace,
        requests: Sequence[Request],
        *,
        preview: bool = False,
        now: datetime | None = None,
        urgent: bool = True,
    ) -> None:
        self._workspace, self._requests = workspace, requests
        self._preview, self._now, self._urgent = preview, now, urgent
        self._inputs: dict[Request, tuple[LoadedFit, Spec, Grid, Held]] = {}
        self._drafts: dict[Request, tuple[Tables, Sequence[str]]] = {}
        self.results: dict[Request, Issued | Exception] = {}

    def accumulate(self) -> None:
        """Read each session's returns so far, and its fit. A book that lacks one is fitted."""
        while unfitted := self._read():
            for request in unfitted:
                with self._failing_alone(request):
                    fit_once(self._workspace, request.book, request.session.date, self._now)

    def forecast(self) -> None:
        """Condition each fit on its session so far. The store is not locked meanwhile."""
        for request, inputs in self._inputs.items():
            with self._failing_alone(request):
                self._drafts[request] = self._forecast(request, *inputs)
                if self._preview:
                    self.results[request] = self._issued(request, "previewed")

    def publish(self) -> None:
        """Store the forecasts in one transaction, so that they become queryable together."""
        if drafts := [request for request in self._drafts if request not in self.results]:
            self._store(drafts)

    def _read(self) -> list[Request]:
        """Read what is still lacking, and return a request of each book that must be fitted."""
        unfitted: dict[str, Request] = {}
        wanted = [r for r in self._requests if r not in self.results and r not in self._inputs]
        with transaction(self._workspace, urgent=self._urgent) as store:
            self.results |= (issued := {} if self._preview else _on_record(store, wanted))
            fits = LoadedFits(store, self._workspace)
            returns = TodaysReturns(store, {request.book for request in wanted})
            for request in (request for request in wanted if request not in issued):
                with self._failing_alone(request):
                    name, session = request.book, request.session
                    book = self._workspace.book(name).on(session.date)
                    spec, today = spec_of(self._workspace, book), returns.of(name, book, session)
                    refuse_unknown_instruments(store, name, book, today)
                    if loaded := fits.get(name, spec, session.date):
                        at = request.checkpoint
                        prices = today.prices[0, session.steps_done(at)].tolist()
                        latest = dict(zip(book.series, prices, strict=True))
                        held = book_positions(self._workspace, name, at, store, latest)
                        self._inputs[request] = loaded, spec, today, held
                    else:
                        unfitted.setdefault(name, request)
        return list(unfitted.values())

    def _forecast(
        self, request: Request, loaded: LoadedFit, spec: Spec, today: Grid, held: Held
    ) -> tuple[Tables, Sequence[str]]:
        """Return one checkpoint's rows, labelled for the store, and warnings on its positions."""
        name, session = request.book, request.session
        book = self._workspace.book(name).on(session.date)
        tables = condition(loaded.fit, spec, today, session, request.checkpoint, held.portfolios)

        now = self._now or clock.now()
        late = request.deadline is not None and now > request.deadline
        source = {"origin": pl.lit(request.origin), "fit_id": pl.lit(loaded.fit_id)}
        labels = dict.fromkeys(RISK_TABLES, source)
        labels["forecasts"] = {
            **book_columns(name, book),
            **source,
            "status": pl.col("status").replace("ok", "late") if late else pl.col("status"),
            "issued_at": pl.lit(now),
        }
        tables = {
            table: rows.with_columns(**{"book": pl.lit(name)} | labels.get(table, {}))
            for table, rows in tables.items()
        }
        return tables, [*held.problems, *held.notes]

    def _store(self, requests: list[Request]) -> None:
        try:
            with transaction(self._workspace, urgent=self._urgent) as store:
                issued = _on_record(store, requests)  # Another process may have been quicker.
                add_checkpoints(store, (self._drafts[r][0] for r in requests if r not in issued))
                issued |= self._with_outcomes(store, [r for r in requests if r not in issued])
        except StoreError:
            raise
        except Exception as error:  # The store has refused one book's rows, and does not say whose.
            if len(requests) == 1:
                self.results[requests[0]] = error
            else:
                for request in requests:
                    self._store([request])
        else:
            self.results |= {request: self._issued(request, "stored") for request in requests}
            self.results |= issued

    def _with_outcomes(self, store: Store, requests: list[Request]) -> dict[Request, Issued]:
        """Fill in the outcomes that are already known, as for a checkpoint of the past."""
        due: dict[str, Due] = {}
        for request in sorted(requests, key=lambda request: request.checkpoint):
            after = request.checkpoint + timedelta(seconds=1)
            since = due[request.book].since if request.book in due else after
            due[request.book] = Due(self._workspace.book(request.book), since, request.session.date)
        if not due or not fill_outcomes(store, due):
            return {}
        rows = read_checkpoints(store, [request.key for request in requests])
        return {r: replace(self._issued(r, "stored"), rows=rows[r.key]) for r in requests}

    def _issued(self, request: Request, outcome: Outcome) -> Issued:
        tables, warnings = self._drafts[request]
        which = request.book, request.session, request.checkpoint
        return Issued(*which, tables["forecasts"], outcome, tables, warnings)

    def _failing_alone(self, request: Request) -> AbstractContextManager[None]:
        return failing_alone(lambda error: self.results.update({request: error}))


def _on_record(store: Store, requests: Sequence[Request]) -> dict[Request, Issued]:
    rows = read_checkpoints(store, [request.key for request in requests])
    return {
        r: Issued(r.book, r.session, r.checkpoint, rows[r.key], "already issued")
        for r in requests
        if r.key in rows
    }


def fit_once(workspace: Workspace, name: str, day: date, now: datetime | None) -> dict[str, object]:
    """Fit as `fit_book` does. Processes that need the same fit queue here, and find it made."""
    with task_lock(StoreFiles(workspace.root), f"fit-{digest(name)}"):
        return fit_book(workspace, name, day, now)


def issue_together(
    workspace: Workspace,
    requests: Sequence[Request],
    *,
    preview: bool = False,
    now: datetime | None = None,
    urgent: bool = True,
) -> list[Issued | Exception]:
    """Take a `Batch` through its three stages, and return each request's result."""
    batch = Batch(workspace, requests, preview=preview, now=now, urgent=urgent)
    batch.accumulate()
    batch.forecast()
    batch.publish()
    return [batch.results[request] for request in requests]


def issue(
    workspace: Workspace,
    name: str,
    at: datetime,
    *,
    origin: Origin = "manual",
    late: bool = False,
    preview: bool = False,
    now: datetime | None = None,
) -> Issued:
    """Forecast one book from the last grid time at or before `at`, and raise what goes wrong."""
    session, checkpoint = grid_time(name, workspace.book(name), at)
    request = Request(name, session, checkpoint, origin, clock.instant(0) if late else None)
    [result] = issue_together(workspace, [request], preview=preview, now=now)
    if isinstance(result, Exception):
        raise result
    return result
