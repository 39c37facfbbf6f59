"""Follow a run's wait for bars: which have come, which to ask for, and which books are ready."""

import time
from collections.abc import Iterable, Mapping
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta

from rvcast.pipeline.serving.timetable import timeouts
from rvcast.pipeline.sources.feeds import FeedError
from rvcast.pipeline.steps.fetch.feeds import Fetched, vendor_names, vendors_of
from rvcast.pipeline.steps.ingest.load import IngestReport
from rvcast.pipeline.steps.replay import workspace_now
from rvcast.pipeline.store.operations import newest_bars
from rvcast.pipeline.store.reader import last_write, reading
from rvcast.pipeline.workspace.folder import Workspace

# All in seconds.
FIRST_PAUSE, _LONGEST_PAUSE = 1.0, 8.0  # Between requests for a bar that has not come.
_FIRST_ANSWER_WITHIN = 10  # Even a run that is late gives its vendors this long.
_QUICK_LOOK, _SLOW_LOOK = 0.02, 0.25


@dataclass(frozen=True)
class _Need:
    """A book needs its bars up to `end`. The floats are times of the monotonic clock."""

    instruments: tuple[str, ...]
    end: datetime
    expected: float
    gives_up: float


class Wait:
    """A wait for each book's bars to reach its time in `ends`. No book is ready before `due`."""

    def __init__(self, workspace: Workspace, ends: Mapping[str, datetime], due: datetime) -> None:
        self._root, self._vendors = workspace.root, vendor_names(workspace)
        now, self._began = workspace_now(workspace), time.monotonic()

        def monotonic(at: datetime) -> float:  # A replay's own clock stands still.
            return self._began + (at - now).total_seconds()

        self._due, self.books = monotonic(due), dict[str, _Need]()
        for name, end in ends.items():
            allowed = timeouts(workspace, book := workspace.book(name))
            times = end + allowed.delay, end + allowed.delay + allowed.wait
            self.books[name] = _Need(book.instruments, end, *map(monotonic, times))
        self.newest: dict[str, datetime] = {}  # The end of each instrument's newest stored bar.
        self.requests: dict[str, Future[Fetched]] = {}  # Those that are under way, by instrument.
        self._errors: dict[str, FeedError] = {}
        self._next_request: dict[str, tuple[float, float]] = {}  # When, and the pause after it.
        self._write: int | None = -1
        with suppress(FeedError):  # A vendor's client is slow to import. Its fault shows later.
            vendors_of(workspace)
        self._read_the_store()

    def to_request(self) -> list[str]:
        """List the instruments whose vendors should be asked now."""
        now = time.monotonic()
        due = (need for need in self.books.values() if need.expected <= now)
        wanted = {name for need in due for name in self._lacking(need) if name in self._vendors}
        idle = wanted - self.requests.keys()
        return [name for name in idle if self._next_request.get(name, (0, 0))[0] <= now]

    def answers(self) -> list[Fetched]:
        """Take the vendors' answers that have come. After a refusal there is no other request."""
        fetched = []
        for name in [name for name, request in self.requests.items() if request.done()]:
            _, pause = self._next_request.get(name, (0, FIRST_PAUSE))
            rest: float | None = 0
            try:
                fetched.append(self.requests.pop(name).result())
                self._errors.pop(name, None)
            except FeedError as error:
                self._errors[name], rest = error, error.retry_after
            again = float("inf") if rest is None else time.monotonic() + max(pause, rest)
            self._next_request[name] = again, min(2 * pause, _LONGEST_PAUSE)
        return fetched

    def learn_from(self, reports: Iterable[IngestReport]) -> None:
        """Learn from the run's own imports how far the bars reach, which spares a query."""
        for report in reports:
            for name, tally in report.instruments.items():
                self.newest[name] = max(tally.span[1], self.newest.get(name, tally.span[1]))

    def take_ready(self) -> dict[str, dict[str, FeedError]]:
        """Remove the books whose bars have come, or whose time is up.

        Each comes with its vendors' errors about the bars that it still lacks.
        """
        now, ready = time.monotonic(), {}
        self._read_the_store()
        for name, need in list(self.books.items()) if now >= self._due else ():
            lacking = self._lacking(need)
            unanswered = [i for i in lacking if i in self._vendors and i not in self._next_request]
            gives_up = max(need.gives_up, self._began + _FIRST_ANSWER_WITHIN * bool(unanswered))
            if not lacking or now >= gives_up:
                del self.books[name]
                errors = {i: FeedError(f"The vendor of {i} has not answered.") for i in unanswered}
                ready[name] = errors | {i: self._errors[i] for i in lacking if i in self._errors}
        return ready

    def pause(self) -> None:
        """Sleep for a moment: a short one, once any bar is expected."""
        soon = any(need.expected < time.monotonic() + 1 for need in self.books.values())
        time.sleep(_QUICK_LOOK if soon else _SLOW_LOOK)

    def _lacking(self, need: _Need) -> list[str]:
        return [i for i in need.instruments if i not in self.newest or self.newest[i] < need.end]

    def _read_the_store(self) -> None:
        """See what other processes have stored, if a bar is lacking and there was any write."""
        ends = [need.end for need in self.books.values() if self._lacking(need)]
        if ends and (write := last_write(self._root)) != self._write:
            with reading(self._root) as reader:
                self.newest |= newest_bars(reader, min(ends) - timedelta(days=1))
            self._write = write
