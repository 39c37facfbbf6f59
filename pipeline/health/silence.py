"""Find the instruments whose prices have stopped coming, and tell why they may have."""

from collections import defaultdict
from datetime import date, datetime, timedelta
from functools import partial
from itertools import chain

import numpy as np

from rvcast.pipeline.common.arrays import Ints
from rvcast.pipeline.common.listing import first_few
from rvcast.pipeline.health.problem import Problem
from rvcast.pipeline.market import clock
from rvcast.pipeline.market.hours.calendars import may_be_holidays
from rvcast.pipeline.market.hours.sessions import (
    Session,
    checkpoints,
    next_session,
    sessions_between,
)
from rvcast.pipeline.market.hours.times import local
from rvcast.pipeline.serving.timetable import timeouts
from rvcast.pipeline.store import operations
from rvcast.pipeline.store.prices.recency import stored_doubts
from rvcast.pipeline.store.reader import Reader
from rvcast.pipeline.workspace.folder import Workspace
from rvcast.pipeline.workspace.settings import Book

LOOK_BACK = timedelta(days=14)
_QUIET_BEFORE_A_CLOSE = timedelta(minutes=30)
_some = partial(first_few, most=5, more=", and {} more")

Silent = dict[str, datetime | None]


def silent_instruments(reader: Reader, workspace: Workspace, now: datetime) -> dict[str, Silent]:
    """Return each book's silent instruments, with the end of their last live step if any.

    An instrument is silent once it has lacked a live price for `stale_bars` more steps than its
    longest recent run of steps without a trade.
    """
    since, allowed = (now - LOOK_BACK).date(), workspace.settings.serve.stale_bars
    live, excess = operations.last_good_steps(reader, since), {}
    for name, book in workspace.settings.books.items():
        ends = _steps_due(book, now - LOOK_BACK, now - timeouts(workspace, book).late_after)
        for instrument in book.instruments if len(ends) else ():
            last = live.get((name, instrument))
            lacking = (ends > clock.micros(last)).sum() if last else np.inf
            if lacking >= allowed:
                excess[name, instrument] = lacking - allowed
    longest = operations.longest_quiet(reader, [i for _, i in excess], since) if excess else {}
    found: dict[str, Silent] = {name: {} for name in workspace.settings.books}
    for (name, instrument), steps in excess.items():
        if steps >= longest.get((name, instrument), 0):
            found[name][instrument] = live.get((name, instrument))
    return found


def explain_silence(
    reader: Reader, workspace: Workspace, name: str, silent: Silent, now: datetime
) -> list[Problem]:
    """Put a book's silent instruments down to a holiday, a limit or, failing those, the feed."""
    book, found = workspace.book(name), []
    if not silent:
        return []
    if days := _holidays(book, silent, now):
        message = (
            f"No bar has come since the session before {days[0]}. The book's calendar has ended, "
            "so this is taken for a holiday."
        )
        cure = "If it is one, list the year's holidays under `closed`. If not, check the feed."
        return [Problem(name, "likely_holiday", message, cure, warning=True)]
    # The last step that is due may be the session's last.
    due = _steps_due(book, now - LOOK_BACK, now - timeouts(workspace, book).late_after)
    at = min(clock.instant(due[-1]), _session_of(book, due[-1]).closes - timedelta(seconds=1))
    locked = stored_doubts(reader.frame, name, book, at).locked
    if listed := _since({k: last for k, last in silent.items() if k in locked}, book):
        message = f"The price stands at the extreme of a large move: {listed}."
        cure = (
            "The market is probably at its limit or halted, and the move may have further to go. "
            "This clears when the price moves."
        )
        found.append(Problem(name, "locked_market", message, cure))
    if listed := _since({k: last for k, last in silent.items() if k not in locked}, book):
        cure = (
            "Check the program that writes to inbox/, or the vendor's connection. If the market "
            "is closed, add its calendar to the book. A halt clears by itself."
        )
        found.append(Problem(name, "stale_feed", f"No fresh price of {listed}.", cure))
    return found


def likely_holidays(reader: Reader, workspace: Workspace, now: datetime) -> list[Problem]:
    """Warn of the books whose silence is taken for a holiday past their calendar's end."""
    books = workspace.settings.books
    past_end = [name for name, book in books.items() if may_be_holidays(book, [now.date()])]
    silent = silent_instruments(reader, workspace, now) if past_end else {}
    causes = (explain_silence(reader, workspace, name, silent[name], now) for name in past_end)
    return [cause for cause in chain.from_iterable(causes) if cause.warning]


def _holidays(book: Book, silent: Silent, now: datetime) -> list[date]:
    """List the sessions since a book's bars all stopped at a close, if they may be holidays."""
    lasts = [last for last in silent.values() if last]
    if len(lasts) < len(book.instruments):
        return []
    traded, *empty = sessions_between(book, max(lasts) - timedelta(seconds=1), now)
    days = [session.date for session in empty]
    at_close = traded.closes - max(lasts) <= _QUIET_BEFORE_A_CLOSE
    return days if days and at_close and may_be_holidays(book, days) else []


def _session_of(book: Book, step_end: int) -> Session:
    return next_session(book, clock.instant(step_end - 1))


def _since(silent: Silent, book: Book) -> str:
    """List instruments by the time of their last live price."""
    names: dict[str, list[str]] = defaultdict(list)
    for instrument, last in silent.items():
        when = f"since {local(last, book)}" if last else f"in the last {LOOK_BACK.days} days"
        names[when].append(instrument)
    listed = [f"{_some(each)} {when}" for when, each in names.items()]
    return f"{_some(listed)} ({book.timezone})" if listed else ""


def _steps_due(book: Book, start: datetime, until: datetime) -> Ints:
    """List the ends of the steps up to the last checkpoint, since vendors are asked only then."""
    if not (days := sessions_between(book, start, until)):
        return np.empty(0, dtype=np.int64)
    times, ends = checkpoints(book, days[-1]), np.concatenate([day.ends for day in days])
    return np.asarray(ends[ends <= times[times <= clock.micros(until)][-1]])
