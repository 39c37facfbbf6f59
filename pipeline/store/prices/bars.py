"""Read bars from the store."""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime, timedelta

import polars as pl

from rvcast.pipeline.common.sql_text import query_text
from rvcast.pipeline.store.files import literal
from rvcast.pipeline.store.prices.spans import by_book
from rvcast.pipeline.store.reader import Reader
from rvcast.pipeline.store.writing.writer import Store

_COLUMNS = "instrument, ts, contract, open, high, low, close, volume, bar_seconds"


def read_bars(
    store: Store, wanted: Mapping[str, tuple[Sequence[str], datetime, datetime]]
) -> dict[str, pl.DataFrame]:
    """Read, for each book, the bars of some instruments that end from one instant to another."""
    start = min(start for _, start, _ in wanted.values())
    end = max(end for _, _, end in wanted.values())
    between = f"ts BETWEEN {_instant(start)} AND {_instant(end)}"
    if len(wanted) == 1:
        [(name, (instruments, _, _))] = wanted.items()
        among = f"instrument IN ({', '.join(map(literal, instruments))})"
        return {name: store.frame(f"SELECT {_COLUMNS} FROM bars WHERE {between} AND {among}")}
    listed = pl.DataFrame(
        [
            (name, instrument, first.astimezone(UTC), last.astimezone(UTC))
            for name, (instruments, first, last) in wanted.items()
            for instrument in instruments
        ],
        ["book", "instrument", "since", "until"],
        orient="row",
    )
    with store.showing("wanted", listed):
        bars = store.frame(
            f"SELECT book, {_COLUMNS} FROM bars JOIN wanted USING (instrument) "
            f"WHERE {between} AND ts BETWEEN since AND until"
        )
    return by_book(bars, wanted)


def most_bars_in_a_day(store: Store, start: datetime, end: datetime) -> dict[str, int]:
    """Count the bars of each instrument's busiest day from one instant to another."""
    return dict(
        store.rows(
            "SELECT instrument, max(bars) FROM (SELECT instrument, count(*) AS bars FROM bars "
            f"WHERE ts BETWEEN {_instant(start)} AND {_instant(end)} "
            "GROUP BY instrument, epoch_us(ts) // 86_400_000_000) GROUP BY instrument"
        )
    )


def _instant(at: datetime) -> str:
    return f"TIMESTAMPTZ '{at.astimezone(UTC).isoformat()}'"


def bar_span(store: Store, instruments: list[str]) -> tuple[datetime, datetime] | None:
    """Find the ends of the first and last bars of any of these instruments."""
    [(first, last)] = store.rows(
        "SELECT min(ts), max(ts) FROM bars WHERE instrument IN (SELECT unnest(?::VARCHAR[]))",
        [instruments],
    )
    return None if first is None else (first, last)


def latest_bar_seconds(store: Store, since: datetime) -> dict[str, int]:
    """Find the length of each instrument's newest committed bar since then. Any thread may ask."""
    query = "SELECT instrument, arg_max(bar_seconds, ts) FROM rvcast.bars WHERE ts > ? GROUP BY ALL"
    with store.connection.cursor() as cursor:
        return dict(cursor.execute(query, [since]).fetchall())


def newest_of_others(store: Store, import_id: int) -> dict[str, datetime]:
    """Find the end of each instrument's newest bar, leaving one import out."""
    query = "SELECT instrument, max(ts) FROM bars WHERE import_id <> ? GROUP BY instrument"
    return dict(store.rows(query, [import_id]))


def days_until(
    store: Store, ends: dict[str, datetime], days: int, import_id: int, *, of_it: bool
) -> dict[str, pl.DataFrame]:
    """Read each instrument's bars of the days up to its end, of one import or of all others."""
    if not ends:
        return {}
    starts = [end - timedelta(days=days) for end in ends.values()]
    bars = store.frame(
        f"""
        SELECT instrument, ts, contract, close, volume, bar_seconds
        FROM bars
        JOIN (SELECT unnest(?::VARCHAR[]) AS instrument, unnest(?::TIMESTAMPTZ[]) AS since)
            USING (instrument)
        WHERE ts > since AND ts > ? AND import_id {"=" if of_it else "<>"} ?
            AND epoch_us(ts) % 60_000_000 = 0
        """,
        [list(ends), starts, min(starts), import_id],
    )
    return {name: part for (name,), part in bars.partition_by("instrument", as_dict=True).items()}


def rivals(
    store: Store, import_id: int, first: datetime, last: datetime
) -> list[tuple[str, str, str, bool, float]]:
    """List the pairs of an instrument's contracts that share times, the first being an import's.

    A row has the instrument, both contracts, whether the second is of an earlier import, and the
    median ratio of their closes. The bars on whole hours stand for all.
    """
    return store.rows(query_text("rival_contracts"), [first, last, import_id])


def spans_without_bars(
    reader: Reader, instrument: str, start: datetime, end: datetime, pause: timedelta
) -> list[tuple[datetime, datetime]]:
    """List the spans before the first bar, after the last, and between two that `pause` parts."""
    return reader.rows(
        query_text("spans_without_bars"),
        {"instrument": instrument, "start": start, "end": end, "pause": pause},
    )
