"""Files of one day, whose rows have a time of day and whose name has the date."""

import re
from collections.abc import Iterator
from dataclasses import replace
from datetime import date, datetime

import polars as pl

from rvcast.pipeline.common.errors import InputError
from rvcast.pipeline.sources.files.columns.shapes import has_date, is_clock
from rvcast.pipeline.sources.files.tables.cells import CellTable
from rvcast.pipeline.sources.files.values.spellings import looks_like_time
from rvcast.pipeline.workspace.settings.ingest import ReadOptions

_LEAN_NAME = r"(?i)\d{8}_.+_(minute|second|tick)_(trade|quote)"
DATE_IN_NAME = r"(?<!\d)((?:19|20)\d\d)[-_.]?([01]\d)[-_.]?([0-3]\d)(?!\d)"
_SHORTEST_EPOCH = 8


def dated_by_name(
    table: CellTable, name: str, options: ReadOptions
) -> tuple[CellTable, ReadOptions]:
    """Write the name's date into a table that has none. Any other table is returned as it is."""
    name = name.rpartition("/")[2]
    days = {"-".join(parts) for parts in re.findall(DATE_IN_NAME, name)}
    is_lean = options.layout == "lean" or (not options.layout and re.search(_LEAN_NAME, name))
    row = next((row for row in reversed(table.head) if len(row) > 1), [])
    if not days or not row or any(map(has_date, row)):
        return table, options
    try:
        day = date.fromisoformat(min(days))
    except ValueError:
        return table, options
    if is_lean and row[0].isdecimal():
        return _rewritten(table, 0, _from_milliseconds(day)), _with_layout(options, "lean")
    at = next((i for i, cell in enumerate(row) if is_clock(cell)), None)
    has_day = any(
        looks_like_time(cell) and (i + 1 == at or len(cell.partition(".")[0]) >= _SHORTEST_EPOCH)
        for i, cell in enumerate(row[: (at or 0) + 1])
    )
    if at is None or has_day or len(days) > 1:
        return table, options
    cell = pl.col("cell").str.strip_chars()
    dated = pl.when(cell.str.contains(r"^\d\d?:")).then(f"{day} " + cell).otherwise(cell)
    return _rewritten(table, at, dated, in_order=True), _with_layout(options, "plain")


def _with_layout(options: ReadOptions, layout: str) -> ReadOptions:
    return options.model_copy(update={"layout": options.layout or layout})


def _from_milliseconds(day: date) -> pl.Expr:
    since = pl.col("cell").cast(pl.Int64, strict=False)
    since = pl.when(since.is_between(0, 86_400_000)).then(since)
    time = pl.lit(datetime(day.year, day.month, day.day)) + pl.duration(milliseconds=since)
    return pl.coalesce(time.dt.to_string("%F %T%.3f"), "cell")


def _rewritten(table: CellTable, at: int, dated: pl.Expr, *, in_order: bool = False) -> CellTable:
    def rewrite(cells: pl.Series) -> pl.Series:
        return cells.cast(pl.String).to_frame("cell").select(dated.alias(str(at))).to_series()

    def chunks(skip: int, width: int) -> Iterator[pl.DataFrame]:
        for chunk in table.chunks(skip, width):
            if in_order:
                _check_one_day(chunk[str(at)].cast(pl.String))
            yield chunk.with_columns(rewrite(chunk[str(at)]))

    first = rewrite(pl.Series([row[at] if at < len(row) else "" for row in table.head]))
    head = [
        [*row[:at], cell, *row[at + 1 :]] if at < len(row) else row
        for row, cell in zip(table.head, first, strict=True)
    ]
    return replace(table, head=head, chunks=chunks, dated_by_name=True)


def _check_one_day(clock: pl.Series) -> None:
    """Refuse an evening that is followed by a morning, since they have different dates."""
    steps = clock.str.extract(r"^\s*(\d\d?):").cast(pl.Int64).drop_nulls().diff()
    if (steps < -1).any() and (steps > 0).any() and not clock.str.contains("[Mm]").any():
        raise InputError(
            "Its only date is in its name, but its times of day start again further down, as a "
            "night session's do. Add a column with each row's date."
        )
