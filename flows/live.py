"""The flows of a trading day. Their tasks are in `tasks.py`.

`workspace` is a folder. A run serves the one `book`, or else all of `books`, or else every book.
A schedule sets `lead_seconds`: it starts its run so long before the run is due.
"""

from datetime import datetime
from itertools import islice

from prefect import flow

from rvcast.flows import tasks
from rvcast.flows.runs import Run, recorded, run_name
from rvcast.pipeline.market.hours.sessions import next_session
from rvcast.pipeline.serving.catch_up import arrears
from rvcast.pipeline.serving.timetable import bar_needed, is_opening, last_close, last_closed

# So few that a live checkpoint does not wait long for its turn at the store.
_LATE_CHECKPOINTS_PER_WRITE = 24


@flow(name="rvcast-checkpoint", flow_run_name=run_name)
def checkpoint(
    workspace: str,
    book: str | None = None,
    at: str | None = None,
    books: list[str] | None = None,
    lead_seconds: int = 0,
) -> None:
    """Wait briefly for the newest bars, then forecast. `at` defaults to the time that is due."""
    with recorded("checkpoint", workspace, book, books, lead_seconds) as run:
        times = run.checkpoints(at)
        tasks.load_fits(run, times)
        needed = run.each_book(lambda name, config: bar_needed(config, times[name]), times)
        for ready in tasks.wait_for_bars(run, needed):
            _issue(run, [(name, times[name]) for name in ready])


@flow(name="rvcast-prepare", flow_run_name=run_name)
def prepare(
    workspace: str, book: str | None = None, books: list[str] | None = None, lead_seconds: int = 0
) -> None:
    """Fit the coming session on all before it. Around the open, issue its opening forecast."""
    with recorded("prepare", workspace, book, books, lead_seconds) as run:
        coming = run.each_book(lambda _, config: next_session(config, run.due))
        needed = run.each_book(lambda name, config: last_close(config, coming[name]), coming)
        for ready in tasks.wait_for_bars(run, needed):
            fitted = tasks.fit(run, {name: coming[name].date for name in ready})
            opening = [name for name in fitted if is_opening(run.workspace, name, run.due)]
            _issue(run, [(name, coming[name].opens) for name in opening])


@flow(name="rvcast-settle", flow_run_name=run_name)
def settle(
    workspace: str, book: str | None = None, books: list[str] | None = None, lead_seconds: int = 0
) -> None:
    """Take in the closing bars, fill in the session's outcomes, and score its forecasts."""
    with recorded("settle", workspace, book, books, lead_seconds) as run:
        closed = run.each_book(lambda _, config: last_closed(config, run.due))
        for ready in tasks.wait_for_bars(run, {name: day.closes for name, day in closed.items()}):
            tasks.settle(run, {name: closed[name].date for name in ready})


@flow(name="rvcast-catch-up", flow_run_name=run_name)
def catch_up(
    workspace: str,
    book: str | None = None,
    respect_pauses: bool = False,
    books: list[str] | None = None,
) -> None:
    """Fetch the bars, and issue the checkpoints, that were missed while nothing ran.

    With `respect_pauses`, it leaves undone the work of whatever is paused or switched off.
    """
    with recorded("catch-up", workspace, book, books) as run:
        tasks.ingest(run)
        tasks.fill_gaps(run)
        undone = arrears(run.workspace, run.books, respect_pauses)
        missed = iter(undone.checkpoints)
        while some := list(islice(missed, _LATE_CHECKPOINTS_PER_WRITE)):
            _issue(run, some)
        tasks.fit(run, undone.to_fit)
        tasks.settle(run, undone.to_settle)


@flow(name="rvcast-ingest", flow_run_name=run_name)
def ingest(workspace: str, files: list[str] | None = None) -> None:
    """Store these files, or else whatever is new in the inbox."""
    with recorded("ingest", workspace, books=[]) as run:
        tasks.ingest(run, files)


def _issue(run: Run, checkpoints: list[tuple[str, datetime]]) -> None:
    if checkpoints:
        accumulated = tasks.accumulate_rv(run, checkpoints)
        tasks.publish(run, tasks.forecast(accumulated))


FLOWS = {f.name.removeprefix("rvcast-"): f for f in (ingest, prepare, checkpoint, settle, catch_up)}
