"""Bars in the store."""

from datetime import datetime

import polars as pl

from pipeline.store.writer import Store


def add_bars(store: Store, bars: pl.DataFrame) -> pl.DataFrame:
    """Store bars that are new or revised. Returns `instrument, first, last` of those that were."""
    with store.showing("incoming", bars):
        store.rows(
            "CREATE TEMP TABLE changed AS FROM incoming EXCEPT SELECT * EXCLUDE batch FROM bars"
        )
    store.rows(
        "DELETE FROM bars USING changed WHERE bars.instrument = changed.instrument "
        "AND bars.ts = changed.ts AND bars.contract = changed.contract"
    )
    store.rows(f"INSERT INTO bars SELECT *, {store.stamp()} FROM changed ORDER BY instrument, ts")
    spans = store.frame(
        "SELECT instrument, min(ts) AS first, max(ts) AS last FROM changed GROUP BY instrument"
    )
    store.rows("DROP TABLE changed")
    return spans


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
