"""Fits in the store. A fit is added once and never changed."""

from dataclasses import dataclass
from datetime import date
from typing import Any

from pipeline.store.writer import Store


@dataclass(frozen=True)
class StoredFit:
    """What a checkpoint needs of a row of `fits`."""

    fit_id: str
    session_date: date
    inputs_key: str
    error: str | None
    model: bytes


def add_fit(store: Store, row: dict[str, Any]) -> None:
    """Add a row of `fits`, unless another process has just added the same fit."""
    if not store.rows("SELECT 1 FROM fits WHERE fit_id = ?", [row["fit_id"]]):
        row = row | {"batch": store.stamp()}
        marks = ", ".join("?" * len(row))
        store.rows(f"INSERT INTO fits ({', '.join(row)}) VALUES ({marks})", list(row.values()))


def find_fit(store: Store, book: str, day: date, settings: str, inputs: str) -> StoredFit | None:
    """The fit that serves this session, given these keys. A good one comes before a stand-in."""
    return _best(
        store,
        "book = ? AND session_date = ? AND settings_key = ? AND inputs_key = ?",
        [book, day, settings, inputs],
    )


def last_good_fit(store: Store, book: str, day: date, settings: str) -> StoredFit | None:
    """The latest fit with these settings that did not fail, and knows nothing from `day` on."""
    return _best(
        store,
        "book = ? AND session_date <= ? AND settings_key = ? AND error IS NULL",
        [book, day, settings],
    )


def describe_fit(store: Store, fit_id: str) -> dict[str, Any]:
    query = "SELECT * EXCLUDE (model, batch) FROM fits WHERE fit_id = ?"
    return store.frame(query, [fit_id]).row(0, named=True)


def _best(store: Store, where: str, parameters: list[object]) -> StoredFit | None:
    # Two queries, so that only one row's large `model` is read.
    found = store.rows(
        f"SELECT rowid, fit_id, session_date, inputs_key, error FROM fits WHERE {where} "
        "ORDER BY session_date DESC, error IS NULL DESC, batch DESC LIMIT 1",
        parameters,
    )
    if not found:
        return None
    rowid, fit_id, day, inputs, error = found[0]
    [(model,)] = store.rows(f"SELECT model FROM fits WHERE rowid = {rowid}")
    return StoredFit(fit_id, day, inputs, error, model)
