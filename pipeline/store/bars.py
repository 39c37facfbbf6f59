"""Bars in the store."""

from datetime import datetime

import polars as pl

from pipeline.store.writer import Store


def read_bars(
    store: Store, instruments: list[str], start: datetime, end: datetime, contracts_from: datetime
) -> pl.DataFrame:
    """Bars that end from `start` to `end`, and from `contracts_from` if they name a contract."""
    return store.frame(
        """
        SELECT instrument, ts, contract, open, high, low, close, volume
        FROM bars
        WHERE instrument IN (SELECT unnest($1::VARCHAR[]))
            AND ts BETWEEN $4 AND $3 AND (ts >= $2 OR contract <> '')
        """,
        [instruments, start, end, contracts_from],
    )


def bar_span(store: Store, instruments: list[str]) -> tuple[datetime, datetime] | None:
    """The ends of the first and last bars of any of these instruments."""
    [(first, last)] = store.rows(
        "SELECT min(ts), max(ts) FROM bars WHERE instrument IN (SELECT unnest(?::VARCHAR[]))",
        [instruments],
    )
    return None if first is None else (first, last)


def latest_bar_seconds(store: Store, instrument: str) -> int | None:
    """The length of an instrument's newest bar."""
    found = store.rows(
        "SELECT bar_seconds FROM bars WHERE instrument = ? ORDER BY ts DESC LIMIT 1", [instrument]
    )
    return found[0][0] if found else None


def recent_bars(store: Store, instruments: list[str], import_id: int, days: int) -> pl.DataFrame:
    """Each instrument's last days of bars from this import (`imported`), and from all others."""
    return store.frame(
        """
        WITH candidates AS NOT MATERIALIZED (
            SELECT instrument, ts, contract, close, volume, bar_seconds,
                import_id IS NOT DISTINCT FROM $2 AS imported
            FROM bars
            WHERE list_contains($1::VARCHAR[], instrument)
        ),
        newest AS (
            SELECT instrument, imported, max(ts) - to_hours(24 * $3) AS since
            FROM candidates
            GROUP BY instrument, imported
        )
        SELECT instrument, imported, ts, contract, close, volume, bar_seconds
        FROM candidates JOIN newest USING (instrument, imported)
        WHERE ts > since AND epoch_us(ts) % 60_000_000 = 0
        ORDER BY contract, ts
        """,
        [instruments, import_id, days],
    )
