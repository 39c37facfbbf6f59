"""Bars from files and from frames, by the rules of `rvcast ingest`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import UTC, date, datetime, time, timedelta
from os import PathLike
from pathlib import Path
from typing import Any

import polars as pl
from pydantic import ValidationError

from rvcast.pipeline.common.errors import InputError, UsageError
from rvcast.pipeline.common.user_warning import warn
from rvcast.pipeline.market.clock import micros
from rvcast.pipeline.sources.files import Known, ParsedBars, parse_files, parse_frame
from rvcast.pipeline.sources.files.in_memory import PARSED_SCHEMA
from rvcast.pipeline.workspace.settings import Book
from rvcast.pipeline.workspace.settings.ingest import ReadOptions
from rvcast.pipeline.workspace.settings.values import did_you_mean

Source = Any
"""A pandas or polars frame, a dict of them by symbol, a path or a glob, or a list of paths."""

# A session may open two weeks before its date, and a few rows cannot show the length of a bar.
_LEAD_IN, _FEWEST_ROWS = timedelta(days=21), 100
_QUARTER = timedelta(minutes=15)
_COLUMNS = PARSED_SCHEMA.names()


def read_bars(source: Source, book: Book | None = None, **options: Any) -> pl.DataFrame:
    """Parse price files, or a frame of any shape, into bars, as `rvcast ingest` would.

    Rows that give no bar are left out, with a warning.

    Args:
        source: A file, a folder, a glob or a list of them; a long or wide pandas or polars frame;
            or a dict of frames by symbol.
        book: Its instruments help to recognise symbols, as ES in the contract ESH5.
        **options: What the source does not say about itself: `tz`, `stamp` ("start" or "end"),
            `symbol`, `bar`, `layout`, `columns`, `aliases`, `date_order`, `decimal`, `fractions`,
            `encoding` and `sheet`, as in the `[ingest]` table of rvcast.toml.

    Returns:
        A frame of `symbol`, `bar_end` in UTC, `open`, `high`, `low`, `close`, `volume` and
        `contract`. What the source lacks is null.

    Example:
        >>> bars = rvcast.read_bars("prices.csv", tz="America/Chicago", stamp="start")
    """
    return for_users(_parsed(source, book, options))


def for_users(bars: pl.DataFrame) -> pl.DataFrame:
    """Rename the pipeline's bars, so that their columns say what they hold."""
    renamed = bars.rename({"instrument": "symbol", "ts": "bar_end"}).select(_COLUMNS)
    return renamed.with_columns(pl.col("contract").replace("", None))


def bars_of(source: Source, book: Book, options: Mapping[str, Any]) -> pl.DataFrame:
    """Parse a source into the pipeline's bars of a book's instruments."""
    if not isinstance(book, Book):
        raise UsageError(f"Give the bars, and then an rvcast.Book, not a {type(book).__name__}.")
    bars = _parsed(source, book, options)
    found = bars["instrument"].unique().sort().to_list()
    if absent := [name for name in book.instruments if name not in found]:
        message = (
            f"There are no bars for {', '.join(absent)}, but only for: {', '.join(found[:20])}."
            f'{did_you_mean(absent[0], found)} To rename a symbol, give aliases={{"OLD": "NEW"}}.'
        )
        if len(absent) == len(book.instruments):
            raise InputError(message)
        warn(message)
    return bars.filter(pl.col("instrument").is_in(book.instruments))


def is_parsed(source: Source) -> bool:
    """Tell whether a source has the columns that `read_bars` gives, and so needs no options."""
    is_frame = not isinstance(source, pl.LazyFrame) and hasattr(source, "columns")
    return is_frame and list(source.columns) == _COLUMNS


def since(source: Source, day: date) -> Source:
    """Drop a frame's rows from well before a date, to save parsing them, if its times are typed."""
    if not isinstance(source, pl.LazyFrame) and not hasattr(source, "columns"):
        return source
    frame = as_polars(source, "bars")
    times = [name for name, kind in frame.schema.items() if isinstance(kind, pl.Datetime)]
    if len(times) != 1:
        return frame
    start = datetime.combine(day - _LEAD_IN, time(), UTC)
    recent = frame.filter((pl.col(times[0]).dt.epoch("us") >= micros(start)).fill_null(True))
    return recent if len(recent) >= _FEWEST_ROWS else frame


def _parsed(source: Source, book: Book | None, options: Mapping[str, Any]) -> pl.DataFrame:
    known = Known(book.instruments, books=(book,)) if book else Known()
    if isinstance(source, Mapping):
        parts = [
            _parsed(frame, book, {**options, "symbol": symbol}) for symbol, frame in source.items()
        ]
        if parts:
            return pl.concat(parts).sort("instrument", "ts", "contract")
    try:
        parsed = _parse(source, _read_options(options), known)
    except InputError as error:
        if "--" in str(error):
            error.add_note('In Python, each option is an argument, as in tz="UTC", stamp="end".')
        raise
    for warning in parsed.warnings:
        warn(warning)
    if parsed.set_aside:
        reasons = "; ".join(f"{why}: {count:,}" for why, count in parsed.set_aside.items())
        warn(f"Rows that gave no bar were set aside ({reasons}).")
    if parsed.bars.is_empty():
        raise InputError("No row gives a bar. Check the times and the prices.")
    return parsed.bars


def _parse(source: Source, options: ReadOptions, known: Known) -> ParsedBars:
    paths = [source] if isinstance(source, str | PathLike) else source
    if isinstance(paths, Sequence) and all(isinstance(path, str | PathLike) for path in paths):
        # With no book to list the symbols, a file that has none is named by its own name.
        known = replace(known, guess_symbols=not known.books)
        return parse_files([Path(path).expanduser() for path in paths], options, known)
    return parse_frame(as_polars(source, "bars"), options, known)


def _read_options(given: Mapping[str, Any]) -> ReadOptions:
    keys = list(ReadOptions.model_fields)
    if unknown := [key for key in given if key not in keys]:
        hint = did_you_mean(unknown[0], keys) or f" Those of bars are: {', '.join(keys)}."
        raise UsageError(f'There is no option "{unknown[0]}".{hint}')
    try:
        return ReadOptions(**given)
    except ValidationError as error:
        fault = error.errors()[0]
        why = fault["msg"].removeprefix("Value error, ")
        raise UsageError(f"{fault['loc'][0]}: {why}") from None


def as_polars(frame: Any, name: str) -> pl.DataFrame:
    """Convert a pandas, polars or Arrow table. A pandas index becomes the first columns."""
    if isinstance(frame, pl.DataFrame | pl.LazyFrame):
        return frame.lazy().collect()
    if hasattr(frame, "reset_index"):
        return _from_pandas(frame.to_frame() if frame.ndim == 1 else frame)
    if hasattr(frame, "__arrow_c_stream__"):
        return pl.DataFrame(frame)
    raise UsageError(f"{name} must be a pandas or polars DataFrame, not a {type(frame).__name__}.")


def _from_pandas(frame: Any) -> pl.DataFrame:
    if frame.columns.nlevels == 2:
        # The columns are fields by symbols, as from yfinance, or symbols by fields.
        has_close = "close" in {str(name).lower() for name in frame.columns.levels[0]}
        frame = frame.stack(int(has_close), future_stack=True).dropna(how="all")
        frame = frame.rename_axis([*frame.index.names[:-1], "symbol"])
    columns = []
    for level, name in enumerate(frame.index.names):
        values = frame.index.get_level_values(level)
        is_time = values.dtype.kind == "M"
        if name is None and hasattr(values, "to_timestamp"):
            name = "bar_start"  # A period is labelled by its start.
        if name not in frame.columns and (name is not None or values.dtype.kind != "i"):
            columns.append((name or ("time" if is_time or level == 0 else "symbol"), values))
    columns += frame.items()
    if len({str(name) for name, _ in columns}) < len(columns):
        raise InputError("Two of the frame's columns have the same name. Rename one.")
    return pl.DataFrame([_column(str(name), values) for name, values in columns])


def _column(name: str, values: Any) -> pl.Series:
    import pandas as pd

    values = pd.Series(values.array)
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.to_timestamp()
    if isinstance(values.dtype, pd.DatetimeTZDtype):
        offset = values.dt.tz.utcoffset(None) or timedelta()
        # Polars refuses some of the zones that pandas allows, such as fixed offsets. One that is
        # no zone's is left for the parser to explain.
        values = values.astype("string") if offset % _QUARTER else values.dt.tz_convert("UTC")
    elif values.dtype == object and pd.api.types.infer_dtype(values) == "datetime":
        values = values.astype("string")  # As text, each time keeps its own zone, or its lack.
    try:
        return pl.Series(name, pl.from_pandas(values))
    except (TypeError, ValueError):  # It mixes numbers with text, as a file's column may.
        return pl.Series(name, pl.from_pandas(values.astype("string")))
