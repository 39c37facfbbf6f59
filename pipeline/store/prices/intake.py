"""Merge one import's bars into the store. Of two deliveries of a bar, the later one stands."""

from dataclasses import dataclass
from datetime import datetime

import numpy as np
import polars as pl

from rvcast.pipeline.common.arrays import Ints
from rvcast.pipeline.common.sql_text import query_text
from rvcast.pipeline.market.clock import instant, micros
from rvcast.pipeline.store.writing.writer import Store

Span = tuple[datetime, datetime]

_BULK_ROWS = 1_000_000
_KEY = "instrument, ts, contract"
_FIELDS = "open, high, low, close, volume, bar_seconds"


@dataclass
class Tally:
    """A tally says what became of one instrument's bars. `changed` spans the new and revised."""

    span: Span
    rows: int = 0
    new: int = 0
    revised: int = 0
    changed: Span | None = None

    @property
    def unchanged(self) -> int:
        """Count the bars that the store had, or that the import repeats."""
        return self.rows - self.new - self.revised


def _cover(span: Span | None, other: Span) -> Span:
    return other if span is None else (min(span[0], other[0]), max(span[1], other[1]))


class Intake:
    """Takes in one import. Call `add` with frames in the order of delivery, then `finish`.

    Bars beyond the times that the store has go straight in. The others wait in a temporary table,
    to be compared in one pass, so the work grows in step with the rows whatever their order.
    """

    def __init__(self, store: Store, import_id: int) -> None:
        self._store, self._import_id = store, import_id
        self.tallies: dict[str, Tally] = {}
        self._fresh: list[pl.DataFrame] = []
        self._waiting = 0

    def add(self, bars: pl.DataFrame) -> None:
        if bars.is_empty():
            return
        ts = bars["ts"].to_physical().to_numpy()
        stored = self._stored_spans(_span(ts))
        groups = bars.select("instrument").with_row_index().group_by("instrument").agg("index")
        fresh, contested = [], []
        for name, index in sorted(zip(groups["instrument"], groups["index"], strict=True)):
            rows, taken = index.to_numpy(), stored.get(name)
            own, span = ts[rows], _span(ts[rows])
            if name in self.tallies:
                taken = _cover(taken, self.tallies[name].span)
            tally = self.tallies.setdefault(name, Tally(span))
            tally.span, tally.rows = _cover(tally.span, span), tally.rows + len(rows)
            doubtful = np.zeros(len(rows), dtype=bool)
            if taken:
                doubtful |= (micros(taken[0]) <= own) & (own <= micros(taken[1]))
            if not (own[1:] > own[:-1]).all():
                doubtful |= bars.select("ts", "contract")[rows].is_duplicated().to_numpy()
            contested.append(rows[doubtful])
            if not doubtful.all():
                fresh.append(rows[~doubtful])
                tally.new += len(fresh[-1])
                tally.changed = _cover(tally.changed, _span(own[~doubtful]))
        if fresh:
            self._fresh.append(_take(bars, np.concatenate(fresh)))
        if sum(part.height for part in self._fresh) >= _BULK_ROWS:
            self._write_fresh()
        if len(waiting := np.concatenate(contested)):
            self._hold(bars[waiting])

    def finish(self, most_listed: int) -> pl.DataFrame:
        """Compare the bars that wait with the store, and keep those that change it.

        Returns the first of those that came with two closes: `instrument, ts, contract, close,
        before`, `repeated` if both are this import's, and the `total` of such bars.
        """
        self._write_fresh()
        if not self._waiting:
            return pl.DataFrame()
        store, spans = self._store, [tally.span for tally in self.tallies.values()]
        between = [min(first for first, _ in spans), max(last for _, last in spans)]
        store.rows(query_text("bar_verdicts"), [*between, self._import_id])
        self._apply(between)
        conflicts = store.frame(query_text("bar_conflicts"), [most_listed])
        store.rows("DROP TABLE verdicts; DROP TABLE waiting")
        return conflicts

    def _stored_spans(self, span: Span) -> dict[str, Span]:
        found = self._store.rows(
            "SELECT instrument, min(ts), max(ts) FROM bars WHERE ts BETWEEN ? AND ? "
            "AND import_id IS DISTINCT FROM ? GROUP BY instrument",
            [*span, self._import_id],
        )
        return {name: (first, last) for name, first, last in found}

    def _write_fresh(self) -> None:
        if self._fresh:
            bars = pl.concat(self._fresh)
            self._fresh = []
            # Free of order, DuckDB compresses a large append on all cores, and only once.
            self._store.rows("SET preserve_insertion_order = false")
            self._insert("bars", bars, f"{self._import_id}, {self._store.stamp()}")
            self._store.rows("RESET preserve_insertion_order")

    def _hold(self, bars: pl.DataFrame) -> None:
        if not self._waiting:
            self._store.rows(
                f"CREATE TEMP TABLE waiting AS SELECT {_KEY}, {_FIELDS}, 0::BIGINT AS arrival "
                "FROM bars LIMIT 0"
            )
        arrival = pl.int_range(self._waiting, self._waiting + bars.height)
        self._insert("waiting", bars.with_columns(arrival=arrival), "arrival")
        self._waiting += bars.height

    def _insert(self, table: str, bars: pl.DataFrame, last_columns: str) -> None:
        """Insert bars. `Store.append` would make DuckDB hold on to them until the commit."""
        rows = self._store.connection.from_arrow(bars.to_arrow())
        rows.project(f"{_KEY}, {_FIELDS}, {last_columns}").insert_into(table)

    def _apply(self, between: list[datetime]) -> None:
        store = self._store
        changes = store.rows(
            "SELECT instrument, count(*) - count(before), count(before) FILTER (NOT ours), "
            "count(before), min(ts), max(ts) FROM verdicts WHERE NOT same GROUP BY instrument"
        )
        if any(replaced for _, _, _, replaced, _, _ in changes):
            losers = (
                "ts BETWEEN ? AND ? AND EXISTS (FROM verdicts AS v WHERE NOT same AND "
                "v.instrument = bars.instrument AND v.ts = bars.ts AND v.contract = bars.contract)"
            )
            store.rows(
                f"INSERT INTO superseded_bars FROM bars WHERE {losers} "
                f"AND import_id IS DISTINCT FROM {self._import_id}",
                between,
            )
            store.rows(f"DELETE FROM bars WHERE {losers}", between)
        if changes:
            store.rows(
                f"INSERT INTO bars BY NAME SELECT {_KEY}, {_FIELDS}, ? AS import_id, ? AS batch "
                "FROM verdicts WHERE NOT same ORDER BY instrument, ts",
                [self._import_id, store.stamp()],
            )
        for name, new, revised, _, first, last in changes:
            tally = self.tallies[name]
            tally.new, tally.revised = tally.new + new, tally.revised + revised
            tally.changed = _cover(tally.changed, (first, last))


def _span(ts: Ints) -> Span:
    return instant(ts.min()), instant(ts.max())


def _take(bars: pl.DataFrame, rows: Ints) -> pl.DataFrame:
    is_all_in_order = len(rows) == bars.height and (rows[1:] > rows[:-1]).all()
    return bars if is_all_in_order else bars[rows]
