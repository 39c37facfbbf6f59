"""Decide which runs `serve` has to start: jobs that Prefect has missed, catch-ups and ingests."""

import time
from collections.abc import Collection
from datetime import datetime
from typing import Any

from rvcast.pipeline.market import clock
from rvcast.pipeline.serving.catch_up import books_behind
from rvcast.pipeline.serving.pauses import Key, is_paused, read_pauses
from rvcast.pipeline.serving.timetable import books_due, timeouts
from rvcast.pipeline.steps.fetch.feeds import vendor_names
from rvcast.pipeline.steps.ingest import inbox
from rvcast.pipeline.store.operations import runs_ended
from rvcast.pipeline.store.reader import reading
from rvcast.pipeline.workspace.folder import Workspace

BookJob = tuple[str, str | None, datetime]
"""A flow, a book, and the time at which the flow is due for it."""

# All in seconds.
LOOK_EVERY, _LONGEST_REST = 20, 600  # Between catch-ups of a book that stays behind.
_INGEST_EVERY = 15
_LONGEST_GAP = 60  # A longer one between calls means that the machine slept, or its clock was set.


class Chores:
    """The chores are the runs that `serve` must start, since no schedule has started them.

    Both methods are called every few seconds, and each names a piece of work only once.
    """

    def __init__(self) -> None:
        self._taken: set[BookJob] = set()
        self._workspace: Workspace | None = None
        self._behind: set[str] = set()
        self._rest: dict[str, tuple[float, float]] = {}  # Until when, and for how long next time.
        self._called_at = self._looked_at = self._ingested_at = 0.0
        self._had_news = False

    def unhandled_jobs(
        self, workspace: Workspace, handled: Collection[BookJob], now: datetime
    ) -> dict[tuple[str, datetime], list[str]]:
        """Return, by flow and time, the books whose job is due and seen to by no one.

        A job that is already late is left to a catch-up.
        """
        books = workspace.settings.books
        since = {name: now - timeouts(workspace, book).late_after for name, book in books.items()}
        start, pauses = min(since.values()), read_pauses(workspace)
        self._taken = {job for job in self._taken if job[2] > start}
        jobs = [
            job
            for (flow, due), names in books_due(workspace, start, now).items()
            for job in ((flow, name, due) for name in names if due > since[name])
            if not (
                job in handled or job in self._taken or is_paused(pauses, workspace, job[:2], due)
            )
        ]
        found: dict[tuple[str, datetime], list[str]] = {}
        if jobs:
            with reading(workspace.root) as reader:
                done = runs_ended(reader, start, "completed", "cancelled")
            for flow, name, due in (job for job in jobs if job not in done):
                found.setdefault((flow, due), []).append(name)
        self._taken.update(jobs)
        return found

    def runs_called_for(
        self, workspace: Workspace, busy: Collection[Key]
    ) -> list[tuple[str, dict[str, Any]]]:
        """Return the flow and parameters of each catch-up or ingest that should start now."""
        pauses, now = read_pauses(workspace), clock.now()

        def may_start(key: Key) -> bool:
            return key not in busy and not is_paused(pauses, workspace, key, now)

        self._find_books_behind(workspace)
        books, fed = workspace.settings.books, vendor_names(workspace).keys()
        ready = [name for name in books if name in self._behind and may_start(("catch-up", name))]
        self._behind.difference_update(ready)
        # A vendor's history can take minutes, for which the other books must not wait.
        slow = [name for name in ready if fed & books[name].instruments]
        runs: list[tuple[str, dict[str, Any]]] = [
            ("catch-up", {"book": None, "books": names, "respect_pauses": True})
            for names in ([name for name in ready if name not in slow], slow)
            if names
        ]
        # A checkpoint that is waiting takes its bars itself. This is for what lies longer.
        had_news, self._had_news = self._had_news, inbox.has_news(workspace)
        rested = time.monotonic() > self._ingested_at + _INGEST_EVERY
        if had_news and self._had_news and rested and may_start(("ingest", None)):
            self._ingested_at = time.monotonic()
            runs.append(("ingest", {}))
        return runs

    def _find_books_behind(self, workspace: Workspace) -> None:
        """Any book may be behind at the start, under new settings, and after a sleep."""
        now = time.time()
        if workspace != self._workspace or abs(now - self._called_at) > _LONGEST_GAP:
            self._workspace, self._behind = workspace, set(workspace.settings.books)
            self._looked_at = now
        self._called_at = now
        if now // LOOK_EVERY != self._looked_at // LOOK_EVERY and now % LOOK_EVERY > LOOK_EVERY / 2:
            self._looked_at = now  # Half way between the checkpoints, which fall on the minute.
            behind = books_behind(workspace)
            self._rest = {name: self._rest.get(name, (now, LOOK_EVERY)) for name in behind}
            for name, (until, length) in list(self._rest.items()):
                if until <= now:
                    self._behind.add(name)
                    self._rest[name] = now + length, min(2 * length, _LONGEST_REST)
