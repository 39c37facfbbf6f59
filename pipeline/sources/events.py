"""A book's file of scheduled events: rows of `time,name`."""

import re
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from unicodedata import normalize
from zoneinfo import ZoneInfo

import polars as pl

from rvcast.pipeline.market.clock import instant
from rvcast.pipeline.sources.files.columns.words import ZONE_WORDS, words_for, zone_in
from rvcast.pipeline.sources.files.reading import quoted
from rvcast.pipeline.sources.files.small_table import SmallTable, parse_small_table
from rvcast.pipeline.sources.files.values.times import (
    join_date_and_time,
    parse_times,
    possible_orders,
)
from rvcast.pipeline.workspace.settings.ingest import Clock, DateOrder

_COLUMNS = {
    "time": f"{words_for('time')} when {words_for('date')}",
    "date": words_for("date"),
    "zone": ZONE_WORDS,
    "name": "event title release ereignis nom evenement nombre nome evento 事件 名称 событие",
}
_EXAMPLE = 'Write a date, a time of day and a name, as in "2025-03-19 14:00,FOMC".'
# A clock time, a day number with a fraction, or an epoch. A bare date has none of them.
_TIME_OF_DAY = r"\d:\d\d|\d ?[AaPp]\.?[Mm]|^\d{5}[.,]\d|\d{10}|\d{8}[ T]\d{4}"


def read_events(path: Path, zone: ZoneInfo) -> list[tuple[datetime, str]]:
    """Parse each event's instant and name.

    A time's zone is its own, else its row's, else its header's, else the book's.
    """
    table = parse_small_table(path, _COLUMNS, ("time", "name"), surplus_cells=True)
    when = pl.concat_str(column for column in ("date", "time") if column in table)
    is_remark = when.str.starts_with("#") | (~when.str.contains(r"^\W*\d") & (pl.col("name") == ""))
    table = replace(table, cells=table.cells.filter(~is_remark))
    if not len(table):
        return []
    cells = table.cells["time"]
    if "date" in table:
        cells = join_date_and_time(table.cells["date"], cells).fill_null("")
    headed = zone_in(table.headings["time"]) or zone_in(table.headings.get("date", ""))
    zones = [own or headed or zone.key for own in table.text("zone")]
    parsed = parse_times(cells, _date_order(table, cells))
    events, spelt = [], dict[str, str]()
    for row, (cell, name) in enumerate(zip(cells, table.text("name"), strict=True)):
        try:
            time = _instant(cell, parsed["micros"][row], parsed["zone"][row], zones[row])
        except ValueError as error:
            raise table.error(row, str(error)) from None
        if time is None or not name or not table.cells["time"][row]:
            raise table.error(row, f"cannot read {quoted(f'{cell},{name}')}. {_EXAMPLE}")
        # An event's effect is learnt by its name, so cpi is the same as CPI.
        events.append((time, spelt.setdefault(normalize("NFKC", name).casefold(), name)))
    # A workbook gives a bare date as midnight.
    if table.separator is None and cells.str.ends_with(" 00:00:00").all():
        raise table.error(0, f"the dates have no time of day. {_EXAMPLE}")
    return events


def _date_order(table: SmallTable, cells: pl.Series) -> DateOrder | None:
    found = possible_orders(cells)
    if found is None:
        return None
    orders, example = found
    if len(orders) != 1:
        raise table.error(
            cells.str.starts_with(example).arg_max() or 0,
            f"the dates, such as {quoted(example)}, do not show one order of day and month. "
            "Write them as 2025-03-19.",
        )
    return orders.pop()


def _instant(cell: str, micros: int | None, named: str | None, zone: str) -> datetime | None:
    """Place a parsed time. `named` is the cell's own zone: "" for an offset, None for none."""
    if not re.search(_TIME_OF_DAY, cell):
        return None
    time = None if micros is None else instant(micros)
    if named == "":
        return time
    with suppress(ValueError):  # Python also reads the years that no price file has.
        time = datetime.fromisoformat(cell) if ":" in cell else time
        if time and time.tzinfo and micros is None:
            return time
    if time is None:
        return None
    clock = Clock.parse(named or re.sub("^(?=[+-])", "UTC", zone))
    return (time - clock.shift).replace(tzinfo=ZoneInfo(clock.zone))
