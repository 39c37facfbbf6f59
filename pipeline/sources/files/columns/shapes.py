"""What a table's columns hold, as far as their values show without a header."""

import re

import numpy as np
import polars as pl

from rvcast.pipeline.common.arrays import Floats
from rvcast.pipeline.sources.files.reading import quoted
from rvcast.pipeline.sources.files.tables.cells import Row
from rvcast.pipeline.sources.files.values.numbers import decimal_evidence, to_numbers
from rvcast.pipeline.sources.files.values.spellings import looks_like_time
from rvcast.pipeline.sources.files.values.times import parse_times

Columns = dict[str, int]

_NUMBER = re.compile(r"[-+$€£]?\d[\d.,'’\s]*([eE][-+]?\d+)?\s?[$€£]?")
_FRACTION = re.compile(r"\d{2,4}(['’^-]\d[\d.,']*|(?= ?[¼-¾⅛-⅞]| \d))[ \d./+¼-¾⅛-⅞]*s?")
_PLAIN_NUMBER = re.compile(r"\d+([.,]\d+)?")
_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[AaPp][Mm])?")
_FEWEST_ROWS = 6
# No price moves by this much, in logarithms, in its median bar. Volumes do.
_WILDEST_PRICE = 0.15
_CELLS_SHOWN = 30


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _FRACTION.fullmatch(cell))


def is_clock(cell: str) -> bool:
    return bool(_CLOCK.fullmatch(cell))


def has_date(cell: str) -> bool:
    """Tell whether a cell spells a date, and is not just a number that could be one."""
    return looks_like_time(cell) and not _PLAIN_NUMBER.fullmatch(cell)


def filled_width(row: Row) -> int:
    return max((i + 1 for i, cell in enumerate(row) if cell), default=0)


def time_column(row: Row) -> int | None:
    """Find where a row of data has its time. A spelt date outranks a number that could be one."""
    tests = (has_date, looks_like_time)
    at = next((i for test in tests for i, cell in enumerate(row) if test(cell)), None)
    has_price = any(is_number(cell) for i, cell in enumerate(row) if i != at)
    return at if has_price else None


def numbered_cells(row: Row) -> str:
    """Show a row's cells with the numbers that --columns takes."""
    cells = row[: min(filled_width(row), _CELLS_SHOWN)]
    return ", ".join(f"{i} {quoted(cell, most=30)}" for i, cell in enumerate(cells, 1))


def values_of(rows: list[Row], places: list[int]) -> Floats:
    """Parse these columns to an array of (rows, columns), with NaN where there is no number."""
    text = pl.Series(
        [row[i] if i < len(row) else "" for row in rows for i in places], dtype=pl.String
    )
    points, commas, _ = decimal_evidence(text)
    values = to_numbers(text, "comma" if commas > points else "point")
    return np.asarray(values.to_numpy(), dtype=float).reshape(len(rows), len(places))


def in_range(rows: list[Row], columns: Columns) -> bool:
    """Tell whether nearly every row's open and close lie between its low and its high."""
    open_, high, low, close = values_of(
        rows, [columns[r] for r in ("open", "high", "low", "close")]
    ).T
    inside = (low <= np.minimum(open_, close)) & (np.maximum(open_, close) <= high)
    return bool(inside.mean() >= 0.9)


def could_be_price(values: Floats) -> bool:
    values = values[values > 0]
    return len(values) < _FEWEST_ROWS or np.median(np.abs(np.diff(np.log(values)))) < _WILDEST_PRICE


def bar_columns(rows: list[Row], places: list[int]) -> Columns:
    """Find four neighbours among these columns that behave as open, high, low and close."""
    values = values_of(rows, places)
    for first in range(len(places) - 3):
        four = values[:, first : first + 4]
        four = four[~np.isnan(four).any(1)]
        if len(four) < _FEWEST_ROWS:
            continue
        high, low = ((four == edge(four, 1, keepdims=True)).mean(0) for edge in (np.max, np.min))
        inner = sorted({0, 1, 2, 3} - {int(high.argmax()), int(low.argmax())})
        if min(high.max(), low.max()) < 0.9 or len(inner) != 2:
            continue
        a, b = four[:, inner].T
        # Open and close take turns to be the higher. Two instruments side by side seldom do.
        if np.count_nonzero(np.diff(np.sign(a - b)[a != b])) >= max(2, len(four) / 10):
            # A bar opens near the close before it, which is in the row below if time runs back.
            in_order = np.abs(a[1:] - b[:-1]).mean() <= np.abs(b[1:] - a[:-1]).mean()
            inner = inner if in_order != _newest_first(rows) else inner[::-1]
            order = (inner[0], int(high.argmax()), int(low.argmax()), inner[1])
            roles = ("open", "high", "low", "close")
            return {role: places[first + i] for role, i in zip(roles, order, strict=True)}
    return {}


def _newest_first(rows: list[Row]) -> bool:
    """Tell whether most rows are earlier than the row above, in whichever order dates are read."""
    at = time_column(rows[0]) or 0
    width = 1 + (any(map(is_clock, rows[0][at + 1 : at + 2])) or is_compact_clock(rows[0], at))
    cells = pl.Series([" ".join(row[at : at + width]) for row in rows])
    steps = (parse_times(cells, order)["micros"].diff().sign().sum() for order in ("dmy", "mdy"))
    return sum(steps) < 0


def likely_columns(rows: list[Row]) -> Columns:
    """Suggest every role that the values show. It is empty unless they show a time and a close."""
    row, at = rows[0], time_column(rows[0])
    if at is None:
        return {}
    apart = at + 1 < len(row) and (is_clock(row[at + 1]) or is_compact_clock(row, at))
    when = {"date": at, "time": at + 1} if apart else {"time": at}
    places = [i for i, cell in enumerate(row) if is_number(cell) and i not in when.values()]
    prices = bar_columns(rows, places)
    if not prices:
        steady = [
            i for i, v in zip(places, values_of(rows, places).T, strict=True) if could_be_price(v)
        ]
        prices = {"close": steady[0]} if len(steady) == 1 else {}
    named = {"symbol": 0} if at > 0 and re.search(r"[^\W\d]", row[0]) else {}
    return named | when | prices if prices else {}


def is_compact_clock(row: Row, at: int) -> bool:
    return bool(re.fullmatch(r"\d{8} [0-2]\d[0-5]\d([0-5]\d)?", " ".join(row[at : at + 2])))
