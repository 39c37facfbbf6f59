"""Record with each forecast what its book's settings made of realized variance at the time."""

from datetime import date

import polars as pl

from rvcast.pipeline.common.digest import digest
from rvcast.pipeline.workspace.settings import Book


def definitions(book: Book) -> list[str]:
    """Digest, for each series, the settings that say what its realized variance is."""
    grid = book.timezone, book.spans, book.bar_minutes
    return [digest(name, grid, sorted(book.spreads.get(name, {}).items())) for name in book.series]


def book_columns(name: str, book: Book) -> dict[str, pl.Expr]:
    """Give the columns in which `forecasts` records a book, whose configuration may change later.

    Pass `book.on(day)`, since the hours may differ from day to day.
    """
    in_trading_time = book.sessions_per_year * book.bars_per_session
    return {
        "book": pl.lit(name),
        "steps_per_year": pl.col("steps_per_year").fill_null(in_trading_time),
        "definition": pl.col("instrument").replace_strict(book.series, definitions(book)),
    }


def by_hours(rows: pl.DataFrame, book: Book) -> list[tuple[Book, pl.DataFrame]]:
    """Split rows by the hours that were in force in their sessions."""
    days: dict[tuple[str, ...], list[date]] = {}
    for day in rows["session_date"].unique():
        days.setdefault(book.on(day).hours, []).append(day)
    return [
        (
            book.on(own[0]),
            rows if len(days) == 1 else rows.filter(pl.col("session_date").is_in(own)),
        )
        for own in days.values()
    ]
