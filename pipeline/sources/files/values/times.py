"""Parse dates and times, however they are spelt, to microseconds.

A format is worked out in Python from one cell of each shape, and polars applies it to the rest.
"""

import re
from datetime import UTC, datetime

import polars as pl

from rvcast.pipeline.sources.files.values.spellings import (
    ORDERED_DATE,
    format_of,
    looks_like_time,
    tidy,
)
from rvcast.pipeline.workspace.settings.ingest import DateOrder

SECOND = 1_000_000
DAY = 86_400 * SECOND

# Narrow enough that no number is a time in two units, or both a compact date and an epoch.
_FIRST, _LAST = (int(datetime(year, 1, 1, tzinfo=UTC).timestamp()) for year in (1980, 2100))
_SERIAL_OF_1970 = 25_569
_WHOLE_DAY_NUMBER = r"^(\d{5})(?:[.,]0*)?$"
_MOST_SHAPES = 24
_SAMPLE = 100

_OFFSET = r"(Z|[+-]\d\d(:?\d\d)?)$"
_ZONE_NAME = r"([A-Za-z]+/[A-Za-z_/-]+|[A-Z]{3,4}|[ECMP]T)$"


def possible_orders(text: pl.Series) -> tuple[set[DateOrder], str] | None:
    """Find the orders in which all dates such as 03/12/2025 can be read, and one such date."""
    if text.head(_SAMPLE).str.contains(r"^\s*\p{L}").mean():
        text = text.str.replace(r"^\s*\p{L}+\.?,? (\d+[-/.]\d)", "${1}")  # A weekday comes first.
    starts = text.str.strip_chars_start().str.head(10).unique(maintain_order=True)
    found = [match for cell in starts.drop_nulls() if (match := re.match(ORDERED_DATE, cell))]
    # A cell that is no date in any order says nothing about the others.
    found = [m for m in found if min(int(m[1]), int(m[3])) <= 12 and int(m[3]) <= 31]
    if not found:
        return None
    first, second, third = ({int(match[i]) for match in found} for i in (1, 3, 4))
    orders: set[DateOrder] = set()
    if max(second) <= 12 and max(first) <= 31:
        orders.add("dmy")
    # No country writes the month first with dots, nor a short year first.
    dotted = found[0][2] == "."
    if max(first) <= 12 and not (dotted and orders):
        orders.add("mdy")
    if max(second) <= 12 and max(third) <= 31 and len(first) <= len(third) and not dotted:
        orders.add("ymd")
    return orders, found[0][0]


def join_date_and_time(date: pl.Series, time: pl.Series) -> pl.Series:
    """Make one text of two columns, unless either already holds the whole."""
    if isinstance(time.dtype, pl.Datetime):
        return time
    day, clock = (cells.cast(pl.String).str.strip_chars() for cells in (date, time))
    sample = next(iter(clock.filter(clock.str.contains(r"^\d"))), "")
    if sample.startswith(("1899-12-3", "1904-01-01")):
        clock = clock.str.slice(11)  # a workbook's time of day
    elif sample.isdecimal() and _is_clock_with_milliseconds(clock):
        clock = clock.str.zfill(9).str.replace(r"(\d{3})$", ".${1}")
    elif looks_like_time(sample) and len(sample) > 6:
        return time
    elif clock.head(_SAMPLE).str.contains(r"^0[.,]\d+$").any():
        clock = _clock_of_share(clock)
    elif sample.isdecimal():
        longest = clock.filter(clock.str.contains(r"^\d+$")).str.len_chars().max()
        clock = clock.str.zfill(6 if longest in (5, 6) else 4)
    if day.head(_SAMPLE).str.contains(_WHOLE_DAY_NUMBER).any():
        numbers = day.str.extract(_WHOLE_DAY_NUMBER).cast(pl.Int32)
        day = (numbers - _SERIAL_OF_1970).cast(pl.Date).cast(pl.String).fill_null(day)
    if day.head(_SAMPLE).str.contains(":").any():
        if day.str.contains(r"[1-9]\d?:|:0?[1-9]").any():
            return date
        day = day.str.replace(r"[ T]0?0:00.*", "")
    return day + " " + clock


def _clock_of_share(shares: pl.Series) -> pl.Series:
    """Write a spreadsheet's time of day, which is a share of the day from 0 to 1, as a clock's."""
    any_day = 45_000
    share = shares.str.replace(",", ".").cast(pl.Float64, strict=False)
    moments = _from_numbers((share + any_day).round(10).cast(pl.String))["micros"]
    since_midnight = moments - (any_day - _SERIAL_OF_1970) * DAY
    clock = (since_midnight * 1000).cast(pl.Time, strict=False).dt.strftime("%T")
    return clock.set((since_midnight == DAY).fill_null(False), "24:00:00")


def _is_clock_with_milliseconds(clock: pl.Series) -> bool:
    """Tell HHMMSSmmm, which is smaller than any epoch, from HHMMSS and from a date."""
    numbers = clock.head(_SAMPLE).cast(pl.Int64, strict=False).drop_nulls()
    minutes, seconds = numbers // 100_000 % 100, numbers // 1000 % 100
    is_clock = ((numbers < 240_000_000) & (minutes < 60) & (seconds < 60)).all()
    return is_clock and (numbers > 240_000).any() and numbers.n_unique() > 1


def parse_times(cells: pl.Series, order: DateOrder | None) -> pl.DataFrame:
    """Parse cells to the columns `micros` since 1970 (null where unreadable) and `zone`.

    `zone` is "" where the cell fixes the instant, the name of a zone where the cell has one, and
    null for a bare wall-clock time.
    """
    if isinstance(cells.dtype, pl.Datetime):
        micros = cells.dt.epoch("us")
        return _within_range(micros, "" if cells.dtype.time_zone else None)
    text = cells.cast(pl.String)
    first = next(iter(text.head(_SAMPLE).drop_nulls()), "")
    spelling = format_of(first, order)
    if spelling and spelling.endswith("%#z") and (offset := re.search(_OFFSET, first)):
        times = _with_offsets(text, spelling.removesuffix("%#z"), len(offset[0]))
    else:
        times = _apply(text, spelling, numeric=looks_like_time(first))
    rest = (times["micros"].is_null() & text.is_not_null()).arg_true()
    if rest.is_empty():
        return times
    others = _parse_any(tidy(text.gather(rest)), order)
    return pl.DataFrame([times[name].scatter(rest, others[name]) for name in times.columns])


def _parse_any(text: pl.Series, order: DateOrder | None) -> pl.DataFrame:
    named = text.str.extract(rf"[\dMm] {_ZONE_NAME}")
    text = text.str.replace(rf"([\dMm]) {_ZONE_NAME}", "${1}")
    midnight = r"([ T])24(:00(?::00)?(?:$|[ Z+-]))"
    next_day = text.str.contains(midnight).cast(pl.Int64) * DAY
    text = text.str.replace(midnight, "${1}00${2}")
    shapes = pl.DataFrame({"cell": text, "shape": text.str.replace_all(r"\d+", "0")})
    examples = (
        shapes.drop_nulls()
        .group_by("shape", pl.col("cell").str.len_bytes().alias("length"), maintain_order=True)
        .agg(pl.col("cell").first().alias("first"), pl.col("cell").last().alias("last"), pl.len())
        .sort("len", descending=True, maintain_order=True)
        .head(500)
    )
    formats = dict.fromkeys(format_of(c, order) for c in (*examples["first"], *examples["last"]))
    times = _from_numbers(text)
    for spelling in [*filter(None, formats)][:_MOST_SHAPES]:
        rest = times["micros"].is_null().arg_true()
        found = _apply(text.gather(rest), spelling)
        times = pl.DataFrame([times[name].scatter(rest, found[name]) for name in times.columns])
    return times.with_columns(pl.col("micros") + next_day, pl.coalesce("zone", named))


def _apply(text: pl.Series, spelling: str | None, numeric: bool = False) -> pl.DataFrame:
    if spelling is None:
        return _from_numbers(text if numeric else text.clear(len(text)))
    parsed = text.str.to_datetime(spelling, time_unit="us", strict=False, cache=False)
    return _within_range(parsed.dt.epoch("us"), "" if spelling.endswith("z") else None)


def _with_offsets(text: pl.Series, spelling: str, length: int) -> pl.DataFrame:
    """Parse times with offsets, three times as fast as `%#z`, by working out each offset once."""
    cell = pl.col("cell")
    parts = text.to_frame("cell").select(
        wall=cell.str.head(-length).str.to_datetime(
            spelling, time_unit="us", strict=False, cache=False
        ),
        offset=cell.str.tail(length),
    )
    offsets = parts["offset"].rle().struct.field("value").unique()
    behind = ("1970-01-01 00:00" + offsets).str.to_datetime(
        "%F %R%#z", time_unit="us", strict=False
    )
    shift = parts["offset"].replace_strict(offsets, behind.dt.epoch("us"), default=None)
    return _within_range(parts["wall"].dt.epoch("us") + shift, "")


def _within_range(micros: pl.Series, zone: str | None) -> pl.DataFrame:
    within = pl.col("micros").is_between(_FIRST * SECOND, _LAST * SECOND)
    return micros.to_frame("micros").select(
        pl.when(within).then("micros"), zone=pl.lit(zone, pl.String)
    )


def _from_numbers(text: pl.Series) -> pl.DataFrame:
    """Parse epochs in s, ms, µs or ns, told apart cell by cell, and spreadsheets' day numbers."""
    whole, value = pl.col("whole"), pl.col("value")
    epochs = [
        pl.when(value.is_between(_FIRST * 10**power, _LAST * 10**power)).then(micros)
        for power, micros in (
            (0, (value * SECOND).round().cast(pl.Int64, strict=False)),
            (3, (value * 1000).round().cast(pl.Int64, strict=False)),
            (6, whole),
            (9, whole // 1000),
        )
    ]
    seconds = ((value - _SERIAL_OF_1970) * 86_400).round()
    # Four decimals of a day are good to five seconds only.
    minute = (seconds / 60).round() * 60
    rough = (value == value.round(4)) & ((seconds - minute).abs() <= 5)
    seconds = pl.when(rough).then(minute).otherwise(seconds)
    serial = pl.when(seconds.is_between(_FIRST, _LAST)).then(seconds.cast(pl.Int64, strict=False))
    numbers = pl.DataFrame(
        {
            "whole": text.cast(pl.Int64, strict=False),
            "value": text.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False),
        }
    )
    return numbers.select(epoch=pl.coalesce(epochs), serial=serial * SECOND).select(
        micros=pl.coalesce("epoch", "serial"),
        zone=pl.when(pl.col("epoch").is_not_null()).then(pl.lit("")),
    )
