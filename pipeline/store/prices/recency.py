"""Find which books have bars, how recent and usable their history is, and what is in doubt."""

from collections.abc import Callable
from datetime import date, datetime, timedelta

import polars as pl

from rvcast.pipeline.common.errors import NotEnoughHistory
from rvcast.pipeline.market import clock
from rvcast.pipeline.market.cleaning.doubts import SHIFT_MEMORY, Doubts, doubts_at
from rvcast.pipeline.market.hours.sessions import OLD_SESSIONS, next_session, session_on, sessions
from rvcast.pipeline.market.survey.coverage import Coverage, coverage
from rvcast.pipeline.models.inputs.history import LEAST_COVERAGE
from rvcast.pipeline.store.prices.grid import newest_step
from rvcast.pipeline.store.reader import reading
from rvcast.pipeline.store.writing.transaction import snapshot
from rvcast.pipeline.store.writing.writer import Store
from rvcast.pipeline.workspace.folder import Workspace
from rvcast.pipeline.workspace.settings import Book


def books_with_bars(workspace: Workspace) -> list[str]:
    """List the books that have bars within their hours. Raises NotEnoughHistory if none has."""
    with snapshot(workspace) as store:
        names = [name for name in workspace.settings.books if newest_step(store, name)]
    if not names:
        raise NotEnoughHistory(
            "There are 0 informative sessions: no book has bars within its hours. Run `rvcast "
            "ingest FILE`, and check that the file's symbols are the instruments of rvcast.toml."
        )
    return names


def outdated_series(workspace: Workspace, name: str, day: date) -> dict[str, date]:
    """Find the last session that counts before this day, for each series that lacks many since."""
    book = workspace.book(name)
    with reading(workspace.root) as reader:
        query = (
            "SELECT instrument, max(session_date) FROM daily_rv "
            "WHERE book = ? AND session_date < ? AND steps_observed >= ? * steps "
            "GROUP BY instrument"
        )
        last = dict(reader.rows(query, [name, day, LEAST_COVERAGE]))
    recent = sessions(book, day - timedelta(days=60), day - timedelta(days=1))[-OLD_SESSIONS - 1 :]
    return {s: last[s] for s in book.series if s in last and recent and last[s] < recent[0].date}


def latest_bar(workspace: Workspace, name: str) -> datetime:
    """Find the last grid time that the book's bars have reached.

    It is the close if the session is over.
    """
    book = workspace.book(name)
    with snapshot(workspace) as store:
        newest = newest_step(store, name)
    session = newest and session_on(book, newest[0])
    if newest is None or session is None:
        raise NotEnoughHistory(
            f'Book "{name}" has 0 informative sessions: there are no bars of '
            f"{', '.join(book.instruments)} within its hours. Run `rvcast ingest FILE`."
        )
    return clock.instant(session.ends[newest[1] - 1]) if newest[1] else session.opens


def is_far_from_bars(workspace: Workspace, name: str, day: date) -> bool:
    """Tell whether the book has no bar in a session, nor in the `OLD_SESSIONS` before it."""
    book = workspace.book(name)
    near = sessions(book, day - timedelta(days=60), day)[-OLD_SESSIONS - 1 :]
    with snapshot(workspace) as store:
        query = "SELECT 1 FROM grid WHERE book = ? AND session_date BETWEEN ? AND ? LIMIT 1"
        return not store.rows(query, [name, near[0].date if near else day, day])


def stored_doubts(
    frame: Callable[[str, list[object]], pl.DataFrame], name: str, book: Book, at: datetime
) -> Doubts:
    """Read what is in doubt about a book's bars at a checkpoint. `frame` queries the views."""
    since = (at - SHIFT_MEMORY).date()
    query = "FROM data_issues WHERE book = ? AND session_date >= ? AND ts <= ?"
    findings = frame(query, [name, since, at])
    seen = frame(
        "SELECT instrument, session_date, quality FROM stored.grid "
        "WHERE book = ? AND session_date = ?",
        [name, next_session(book, at).date],
    )
    return doubts_at(findings, seen, book, at)


def coverage_of(store: Store, name: str, book: Book, before: date = date.max) -> Coverage:
    """Report on the book's sessions before a date."""
    where = "WHERE book = ? AND session_date < ?"
    rows = store.frame(
        "SELECT session_date, instrument, is_spread, usable, reason, "
        "CASE WHEN NOT usable THEN ends END AS ends, "
        f"CASE WHEN NOT usable THEN quality END AS quality FROM grid {where}",
        [name, before],
    )
    findings = store.frame(f"SELECT session_date, kind FROM grid_issues {where}", [name, before])
    return coverage(name, book, rows, findings)
