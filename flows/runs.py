"""What every flow shares: its books and time, its log, tables and events, and its record."""

import logging
import re
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar, copy_context
from datetime import UTC, datetime, timedelta
from functools import cached_property, partial, wraps
from typing import Any, ParamSpec, TypeVar
from uuid import uuid4

import httpx
from prefect import Task, get_run_logger
from prefect.artifacts import create_table_artifact
from prefect.events import Event, emit_event
from prefect.runtime import deployment, flow_run
from prefect.settings import get_current_settings

from rvcast.pipeline.common.errors import RvcastError, StoreError, UsageError, failing_alone
from rvcast.pipeline.common.listing import first_few
from rvcast.pipeline.market.hours.sessions import session_at
from rvcast.pipeline.market.hours.times import grid_time, local, parse_time
from rvcast.pipeline.serving.configuration import in_force
from rvcast.pipeline.serving.reports import Report
from rvcast.pipeline.serving.runs import RunRow, describe, log, log_to_stderr, record_runs
from rvcast.pipeline.serving.timetable import books_due
from rvcast.pipeline.steps.replay import replay_clock, workspace_now
from rvcast.pipeline.store.operations import first_scheduled
from rvcast.pipeline.store.reader import reading
from rvcast.pipeline.workspace.folder import Workspace
from rvcast.pipeline.workspace.paths import find_root
from rvcast.pipeline.workspace.settings import Book

P = ParamSpec("P")
R = TypeVar("R")

_MOST_ROWS, _MOST_THREADS = 2000, 32
_LONGEST_EARLY = timedelta(minutes=5)  # A run waits for its time, but for none that is further off.
_TABLES = {
    "ingest": "Bars stored, by instrument",
    "forecast": "Annualised volatility",
    "scores": "Scores of the session's forecasts",
}

# While `serve` does a run's work in place of Prefect, this is the time at which the run is due.
standing_in: ContextVar[datetime | None] = ContextVar("standing_in", default=None)
unsent_events = deque[Event](maxlen=10_000)  # Those of such runs. `serve` sends them when it can.


def step(task: Task[P, R]) -> Callable[P, R]:
    """Let a task run as a plain function while `serve` stands in for Prefect."""

    @wraps(task.fn)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        function: Callable[P, R] = task.fn if standing_in.get() else task
        return function(*args, **kwargs)

    return call


class Run:
    """A run of a flow is due at one time, and serves some books. Each of them fails on its own."""

    def __init__(self, flow: str, folder: str, lead_seconds: int) -> None:
        self.flow, self._root = flow, find_root(folder)
        self.replay_clock = replay_clock(self.workspace)
        self.due = self.replay_clock or _due(lead_seconds)
        self.books: list[str] = []
        self.errors: dict[str | None, Exception] = {}
        self._started, self._is_for = workspace_now(self.workspace), dict[str | None, datetime]()
        self._tables = defaultdict[str, list[dict[str, Any]]](list)
        self._threads = ThreadPoolExecutor(_MOST_THREADS)

    @property
    def workspace(self) -> Workspace:
        """The workspace as it is now, since two configurations would rebuild the grid by turns."""
        return in_force(self._root)

    @cached_property
    def record_begins(self) -> dict[str, datetime]:
        """The first checkpoint of each book's live record."""
        with reading(self._root) as reader:
            return first_scheduled(reader)

    def each_book(
        self, find: Callable[[str, Book], R | None], names: Iterable[str] | None = None
    ) -> dict[str, R]:
        """Find something for each book, and leave out those for which it fails or is None."""
        found, workspace = {}, self.workspace
        for name in self.books if names is None else names:
            with self.serving(name):
                if (value := find(name, workspace.book(name))) is not None:
                    found[name] = value
        return found

    def checkpoints(self, at: str | None) -> dict[str, datetime]:
        """Return the grid time that each open book is to be forecast from."""
        latest = workspace_now(self.workspace) + _LONGEST_EARLY

        def find(name: str, book: Book) -> datetime | None:
            if (time := parse_time(at, book) if at else self.due) > latest:
                raise UsageError(f"{time:%F %R} UTC has not come. Schedule the run for then.")
            if session_at(book, time) is None:
                self.say(f"{name}: closed at {local(time, book)} {book.timezone}")
                return None
            self._is_for[name] = grid_time(name, book, time)[1]
            return self._is_for[name]

        return self.each_book(find)

    def start(self, task: Callable[P, R], *args: P.args, **kwargs: P.kwargs) -> Future[R]:
        """Start a task beside the flow. Unlike `Task.submit`, this needs no Prefect."""
        return self._threads.submit(copy_context().run, lambda: task(*args, **kwargs))

    def serving(self, name: str) -> AbstractContextManager[None]:
        """Take what goes wrong in this block for one book's failure, unless it is the store's."""
        return failing_alone(partial(self.fail, name))

    def fail(self, name: str | None, error: Exception) -> None:
        """Note a book's first failure, or with None one that concerns them all."""
        if name not in self.errors:
            self.errors[name] = error
            whose = f"{name}: {self.flow}" if name else self.flow
            trace = None if isinstance(error, RvcastError) else error
            self.say(f"{whose} failed: {describe(error)}", logging.ERROR, trace)

    def say(self, text: str, level: int = logging.INFO, trace: Exception | None = None) -> None:
        """Write to the run's log in Prefect, and to that of the process."""
        log.log(level, "%s", text, exc_info=trace)
        if not standing_in.get():
            get_run_logger().log(level, "%s", text, exc_info=trace)

    def tell(self, report: Report) -> None:
        for line in report.lines:
            self.say(line)
        for warning in report.warnings:
            self.say(warning, logging.WARNING)
        self._tables[report.table] += report.rows
        if report.event:
            name, payload = report.event
            labels = {"rvcast.workspace": str(self._root), "rvcast.book": payload["book"]}
            resource = {"prefect.resource.id": f"rvcast.book.{payload['book']}"} | labels
            event: dict[str, Any] = {"event": name, "resource": resource}
            event["payload"] = payload | {"workspace": str(self._root)}
            unsent_events.append(Event(**event)) if standing_in.get() else emit_event(**event)

    def finish(self, names: Sequence[str | None]) -> None:
        """Give each of these books its row in `runs`, and show the tables."""
        run_id, workspace = str(uuid4() if standing_in.get() else flow_run.id), self.workspace
        url = None if standing_in.get() else run_url(run_id)
        now, rows = workspace_now(workspace), []
        for name in names:
            error = self.errors.get(name) or self.errors.get(None)
            times = self._is_for.get(name, self.due), self._started, now
            why = describe(error) if error else None
            rows.append(RunRow(run_id, self.flow, name, *times, why, url))
        try:
            record_runs(workspace, rows)
        except StoreError as error:
            self.fail(None, error)
        self._threads.shutdown(cancel_futures=True)
        simulated = " (simulated prices)" * workspace.settings.simulated
        for table, shown in () if standing_in.get() else self._tables.items():
            key = f"{table}-{label(self.books)}" if self.books and table != "ingest" else table
            show_table(key, _TABLES.get(table, "") + simulated, shown)


@contextmanager
def recorded(
    flow: str,
    folder: str,
    book: str | None = None,
    books: list[str] | None = None,
    lead_seconds: int = 0,
) -> Iterator[Run]:
    """Begin a run, log it in `runs` however it ends, and fail it if any of its books has failed.

    A scheduled run serves those of its books that the timetable has then. Any other leaves out
    those that are `paused`, unless one is named as `book`.
    """
    if not standing_in.get() and deployment.id:  # The process is this run's own.
        log_to_stderr()
    run = Run(flow, folder, lead_seconds)
    known = run.workspace.settings.books
    run.books = [book] if book else list(known if books is None else books)
    of_workspace = not run.books
    if lead_seconds:
        due = books_due(run.workspace, run.due - timedelta(seconds=1), run.due)
        run.books = [name for name in run.books if name in due.get((flow, run.due), ())]
    elif not book:
        run.books = [name for name in run.books if name not in known or not known[name].paused]
    if not (run.books or of_workspace):
        run.say(f"No book has a {flow} at {run.due:%F %T} UTC: they are closed or paused.")
    try:
        yield run
    except Exception as error:
        run.fail(None, error)
    run.finish([None] if of_workspace else run.books)
    if len(run.errors) > 1:
        raise RvcastError(first_few([f"{n}: {describe(e)}" for n, e in run.errors.items()], 5))
    for failure in run.errors.values():
        raise failure


def run_name() -> str:
    """Name a run by its books, and by the time for which it is due on their clock."""
    given = flow_run.parameters
    names = [given["book"]] if given.get("book") else given.get("books") or []
    with suppress(RvcastError, IndexError):
        workspace = in_force(find_root(given["workspace"]))
        due = replay_clock(workspace) or _due(given.get("lead_seconds", 0))
        return f"{label(names)} {given.get('at') or local(due, workspace.book(names[0]))}"
    return "inbox" if "files" in given else "all books"


def label(books: Sequence[str]) -> str:
    """Name some books briefly, in characters that Prefect allows."""
    return safe(books[0]) + " and others" * (len(books) > 1)


def safe(name: str) -> str:
    """Replace the characters that Prefect's names may not hold."""
    return re.sub(r"[/%&<>]", lambda match: f"#{ord(match[0]):x}", name)


def _due(lead_seconds: int) -> datetime:
    """A retry keeps the time for which its run was first scheduled."""
    return standing_in.get() or plain(flow_run.scheduled_start_time) + timedelta(0, lead_seconds)


def plain(time: datetime) -> datetime:
    """Convert one of Prefect's times, which may be pendulum's, whose arithmetic differs."""
    return datetime.fromtimestamp(time.timestamp(), UTC)


def run_url(run_id: str) -> str | None:
    ui = get_current_settings().ui_url
    return f"{ui}/runs/flow-run/{run_id}" if ui else None


def show_table(key: str, description: str, rows: Sequence[dict[str, Any]]) -> None:
    """Attach a table to the flow's run. Prefect lists the tables of one key as its versions."""
    key = re.sub(r"[^a-z0-9]+", "-", key.lower()).strip("-")
    with suppress(httpx.HTTPError):  # The work is done, whether or not Prefect can show it.
        if rows:
            create_table_artifact(list(rows[:_MOST_ROWS]), key, description)
