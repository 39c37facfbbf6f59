"""The tasks of the live flows: fetch bars, ingest, accumulate RV, fit, forecast, publish, settle.

Each serves many books at once, and a book that fails is set aside with `Run.fail`. What a task
does is in the store, so Prefect has nothing to cache.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import date, datetime
from typing import Any

from prefect import State, task
from prefect.cache_policies import NO_CACHE

from rvcast.flows.runs import Run, step
from rvcast.pipeline.common.errors import RvcastError, StoreError
from rvcast.pipeline.serving import reports
from rvcast.pipeline.serving.scheduled import scheduled_request
from rvcast.pipeline.serving.waiting import Wait
from rvcast.pipeline.steps.checkpoint import Batch, Issued, Request, fit_once
from rvcast.pipeline.steps.fetch import feeds
from rvcast.pipeline.steps.ingest import inbox
from rvcast.pipeline.steps.ingest.load import IngestReport, ingest_files
from rvcast.pipeline.steps.settle import settle_books
from rvcast.pipeline.store.operations import scored_forecasts
from rvcast.pipeline.store.reader import reading

_SETTLES_PER_WRITE = 10  # So few that a live checkpoint does not wait long for the store.


def _may_pass(_: object, __: object, state: State[Any]) -> bool:
    """Retry after a fault of the store, or of a vendor that has not asked for a rest."""
    error = state.result(raise_on_failure=False)
    return isinstance(error, StoreError) or getattr(error, "retry_after", None) == 0


_PLAIN: dict[str, Any] = {"cache_policy": NO_CACHE, "persist_result": False}
_RETRIED: dict[str, Any] = {
    **_PLAIN,
    "retries": 2,
    "retry_delay_seconds": [1, 4],
    "retry_condition_fn": _may_pass,
}


@step
@task(name="fetch bars", task_run_name="fetch bars of {instrument}", **_RETRIED)
def fetch_bars(run: Run, instrument: str, newest: datetime | None) -> feeds.Fetched:
    """Ask an instrument's vendor for the bars after the newest stored one."""
    return feeds.fetch(run.workspace, instrument, newest)


@step
@task(name="fetch history", **_RETRIED)
def fetch_history(run: Run, instruments: list[str]) -> None:
    """Fetch and store all that these instruments lack. One's failure spares the rest."""
    pulled = feeds.pull(run.workspace, instruments, history=True)
    run.tell(reports.of_imports(inbox.Collected(pulled.reports)))
    if pulled.errors:
        raise feeds.FeedErrors(pulled.errors)


@step
@task(name="ingest", **_RETRIED)
def ingest(run: Run, files: list[str] | None = None) -> None:
    """Store these files, or else whatever is new in the inbox."""
    workspace = run.workspace
    if files:
        paths = [workspace.root / name for name in files]
        collected = inbox.Collected([ingest_files(workspace, paths, now=run.replay_clock)])
    else:
        collected = inbox.collect(workspace)
    run.tell(reports.of_imports(collected))


@step
@task(name="ingest", **_RETRIED)
def ingest_live(run: Run, fetched: list[feeds.Fetched]) -> list[IngestReport]:
    """Store the vendors' answers and the inbox's small additions, ahead of other writes."""
    collected = inbox.collect_live(run.workspace)
    collected.reports += feeds.store(run.workspace, fetched, urgent=True)
    run.tell(reports.of_imports(collected))
    return collected.reports


@step
@task(name="fit", **_RETRIED)
def fit(run: Run, sessions: Mapping[str, date]) -> list[str]:
    """Fit each book for its session, unless that has been done. Return those that have a fit."""
    fitted = []
    for name, day in sessions.items():
        with run.serving(name):
            run.tell(reports.of_fit(fit_once(run.workspace, name, day, run.replay_clock)))
            fitted.append(name)
    return fitted


@step
@task(name="load fits", **_PLAIN)
def load_fits(run: Run, checkpoints: Mapping[str, datetime]) -> None:
    """Bring the fits into memory before the bars come. Whatever fails here is tried again then."""
    with suppress(RvcastError):
        requests = _requests(run, list(checkpoints.items()))
        Batch(run.workspace, requests, now=run.replay_clock, urgent=False).accumulate()


@step
@task(name="accumulate RV", **_RETRIED)
def accumulate_rv(run: Run, checkpoints: list[tuple[str, datetime]]) -> Batch:
    """Read each session's squared returns so far, and the fit that they go with."""
    batch = Batch(run.workspace, _requests(run, checkpoints), now=run.replay_clock)
    batch.accumulate()
    return batch


@step
@task(name="forecast", **_PLAIN)
def forecast(batch: Batch) -> Batch:
    """Condition each book's fit on the variance accrued."""
    batch.forecast()
    return batch


@step
@task(name="publish", **_RETRIED)
def publish(run: Run, batch: Batch) -> None:
    """Store the forecasts in one transaction, and emit an event for each."""
    batch.publish()
    for request, result in batch.results.items():
        if isinstance(result, Issued):
            run.tell(reports.of_forecast(run.workspace, result))
        else:
            run.fail(request.book, result)


@step
@task(name="settle", **_RETRIED)
def settle(run: Run, sessions: Mapping[str, date]) -> None:
    """Fill in each session's outcomes, and score its forecasts."""
    with reading(run.workspace.root) as reader:
        before = scored_forecasts(reader, min(sessions.values(), default=date.max))
    names = list(sessions)
    groups = [names[n:][:_SETTLES_PER_WRITE] for n in range(0, len(names), _SETTLES_PER_WRITE)]
    for group in groups:
        days = {name: sessions[name] for name in group}
        try:
            settled = settle_books(run.workspace, days, run.replay_clock)
        except StoreError:
            raise
        except Exception as error:
            if len(group) == 1:
                run.fail(group[0], error)
            else:
                groups += [[name] for name in group]  # It does not say whose fault it was.
            continue
        for name, scores in settled.items():
            # A catch-up settles the last session once more, which is news only if it adds to it.
            if run.flow == "settle" or scores["forecasts"].sum() != before.get(
                (name, days[name]), 0
            ):
                run.tell(reports.of_settling(run.workspace, name, days[name], scores))


def wait_for_bars(run: Run, ends: Mapping[str, datetime]) -> Iterator[list[str]]:
    """Fetch and ingest bars as they come, and yield the books that are ready, group by group.

    A book is ready once its bars reach its time in `ends`, or it has waited `wait_seconds`.
    """
    workspace, bulk, readable = run.workspace, None, True
    wait = Wait(workspace, ends, run.due)
    while wait.books:
        for name in wait.to_request():
            wait.requests[name] = run.start(fetch_bars, run, name, wait.newest.get(name))
        try:
            if (fetched := wait.answers()) or (readable and inbox.has_news(workspace, live=True)):
                wait.learn_from(ingest_live(run, fetched))
            elif bulk is None and inbox.has_news(workspace):
                bulk = run.start(ingest, run)  # A large file must delay no checkpoint.
        except StoreError as error:  # Nor must an inbox that cannot be read cost one.
            run.fail(None, error)
            readable = False
        if ready := wait.take_ready():
            for name in (name for name in ready if ready[name]):
                run.fail(name, feeds.FeedErrors(ready[name]))  # Its forecast still goes out.
            yield list(ready)
        else:
            wait.pause()


def fill_gaps(run: Run) -> None:
    """Fetch the history that the run's books lack. A vendor's failure is that of its books."""
    instruments = run.each_book(lambda _, book: book.instruments)
    wanted = feeds.vendor_names(run.workspace).keys() & set().union(*instruments.values())
    try:
        if wanted:
            fetch_history(run, sorted(wanted))
    except feeds.FeedErrors as failed:
        for name, own in instruments.items():
            if errors := {i: failed.errors[i] for i in own if i in failed.errors}:
                run.fail(name, feeds.FeedErrors(errors))


def _requests(run: Run, checkpoints: Sequence[tuple[str, datetime]]) -> list[Request]:
    requests = []
    for name, at in checkpoints:
        with run.serving(name):
            requests.append(scheduled_request(run.workspace, name, at, run.record_begins))
    return requests
