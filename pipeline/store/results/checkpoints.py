"""Read and write the checkpoints of many books at once, with one statement for each table."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from datetime import date, datetime

import polars as pl

from rvcast.pipeline.common.sql_text import query_text
from rvcast.pipeline.market.grid import Grid
from rvcast.pipeline.market.hours.sessions import Session
from rvcast.pipeline.store.prices.grid import read_grids
from rvcast.pipeline.store.writing.writer import Store
from rvcast.pipeline.workspace.settings import Book


class TodaysReturns:
    """The return grids of some books' current sessions, read with one query for each date."""

    def __init__(self, store: Store, books: Collection[str]) -> None:
        self._store, self._books = store, list(books)
        self._rows: dict[date, dict[str, pl.DataFrame]] = {}

    def of(self, name: str, book: Book, session: Session) -> Grid:
        if (day := session.date) not in self._rows:
            self._rows[day] = read_grids(self._store, self._books, day, day)
        return Grid.from_rows(self._rows[day][name], [day], session.slots, book.series)


def read_checkpoints(
    store: Store, wanted: Collection[tuple[str, datetime]]
) -> dict[tuple[str, datetime], pl.DataFrame]:
    """Return the rows of `forecasts` of those books and checkpoints that have been issued."""
    if not wanted:
        return {}
    books, times = {book for book, _ in wanted}, [time for _, time in wanted]
    rows = store.frame(
        "SELECT * EXCLUDE batch FROM forecasts "
        "WHERE checkpoint BETWEEN ? AND ? AND list_contains(?::VARCHAR[], book)",
        [min(times), max(times), list(books)],
    )
    found = rows.partition_by("book", "checkpoint", as_dict=True)
    return {key: found[key] for key in wanted if key in found}


def add_checkpoints(store: Store, checkpoints: Iterable[Mapping[str, pl.DataFrame]]) -> None:
    """Append each checkpoint's rows to the tables that they are named for."""
    by_table = defaultdict[str, list[pl.DataFrame]](list)
    for tables in checkpoints:
        for table, rows in tables.items():
            if not rows.is_empty():
                by_table[table].append(rows)
    for table, parts in by_table.items():
        store.append(table, pl.concat(parts, how="diagonal_relaxed", rechunk=True))


def fit_revisions(store: Store, day: date) -> dict[str, tuple[int, ...]]:
    """Return, by book with a fit for a day, numbers that change when that fit may have."""
    return {book: tuple(rest) for book, *rest in store.rows(query_text("fit_revisions"), [day])}
