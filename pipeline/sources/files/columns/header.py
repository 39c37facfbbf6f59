"""Find a table's header, and plan how its rows are to be parsed."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, replace

from rvcast.pipeline.common.errors import InputError
from rvcast.pipeline.sources.files.columns.databento import stated_bar
from rvcast.pipeline.sources.files.columns.layouts import FileLayout, choose_layout
from rvcast.pipeline.sources.files.columns.series import (
    PriceColumns,
    UnknownColumns,
    listed,
    side_by_side,
    with_a_close,
)
from rvcast.pipeline.sources.files.columns.shapes import (
    Columns,
    filled_width,
    has_date,
    in_range,
    is_clock,
    is_compact_clock,
    is_number,
    numbered_cells,
    time_column,
)
from rvcast.pipeline.sources.files.columns.words import (
    DAY_FIRST,
    PRICES,
    WHEN,
    key,
    meaning,
    mentions_volume,
    role_of_stem,
)
from rvcast.pipeline.sources.files.reading import NoPrices, quoted
from rvcast.pipeline.sources.files.tables.cells import HEAD_ROWS, Row
from rvcast.pipeline.workspace.settings.ingest import ReadOptions

_COMPACT_DATE = r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])"
_TITLE_ROWS = 5
_FEWEST_ROWS, _FEWEST_NUMBERS = 10, 4


class UnreadTimes(InputError):
    """A table is full of numbers, so it may hold prices, but none of its times can be parsed."""


@dataclass(frozen=True)
class ColumnPlan:
    """How to parse a table: its data start after `skip` rows, and have `width` cells each.

    `bar` is the seconds of a bar, if the table states them.
    """

    layout: FileLayout
    header: Row
    skip: int
    width: int
    series: list[PriceColumns]
    bar: int | None = None


def make_plan(
    head: list[Row],
    options: ReadOptions,
    instruments: Collection[str] = (),
    like: ColumnPlan | None = None,
) -> ColumnPlan:
    """Plan a table from its first rows. `instruments` may head columns, whatever else they mean.

    `like` is the plan of another file of its download. It serves if their shapes are the same.
    """
    first, time_at = _first_data_row(head)
    rows = [row for row in head[first:] if any(row)]
    at = _header_row(head[:first], rows[0], options)
    if like and at is None and not any(like.header) and len(rows[0]) == like.width:
        return like
    layout = choose_layout(None if at is None else head[at], rows, options)
    if like and at is not None and head[at] == like.header:
        layout = replace(layout, date_order=like.layout.date_order)
    if at is None:
        return _without_header(rows, layout, options)

    header = _aligned(head[at], rows, time_at, options)
    columns, bar = roles_in(header), stated_bar(header, rows)
    keys, symbols = [key(cell) for cell in header], {*map(key, (*instruments, *options.aliases))}
    columns |= {
        role: keys.index(word) for role, word in layout.roles.items() if word and word in keys
    }
    columns = {role: i for role, i in columns.items() if layout.roles.get(role) != ""}
    if "close" not in columns:
        columns = {role: i for role, i in columns.items() if keys[i] not in symbols}
    if not layout.date_order and DAY_FIRST.intersection(keys):
        layout = replace(layout, date_order="dmy")
    columns = _with_named(columns, header, options)
    if not columns.keys() & WHEN:
        columns["time"] = time_at
    if "close" in options.columns or ("close" not in columns and _has_quotes(columns)):
        series = [PriceColumns(columns)]
    elif "close" in columns:
        neighbours = [head[i] for i in (at + 1, at - 1, at - 2) if 0 <= i < first]
        series = with_a_close(header, columns, neighbours, layout)
    else:
        series = side_by_side(header, columns, rows, symbols)
    below = (i for i in range(at + 1, first) if not _is_label_row(head[i]))
    skip = next(below, first) if series[0].symbol else at + 1
    return ColumnPlan(layout, header, skip, len(header), series, bar)


def lacks_times_of_day(head: list[Row]) -> bool:
    """Tell whether a table's first rows have dates, and nothing that could be a time of day."""
    dated = [(row, at) for row in head if (at := time_column(row)) is not None]
    if not dated or any(roles_in(row).keys() >= set(WHEN) for row in head[:_TITLE_ROWS]):
        return False
    midnight = r"[ T]00:00(:00(\.0+)?)?(Z|[+-]\d\d:\d\d)?" if len(dated) > 1 else "$^"
    return all(
        len(re.sub(midnight, "", row[at])) <= len("2025-Mar-12")
        and (has_date(row[at]) or re.fullmatch(_COMPACT_DATE, row[at]))
        and not any(map(is_clock, row))
        and not is_compact_clock(row, at)
        for row, at in dated
    )


def roles_in(header: Row) -> Columns:
    """Find the best column for each role that the header has a word for."""
    found = [(*known, i) for i, cell in enumerate(header) if (known := meaning(cell))]
    # A charting program adds its studies on the right, and they have opens and closes too.
    opens = [i for role, _, i in found if role == "open"]
    if len(opens) > 1 and any(role == "close" and opens[0] < i < opens[1] for role, _, i in found):
        found = [(role, rank, i) for role, rank, i in found if role != "close" or i < opens[1]]
    columns = {role: i for role, _, i in sorted(found, reverse=True)}
    if columns.keys() >= {
        "high",
        "low",
    }:  # Only then is Abe or Últ a word cut short, and no ticker.
        stems = {role_of_stem(cell): i for i, cell in enumerate(header) if not meaning(cell)}
        columns |= {role: stems[role] for role in PRICES if role in stems and role not in columns}
    # Beside ES and NQ, a column headed C or V is a ticker.
    if not columns.keys() >= set(PRICES):
        columns = {role: i for role, i in columns.items() if len(key(header[i])) > 1}
    volumes = [i for i, cell in enumerate(header) if mentions_volume(cell)]
    if volumes and "close" in columns and volumes[0] not in columns.values():
        columns.setdefault("volume", volumes[0])
    return columns


def _has_quotes(columns: Columns) -> bool:
    """Tell whether there is a bid and an ask, or whole bars of one of them."""
    roles = columns.keys()
    return any(roles >= pair for pair in ({"bid", "ask"}, {"bid", "bid_open"}, {"ask", "ask_open"}))


def _without_header(rows: list[Row], layout: FileLayout, options: ReadOptions) -> ColumnPlan:
    width = Counter(map(filled_width, rows)).most_common(1)[0][0]
    columns = {role: i for i, role in enumerate(layout.fields.split()[:width])}
    columns = _with_named(columns, [""] * width, options)
    if not (("close" in columns or _has_quotes(columns)) and columns.keys() & WHEN):
        fault = (
            "It has no header, and is of no layout that is known or given with --layout. The "
            f"cells of its first row are {numbered_cells(rows[0])}."
        )
        raise UnknownColumns(fault, rows, "time=1,close=5")
    return ColumnPlan(layout, [""] * width, 0, width, [PriceColumns(columns)])


def _aligned(header: Row, rows: list[Row], time_at: int, options: ReadOptions) -> Row:
    """Give each cell of a row its heading, where the header has fewer cells than the rows."""
    named = header[: filled_width(header)]
    width, count = Counter(map(filled_width, rows)).most_common(1)[0]
    if width <= len(named) or count < 0.8 * len(rows):
        return (named + [""] * (time_at + 1))[: max(len(named), time_at + 1)]
    row, roles = rows[0], roles_in(named)
    when = [roles[role] for role in WHEN if role in roles]
    if width == len(named) + 1 and len(header) < len(row):
        if when == [time_at] and is_clock(row[time_at + 1]):
            return [*named[:time_at], "date", "time", *named[time_at + 1 :]]
        # R writes no heading over its row names.
        if min(when, default=None) == time_at - 1 or (not when and time_at == 0 and named[0]):
            return ["", *named]
    is_bar = roles.keys() >= set(PRICES) and in_range(rows, roles)
    if len(header) == len(row) or is_bar or "close" in options.columns:
        return named + [""] * (width - len(named))
    fault = (
        f"Its rows have the wrong number of cells: {width} under a header of {len(named)} "
        f"({listed(named)}). Those of the first are {numbered_cells(row)}. If a decimal comma "
        "has split the prices, save the file with semicolons between its columns."
    )
    raise UnknownColumns(fault, rows, "time=1,close=5")


def _first_data_row(head: list[Row]) -> tuple[int, int]:
    """Find the first row of the commonest shape that has a time and a number, and that time."""
    shapes = [(time_column(row), len(row)) for row in head]
    common = Counter(shape for shape in reversed(shapes) if shape[0] is not None).most_common(1)
    if common:
        shape = common[0][0]
        return shapes.index(shape), shape[0] or 0

    filled = [row for row in head if any(row)]
    if len(filled) < 2:
        raise NoPrices("It has no rows of prices. Export it again.")
    numeric = sum(sum(map(is_number, row)) >= _FEWEST_NUMBERS for row in filled) >= _FEWEST_ROWS
    raise (UnreadTimes if numeric else NoPrices)(
        f"None of its first {HEAD_ROWS} rows has both a date and a price; the cells of one are "
        f"{numbered_cells(filled[len(filled) // 2])}. Write times as 2025-03-12 09:30, with "
        "commas, semicolons or tabs between the columns."
    )


def _header_row(above: list[Row], data: Row, options: ReadOptions) -> int | None:
    """Find the row above the data that names most columns, counting known words first."""
    named = {key(name) for name in options.columns.values() if isinstance(name, str)}

    def score(i: int) -> tuple[bool, int, int, int]:
        row, roles = above[i], roles_in(above[i])
        words = len(roles) + sum(key(cell) in named for cell in row)
        return "close" in roles, words, sum(map(bool, row)), i

    def could_be(row: Row) -> bool:
        wide_enough = 2 * filled_width(row) > filled_width(data)
        return wide_enough and time_column(row) is None and not any(map(has_date, row))

    return max((i for i, row in enumerate(above) if could_be(row)), key=score, default=None)


def _is_label_row(row: Row) -> bool:
    """Tell whether a row below the header only continues it, as `Ticker,ES=F` does."""
    return bool(row and meaning(row[0])) and not any(map(has_date, row))


def _with_named(columns: Columns, header: Row, options: ReadOptions) -> Columns:
    """Let the columns that the user named, by header or by number from 1, take over."""
    named = {}
    for role, name in options.columns.items():
        places = [i for i, cell in enumerate(header) if cell.casefold() == str(name).casefold()]
        if not places and str(name).isdecimal() and 1 <= int(name) <= len(header):
            places = [int(name) - 1]
        if not places:
            raise InputError(
                f"It has no column {quoted(name)} for {role}. Give --columns a number from 1 to "
                f"{len(header)}, or a name from its header: {listed(header)}."
            )
        named[role] = places[0]
    return {role: i for role, i in columns.items() if i not in named.values()} | named
