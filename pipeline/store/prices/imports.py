"""Log imports and their findings, and undo an import."""

from collections.abc import Mapping
from datetime import datetime

import polars as pl

from rvcast.pipeline.store.prices.intake import Span
from rvcast.pipeline.store.writing.writer import Store
from rvcast.pipeline.workspace.state import read_state

ISSUE_SCHEMA = pl.Schema(
    {"instrument": pl.String(), "ts": pl.Datetime("us", "UTC")}
    | dict.fromkeys(("kind", "action", "detail"), pl.String())
)


def next_import_id(store: Store) -> int:
    """Number the next import, passing over the number that a long write may be using."""
    [(last,)] = store.rows("SELECT coalesce(max(import_id), 0) FROM imports")
    reserved = None if store.is_copy else read_state(store.files.reserved_import)
    return int(max(last, reserved or 0)) + 1


def unlogged(store: Store, findings: pl.DataFrame) -> pl.DataFrame:
    """Drop the findings that an earlier import has logged, as when a file comes twice."""
    if findings.is_empty():
        return findings
    same = " AND ".join(f"found.{name} IS NOT DISTINCT FROM logged.{name}" for name in ISSUE_SCHEMA)
    with store.showing("found", findings):
        return store.frame(f"SELECT DISTINCT * FROM found ANTI JOIN import_issues logged ON {same}")


def log_import(store: Store, row: Mapping[str, object], findings: pl.DataFrame) -> None:
    store.rows(
        f"INSERT INTO imports ({', '.join(row)}, batch) VALUES ({'?, ' * len(row)} ?)",
        [*row.values(), store.stamp()],
    )
    store.append("import_issues", findings.with_columns(import_id=pl.lit(row["import_id"])))


def is_undone(store: Store, import_id: int) -> bool | None:
    """Check whether an import has been undone. Returns None if there is no such import."""
    found = store.rows("SELECT undone_at IS NOT NULL FROM imports WHERE import_id = ?", [import_id])
    return found[0][0] if found else None


def remove_import(store: Store, import_id: int, now: datetime) -> tuple[int, int, dict[str, Span]]:
    """Take out an import's bars, and put back the ones that they replaced.

    Returns how many were taken out, how many put back, and their span by instrument.
    """
    ours = [import_id]
    taken = store.rows(
        "SELECT instrument, count(*), min(ts), max(ts) FROM bars WHERE import_id = ? "
        "GROUP BY instrument",
        ours,
    )
    for table in ("bars", "superseded_bars", "import_issues"):
        store.rows(f"DELETE FROM {table} WHERE import_id = ?", ours)
    store.rows(
        """
        CREATE TEMP TABLE restored AS
        SELECT superseded_bars.rowid AS place, superseded_bars.*
        FROM superseded_bars ANTI JOIN bars USING (instrument, ts, contract)
        QUALIFY import_id = max(import_id) OVER (PARTITION BY instrument, ts, contract)
        """
    )
    [(restored,)] = store.rows(
        f"INSERT INTO bars BY NAME SELECT * EXCLUDE (place) REPLACE ({store.stamp()} AS batch) "
        "FROM restored ORDER BY instrument, ts"
    )
    store.rows("DELETE FROM superseded_bars WHERE rowid IN (SELECT place FROM restored)")
    store.rows("DROP TABLE restored")
    store.rows(
        "UPDATE imports SET undone_at = ?, batch = ? WHERE import_id = ?",
        [now, store.stamp(), import_id],
    )
    store.rewrote_history()
    spans = {name: (first, last) for name, _, first, last in taken}
    return sum(count for _, count, _, _ in taken), restored, spans
