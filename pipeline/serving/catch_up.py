"""Find the work that was missed: checkpoints, the next session's fit, and the last settling."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import date, datetime, timedelta

from rvcast.pipeline.market import clock
from rvcast.pipeline.market.hours.sessions import checkpoints, next_session, sessions_between
from rvcast.pipeline.serving.pauses import Key, Pause, is_paused, read_pauses
from rvcast.pipeline.serving.timetable import last_closed, prepare_time, settle_time, timeouts
from rvcast.pipeline.steps.fetch.backlog import books_lacking_history
from rvcast.pipeline.steps.replay import workspace_now
from rvcast.pipeline.store import operations
from rvcast.pipeline.store.reader import Reader, reading
from rvcast.pipeline.workspace.folder import Workspace

REACH = timedelta(days=7)


@dataclass(frozen=True)
class Missed:
    """A checkpoint is missed if its time has come, it has no forecast, and nobody cancelled it."""

    checkpoint: datetime
    has_bars: bool
    newest: bool  # No later checkpoint has come due.
    flow: str  # The job that should have issued it, and when that was due.
    due: datetime


def missed(
    reader: Reader, workspace: Workspace, names: Iterable[str], until: dict[str, datetime]
) -> dict[str, list[Missed]]:
    """Find the checkpoints that each book has missed, up to `until`.

    They start at its first scheduled forecast. For a book that has never run, only the latest
    counts.
    """
    since = min(until.values()) - REACH
    first, issued = operations.first_scheduled(reader), operations.issued_checkpoints(reader, since)
    steps = operations.steps_known(reader, since.date() - timedelta(days=1))
    cancelled = operations.runs_ended(reader, since - timedelta(days=1), "cancelled")
    found: dict[str, list[Missed]] = {}
    for name in names:
        book, end = workspace.book(name), clock.micros(until[name])
        due = [
            (time, session)
            for session in sessions_between(book, since, until[name])
            for time in checkpoints(book, session).tolist()
            if time <= end
        ]
        last = due[-1][0] if due else end
        earliest = max(clock.micros(first[name]) if name in first else last, clock.micros(since))
        found[name], done = [], issued.get(name, set())
        for time, session in due:
            if time >= earliest and time not in done:
                at, known = clock.instant(time), steps.get((name, session.date), [])
                opening = at == session.opens
                job = ("prepare", prepare_time(book, session)) if opening else ("checkpoint", at)
                # Once the session is over, one dead instrument no longer holds up the others.
                whole, over = len(known) == len(book.instruments), session.closes <= until[name]
                reached = max(known, default=-1) if over else min(known) if whole else -1
                has_bars = reached >= session.steps_done(at)
                if (job[0], name, job[1]) not in cancelled:
                    found[name].append(Missed(at, has_bars, time == last, *job))
    return found


def overdue(reader: Reader, workspace: Workspace, now: datetime) -> dict[str, list[Missed]]:
    """Find, for every book, the missed checkpoints that no live run can still be working on."""
    books = workspace.settings.books
    until = {name: now - timeouts(workspace, book).late_after for name, book in books.items()}
    return missed(reader, workspace, books, until)


def books_behind(workspace: Workspace) -> list[str]:
    """Name the books that a catch-up may mend: by a checkpoint, a failed run's work, or history."""
    now, pauses = workspace_now(workspace), read_pauses(workspace)
    with reading(workspace.root) as reader:
        found = overdue(reader, workspace, now)
        failed = {book for book, _, _ in operations.standing_failures(reader)}
    wanting = failed | {*books_lacking_history(workspace)}
    return [
        name
        for name, gaps in found.items()
        if name in wanting or _to_issue(workspace, name, gaps, pauses)
    ]


@dataclass(frozen=True)
class Arrears:
    """What a catch-up has to do. The checkpoints are the newest first, since they matter most."""

    checkpoints: list[tuple[str, datetime]]
    to_fit: dict[str, date]
    to_settle: dict[str, date]


def arrears(workspace: Workspace, names: list[str], respect_pauses: bool) -> Arrears:
    """Find what downtime has left undone for these books.

    A forecast is a record, so a checkpoint whose bars have not come is left for a later catch-up.
    With `respect_pauses`, so is the work of a deployment or schedule that is switched off.
    """
    now, found = workspace_now(workspace), Arrears([], {}, {})
    pauses = read_pauses(workspace) if respect_pauses else None
    until = {name: now - timeouts(workspace, workspace.book(name)).delay for name in names}
    with reading(workspace.root) as reader:
        gaps = missed(reader, workspace, names, until) if names else {}
        cancelled = operations.runs_ended(reader, now - REACH, "cancelled")

    def is_wanted(flow: str, name: str, due: datetime) -> bool:
        off = pauses is not None and is_paused(pauses, workspace, (flow, name), due)
        return not off and (flow, name, due) not in cancelled

    for name in names:
        book = workspace.book(name)
        allowed, coming = timeouts(workspace, book), next_session(book, now)
        times = _to_issue(workspace, name, gaps[name], pauses)
        if is_wanted("prepare", name, prepares := prepare_time(book, coming)):
            found.to_fit[name] = coming.date
            times += [coming.opens] * (prepares + allowed.late_after <= now < coming.opens)
        found.checkpoints.extend((name, time) for time in times)
        closed = last_closed(book, now)
        if closed and is_wanted("settle", name, settle_time(closed, allowed.closing_delay)):
            found.to_settle[name] = closed.date
    found.checkpoints.sort(key=lambda checkpoint: checkpoint[1], reverse=True)
    return found


def _to_issue(
    workspace: Workspace, name: str, gaps: list[Missed], pauses: Mapping[Key, Pause] | None
) -> list[datetime]:
    return [
        gap.checkpoint
        for gap in gaps
        if gap.has_bars
        and (pauses is None or not is_paused(pauses, workspace, (gap.flow, name), gap.due))
    ]
