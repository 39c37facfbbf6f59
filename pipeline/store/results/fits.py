"""Fits in the store. A fit is added once and never changed."""

from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any

import polars as pl

from rvcast.pipeline.store.reader import reading
from rvcast.pipeline.store.writing.writer import Store

Row = dict[str, Any]

# A forecaster is large, and the same history gives it again, so each book keeps only its newest.
_FORECASTERS_KEPT = 5


@dataclass(frozen=True)
class StoredFit:
    """A fit's id and packed forecaster, and why its estimation failed if it did."""

    fit_id: str
    error: str | None
    packed: bytes


def add_fit(store: Store, row: Row, packed: bytes) -> None:
    """Add a row of `fits`, unless the same fit has been made before, and its forecaster."""
    fit_id = row["fit_id"]
    if not store.rows("SELECT 1 FROM fits WHERE fit_id = ?", [fit_id]):
        store.append("fits", pl.DataFrame([{k: v for k, v in row.items() if v not in (None, [])}]))
    store.rows(
        f"""
        DELETE FROM forecasters WHERE fit_id = $1 OR fit_id IN (
            SELECT fit_id FROM forecasters JOIN fits USING (fit_id)
            WHERE book = $2
            QUALIFY row_number() OVER (PARTITION BY error IS NULL ORDER BY forecasters.batch DESC)
                >= {_FORECASTERS_KEPT}
        )
        """,
        [fit_id, row["book"]],
    )
    store.rows("INSERT INTO forecasters VALUES (?, ?, ?)", [fit_id, packed, store.stamp()])


def find_fit(store: Store, book: str, day: date, settings: str, inputs: str) -> StoredFit | None:
    """Find the fit that serves this session, by these keys. A good one comes before a stand-in."""
    return _best(
        store,
        "book = ? AND session_date = ? AND settings_key = ? AND inputs_key = ?",
        [book, day, settings, inputs],
    )


def last_good_fit(store: Store, book: str, day: date, settings: str) -> StoredFit | None:
    """Find the latest good fit with these settings that knows nothing from `day` on."""
    return _best(
        store,
        "book = ? AND session_date <= ? AND settings_key = ? AND error IS NULL",
        [book, day, settings],
    )


def describe_fit(store: Store, fit_id: str) -> Row:
    """Read a fit's row."""
    query = "SELECT * EXCLUDE batch FROM fits WHERE fit_id = ?"
    return store.frame(query, [fit_id]).row(0, named=True)


def what_the_fit_knew(root: Path, fit_id: str) -> tuple[list[Row], list[Row], str | None]:
    """Read a published fit's `events`, how many sessions each series had, and its method."""
    with reading(root) as reader:
        query = "SELECT events, adaptive_series, activity_method FROM stored.fits WHERE fit_id = ?"
        events, series, method = reader.frame(query, [fit_id]).row(0)
    return events or [], series or [], method


def _best(store: Store, where: str, parameters: list[object]) -> StoredFit | None:
    # Two queries, so that only one forecaster is read.
    found = store.rows(
        f"SELECT fit_id, error FROM fits JOIN forecasters USING (fit_id) WHERE {where} "
        "ORDER BY session_date DESC, error IS NULL DESC, forecasters.batch DESC LIMIT 1",
        parameters,
    )
    if not found:
        return None
    [(fit_id, error)] = found
    [(packed,)] = store.rows("SELECT packed FROM forecasters WHERE fit_id = ?", [fit_id])
    return StoredFit(fit_id, error, packed)
