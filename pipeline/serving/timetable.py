"""The timetable: each session's prepare, checkpoints and settle, by the book's calendar."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Literal

from rvcast.pipeline.market.clock import instant
from rvcast.pipeline.market.hours.sessions import (
    Session,
    checkpoints,
    next_session,
    session_at,
    sessions_between,
)
from rvcast.pipeline.market.hours.week import LONGEST_CLOSURE
from rvcast.pipeline.sources.feeds import delay_of
from rvcast.pipeline.workspace.folder import Workspace
from rvcast.pipeline.workspace.settings import Book

TIMED_FLOWS = ("prepare", "checkpoint", "settle")
PREPARE_BEFORE = timedelta(minutes=30)
SETTLE_AFTER = timedelta(minutes=5)
# Beyond its wait for bars, a checkpoint has this long before it is late.
_GRACE = timedelta(seconds=30)


@dataclass(frozen=True)
class Job:
    """A job is one entry of the timetable."""

    flow: Literal["prepare", "checkpoint", "settle"]
    due: datetime
    session: Session


@dataclass(frozen=True)
class Timeouts:
    """A bar reaches its feed `delay` after its end, and is then waited for as long as `wait`.

    A session's last bar, which no other follows, takes `closing_delay`.
    """

    delay: timedelta
    wait: timedelta
    closing_delay: timedelta

    @property
    def late_after(self) -> timedelta:
        return self.delay + self.wait + _GRACE


def timeouts(workspace: Workspace, book: Book) -> Timeouts:
    feeds = workspace.settings.feeds
    delays = (
        delay_of(feed, workspace.state / name, book.instruments)
        for name, feed in feeds.configured.items()
    )
    return Timeouts(
        max(delays, default=timedelta(0)),
        timedelta(seconds=workspace.settings.serve.wait_seconds),
        feeds.closing_delay(book.instruments),
    )


def prepare_time(book: Book, session: Session) -> datetime:
    """Return a time shortly before the open, but not before the previous session has closed."""
    nearby = sessions_between(book, session.opens - PREPARE_BEFORE, session.opens)
    closes = [other.closes for other in nearby if other.date < session.date]
    return max([session.opens - PREPARE_BEFORE, *closes])


def settle_time(session: Session, closing_delay: timedelta) -> datetime:
    return session.closes + SETTLE_AFTER + closing_delay


def session_jobs(book: Book, closing_delay: timedelta, session: Session) -> list[Job]:
    """Return one session's jobs, in order. Prepare issues the opening forecast."""
    return [
        Job("prepare", prepare_time(book, session), session),
        *(Job("checkpoint", instant(time), session) for time in checkpoints(book, session)[1:]),
        Job("settle", settle_time(session, closing_delay), session),
    ]


def jobs(book: Book, closing_delay: timedelta, start: datetime, end: datetime) -> list[Job]:
    """Return the jobs that are due after `start` and up to `end`, in order."""
    near = sessions_between(book, start - SETTLE_AFTER - closing_delay, end + PREPARE_BEFORE)
    found = [job for session in near for job in session_jobs(book, closing_delay, session)]
    return sorted((job for job in found if start < job.due <= end), key=lambda job: job.due)


def last_closed(book: Book, now: datetime) -> Session | None:
    recent = sessions_between(book, now - LONGEST_CLOSURE, now)
    return next((session for session in reversed(recent) if session.closes <= now), None)


def last_close(book: Book, session: Session) -> datetime:
    """Return the time at which the session before this one closed."""
    before = last_closed(book, session.opens)
    return before.closes if before else session.opens


def bar_needed(book: Book, at: datetime) -> datetime | None:
    """Return the end of the newest bar that a forecast at this time can use, or None if closed."""
    session = session_at(book, at)
    if session is None:
        return None
    done = session.steps_done(at)
    return instant(session.ends[done - 1]) if done else last_close(book, session)


def books_due(
    workspace: Workspace, start: datetime, end: datetime
) -> dict[tuple[str, datetime], list[str]]:
    """Return, by flow and time, the books with a job after `start` and up to `end`.

    A book that is `paused` has none.
    """
    due: dict[tuple[str, datetime], list[str]] = {}
    for name, book in workspace.settings.books.items():
        closing_delay = timeouts(workspace, book).closing_delay
        for job in () if book.paused else jobs(book, closing_delay, start, end):
            due.setdefault((job.flow, job.due), []).append(name)
    return due


def is_opening(workspace: Workspace, name: str, at: datetime) -> bool:
    """Say whether it is time for a book's opening forecast.

    One that was issued in mid-session would move the start of the live record back.
    """
    book = workspace.book(name)
    session = next_session(book, at)
    return prepare_time(book, session) <= at <= session.opens + timeouts(workspace, book).late_after
