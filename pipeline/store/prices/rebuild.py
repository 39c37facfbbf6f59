"""Derive ranges of books' grids afresh from their bars, and bring outcomes into line with them.

A query costs about as much as building one session. So the ranges of many books are taken
together, in passes that each make the same few queries however many books they have.
"""

from collections.abc import Iterator, Sequence
from datetime import UTC, date, datetime, time, timedelta
from itertools import zip_longest
from typing import NamedTuple

import polars as pl

from rvcast.pipeline.common.progress import Progress, silent
from rvcast.pipeline.market.hours.sessions import dates, session_on, usual_hours
from rvcast.pipeline.market.measures.definitions import definitions
from rvcast.pipeline.market.sampling.rows import book_rows
from rvcast.pipeline.store.prices import grid as stored_grid
from rvcast.pipeline.store.prices.bars import most_bars_in_a_day, read_bars
from rvcast.pipeline.store.results.forecasts import fill_actuals
from rvcast.pipeline.store.results.outcomes import Due, fill_outcomes
from rvcast.pipeline.store.writing.writer import Store
from rvcast.pipeline.workspace.settings import Book

# This bounds the memory that a pass takes.
_BARS_PER_PASS = 1_500_000
# Each pass reads the weeks before it again, so a book is not cut finer than this.
_LEAST_DAYS_PER_PASS = 14
_DAY = timedelta(days=1)


class BookDates(NamedTuple):
    """The sessions of a book from one date to another, both included."""

    name: str
    book: Book
    first: date
    last: date

    @property
    def days(self) -> int:
        return (self.last - self.first).days + 1


def rebuild(
    store: Store, ranges: Sequence[BookDates], now: datetime, progress: Progress = silent
) -> None:
    """Derive the grid and the outcomes of these ranges, of which each book has at most one."""
    if not ranges:
        return
    whose = f"grid of {ranges[0].name}" if len(ranges) == 1 else "grids"
    done, days = 0, sum(extent.days for extent in ranges)
    for pieces in _passes(store, ranges):
        progress(f"Building the {whose}", done, days)
        _rebuild_together(store, pieces, now)
        done += sum(piece.days for piece in pieces)
    fill_outcomes(store, {s.name: Due(s.book, _bar_times(s)[0], s.last) for s in ranges})
    progress(f"Building the {whose}", days, days)


def _passes(store: Store, ranges: Sequence[BookDates]) -> Iterator[list[BookDates]]:
    """Cut ranges into pieces, and group those. A book's pieces come in order, one to a pass."""
    first = datetime.combine(min(extent.first for extent in ranges), time(), UTC)
    last = datetime.combine(max(extent.last for extent in ranges), time(), UTC)
    busiest = most_bars_in_a_day(store, first - _DAY, last + _DAY)
    per_day = {s.name: 1 + sum(busiest.get(i, 0) for i in s.book.instruments) for s in ranges}
    for layer in zip_longest(*(_pieces(extent, per_day[extent.name]) for extent in ranges)):
        pieces: list[BookDates] = []
        bars = 0
        for piece in filter(None, layer):
            if pieces and bars + piece.days * per_day[piece.name] > _BARS_PER_PASS:
                yield pieces
                pieces, bars = [], 0
            pieces.append(piece)
            bars += piece.days * per_day[piece.name]
        yield pieces


def _pieces(extent: BookDates, bars_per_day: int) -> Iterator[BookDates]:
    # Even where bars are few, each step of the grid takes memory.
    per_day = max(bars_per_day, len(extent.book.series) * extent.book.bars_per_session)
    stride = max(_LEAST_DAYS_PER_PASS, _BARS_PER_PASS // per_day)
    for done in range(0, extent.days, stride):
        first = extent.first + done * _DAY
        yield extent._replace(first=first, last=min(first + (stride - 1) * _DAY, extent.last))


def _rebuild_together(store: Store, pieces: list[BookDates], now: datetime) -> None:
    spans = {piece.name: (piece.first, piece.last) for piece in pieces}
    bars = read_bars(store, {p.name: (p.book.instruments, *_bar_times(p)) for p in pieces})
    earlier = stored_grid.read_earlier(store, {piece.name: piece.first for piece in pieces})
    built = {
        name: book_rows(book, bars[name], now, first, last, earlier[name])
        for name, book, first, last in pieces
    }
    rows, findings = (_with_books({n: both[k] for n, both in built.items()}) for k in (0, 1))
    stored_grid.replace_sessions(store, spans, rows, findings)
    fill_actuals(store, spans, rows, {piece.name: _definitions(piece) for piece in pieces})


def _with_books(frames: dict[str, pl.DataFrame]) -> pl.DataFrame:
    names = [name for name, frame in frames.items() for _ in range(frame.height)]
    joined = pl.concat(frames.values(), rechunk=True)
    return joined.with_columns(pl.Series("book", names, pl.String))


def _bar_times(extent: BookDates) -> tuple[datetime, datetime]:
    """Bound the bars that the sessions use, or would use if no day were closed."""
    _, book, first, last = extent
    start = datetime.combine(first, time(), book.zone)
    earliest = next(filter(None, (session_on(book, day) for day in dates(first, last))), None)
    start = min([start, *(hours.opens for hours in (earliest, usual_hours(book, first)) if hours)])
    return start, datetime.combine(last + _DAY, time(), book.zone)


def _definitions(extent: BookDates) -> list[str]:
    """List the definitions under the latest hours, and under all that the range has had."""
    _, book, first, last = extent
    books = {each.hours: each for each in (book, *map(book.on, dates(first, last)))}
    return [definition for each in books.values() for definition in definitions(each)]
