"""Read and replace the books and their return grids in the store."""

from collections.abc import Mapping, Sequence
from datetime import date, datetime, timedelta

import polars as pl

from rvcast.pipeline.market.cleaning.earlier import ADVISERS, EARLIER_COLUMNS, MEMORY
from rvcast.pipeline.market.sampling.columns import GRID_SCHEMA
from rvcast.pipeline.store.prices.spans import Spans, by_book, within
from rvcast.pipeline.store.writing.writer import Store


def read_books(store: Store) -> list[dict[str, object]]:
    return store.frame("SELECT * EXCLUDE batch FROM books ORDER BY book").to_dicts()


def replace_books(store: Store, books: list[dict[str, object]]) -> None:
    store.rows("DELETE FROM books")
    store.append("books", pl.DataFrame(books, schema_overrides={"spreads": pl.List(pl.String)}))
    store.rewrote_history()


def clear_grids(store: Store, books: list[str]) -> None:
    for table in ("grid", "grid_issues"):
        store.rows(f"DELETE FROM {table} WHERE list_contains(?::VARCHAR[], book)", [books])
    store.rewrote_history()


def replace_sessions(
    store: Store, spans: Spans, rows: pl.DataFrame, findings: pl.DataFrame
) -> None:
    """Make these rows and findings, which have `book`, all that the grid has for these sessions."""
    for table, frame in (("grid", rows), ("grid_issues", findings)):
        if store.rows(f"DELETE FROM {table} WHERE {within(spans)}") != [(0,)]:
            store.rewrote_history()
        store.append(table, frame)


def read_grid(store: Store, book: str, first: date, last: date) -> pl.DataFrame:
    """Read a book's rows between two dates, with the columns that `book_rows` gives."""
    return read_grids(store, [book], first, last)[book]


def read_grids(
    store: Store, books: Sequence[str], first: date, last: date
) -> dict[str, pl.DataFrame]:
    """Read the rows of several books in one query. A book without any gets an empty frame."""
    return _read(store, GRID_SCHEMA.names(), dict.fromkeys(books, (first, last)))


def read_earlier(store: Store, days: Mapping[str, date]) -> dict[str, pl.DataFrame]:
    """Read what `book_rows` must know of each book's rows before its date."""
    spans = {name: (day - MEMORY, day - timedelta(days=1)) for name, day in days.items()}
    return _read(store, EARLIER_COLUMNS, spans)


def _read(store: Store, columns: Sequence[str], spans: Spans) -> dict[str, pl.DataFrame]:
    if not spans:
        return {}
    query = f"SELECT book, {', '.join(columns)} FROM grid WHERE {within(spans)}"
    return by_book(store.frame(query), spans)


def history_key(store: Store, book: str, before: date) -> str:
    """Compute a digest that changes when any session before this date does."""
    [(count, digest)] = store.rows(
        "SELECT count(*), bit_xor(hash(session_date, instrument, rv, bipower, semivariance_up, "
        f"usable, quality, gap, last_price, {', '.join(ADVISERS)})) "
        "FROM grid WHERE book = ? AND session_date < ?",
        [book, before],
    )
    return f"{count}-{digest}"


def closed_since_built(
    store: Store, books: list[str], now: datetime
) -> list[tuple[str, date, date]]:
    """Find, for each book that has any, the first and last session to have closed since."""
    return store.rows(
        "SELECT book, min(session_date), max(session_date) FROM grid "
        "WHERE list_contains(?::VARCHAR[], book) AND reason = 'in progress' AND ends[-1] <= ? "
        "GROUP BY book",
        [books, now],
    )


def newest_sessions(store: Store, after: date) -> dict[str, date]:
    """Find the latest session of each book that has one after this date."""
    query = f"SELECT book, max(session_date) FROM grid WHERE session_date > '{after}' GROUP BY book"
    return dict(store.rows(query))


def newest_step(store: Store, book: str) -> tuple[date, int] | None:
    """Find the book's latest session with bars, and the last step that any series has settled."""
    # Steps that have not come yet are graded too, so `seen` can reach beyond the bars.
    found = store.rows(
        "SELECT session_date, max(least(list_max(seen), steps_known)) FROM grid WHERE book = $1 "
        "AND session_date = (SELECT max(session_date) FROM grid WHERE book = $1) "
        "GROUP BY session_date",
        [book],
    )
    return found[0] if found else None
