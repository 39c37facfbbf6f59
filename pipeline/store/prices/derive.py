"""Keep what is derived from bars (the grid, and outcomes) in step with them and with the books."""

from collections.abc import Mapping
from datetime import datetime, timedelta

from rvcast.pipeline.common.digest import digest
from rvcast.pipeline.common.progress import Progress
from rvcast.pipeline.market import clock
from rvcast.pipeline.market.cleaning.earlier import INFLUENCE
from rvcast.pipeline.market.hours.sessions import session_on, sessions_between, usual_hours
from rvcast.pipeline.store.prices import grid as stored_grid
from rvcast.pipeline.store.prices.bars import bar_span
from rvcast.pipeline.store.prices.rebuild import BookDates, rebuild
from rvcast.pipeline.store.writing.writer import Store
from rvcast.pipeline.workspace.folder import Workspace
from rvcast.pipeline.workspace.settings import Book

# Raise this when a change to the grid's rules should rebuild the grids of stored workspaces.
_GRID_RULES = 3
_GRID_KEYS = {
    *("instruments", "spreads", "timezone", "bar", "days", "night", "calendars", "closed"),
    *("hours", "hours_until", "summer_hours", "special_hours"),
}
_DAY = timedelta(days=1)


def touched_by(
    store: Store, workspace: Workspace, changed: Mapping[str, tuple[datetime, datetime]]
) -> list[BookDates]:
    """Find what must be rebuilt, given the first and last changed bar of each instrument."""
    ranges = []
    for name, book in workspace.settings.books.items():
        if spans := [changed[i] for i in book.instruments if i in changed]:
            starts, ends = zip(*spans, strict=True)
            ranges.append(_holding(name, book, min(starts), max(ends)))
    return with_influence(store, ranges)


def with_influence(store: Store, ranges: list[BookDates]) -> list[BookDates]:
    """Extend ranges over the later sessions whose usual rates, contracts and gaps they affect."""
    if not ranges:
        return []
    newest = stored_grid.newest_sessions(store, min(extent.last for extent in ranges))
    return [
        each._replace(last=min(each.last + INFLUENCE, newest[each.name]))
        if newest.get(each.name, each.last) > each.last
        else each
        for each in ranges
    ]


def close_sessions(store: Store, name: str, book: Book, now: datetime) -> None:
    """Judge a book's sessions that were under way when their last bars came, and have closed."""
    close_books(store, {name: book}, now)


def close_books(store: Store, books: Mapping[str, Book], now: datetime) -> None:
    """Do what `close_sessions` does, for many books at once."""
    closed = stored_grid.closed_since_built(store, list(books), now)
    ranges = [BookDates(name, books[name], first, last) for name, first, last in closed]
    rebuild(store, with_influence(store, ranges), now)


def follows_configuration(store: Store, workspace: Workspace) -> bool:
    """Check that the stored books are those of the workspace's settings."""
    return stored_grid.read_books(store) == _book_rows(workspace)


def follow_configuration(store: Store, workspace: Workspace, progress: Progress) -> None:
    """Rebuild the grid of each book whose settings differ from those it was built with."""
    books, wanted = workspace.settings.books, _book_rows(workspace)
    stored = stored_grid.read_books(store)
    if stored == wanted:
        return
    built, keys = ({str(row["book"]): row["grid_key"] for row in rows} for rows in (stored, wanted))
    changed = sorted(name for name in built | keys if built.get(name) != keys.get(name))
    stored_grid.replace_books(store, wanted)
    stored_grid.clear_grids(store, changed)
    ranges = [
        _holding(name, books[name], *span)
        for name in changed
        if name in books and (span := bar_span(store, list(books[name].instruments)))
    ]
    rebuild(store, ranges, clock.now(), progress)


def _holding(name: str, book: Book, start: datetime, end: datetime) -> BookDates:
    """Find the dates whose sessions can hold bars that end from one instant to another."""
    first = (start - timedelta(microseconds=1)).astimezone(book.zone).date()
    hours = session_on(book, first) or usual_hours(book, first)
    if hours and hours.closes < start:
        first += _DAY
    # A session can open on the evening before its date, or several days before.
    later = (session.date for session in sessions_between(book, end, end))
    return BookDates(name, book, first, max([end.astimezone(book.zone).date() + _DAY, *later]))


def _book_rows(workspace: Workspace) -> list[dict[str, object]]:
    return [
        {
            "book": name,
            "timezone": book.timezone,
            "instruments": list(book.instruments),
            "spreads": list(book.spreads),
            "primary_model": book.primary_model,
            "bar_minutes": book.bar_minutes,
            "steps_per_session": book.bars_per_session,
            "sessions_per_year": book.sessions_per_year,
            "simulated": workspace.settings.simulated,
            "grid_key": digest(_GRID_RULES, book.model_dump_json(include=_GRID_KEYS)),
        }
        for name, book in sorted(workspace.settings.books.items())
    ]
