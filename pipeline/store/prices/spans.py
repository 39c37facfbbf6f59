"""Select each of many books' rows between its own two dates, in one query."""

from collections.abc import Iterable, Mapping
from datetime import date

import polars as pl

from rvcast.pipeline.store.files import literal

Spans = Mapping[str, tuple[date, date]]
"""The first and last session of each book, both included."""


def within(spans: Spans) -> str:
    """Write the SQL condition on `book` and `session_date`. There must be at least one span."""
    alike: dict[tuple[date, date], list[str]] = {}
    for name, span in spans.items():
        alike.setdefault(span, []).append(literal(name))
    each = " OR ".join(
        f"book IN ({', '.join(names)}) AND {_between(*span)}" for span, names in alike.items()
    )
    # The outer bounds let DuckDB pass over the rest of history unread.
    return f"{_between(min(a for a, _ in alike), max(b for _, b in alike))} AND ({each})"


def by_book(rows: pl.DataFrame, books: Iterable[str]) -> dict[str, pl.DataFrame]:
    """Split rows by their column `book`, which is dropped. A book with none gets an empty frame."""
    parts, empty = rows.partition_by("book", as_dict=True, include_key=False), rows.clear()
    return {name: parts[name,] if (name,) in parts else empty.drop("book") for name in books}


def _between(first: date, last: date) -> str:
    return f"session_date BETWEEN DATE '{first}' AND DATE '{last}'"
