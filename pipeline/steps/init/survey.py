"""Parse price files once, to find their instruments and the books that fit them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from functools import partial
from pathlib import Path

import polars as pl

from rvcast.pipeline.common.errors import InputError
from rvcast.pipeline.common.progress import Progress, silent
from rvcast.pipeline.market import clock
from rvcast.pipeline.market.cleaning import validation
from rvcast.pipeline.market.survey.books import FoundBook, find_books
from rvcast.pipeline.market.survey.presence import SLOTS_A_DAY, Presence, summarise
from rvcast.pipeline.sources.files import Known, ParsedFile, quoted, read_download
from rvcast.pipeline.sources.files.download.parsed import Spool
from rvcast.pipeline.sources.files.instruments.symbols import codes_of, fold
from rvcast.pipeline.sources.files.price_check import PriceCheck
from rvcast.pipeline.workspace.settings.ingest import ReadOptions

_RENAMINGS_SHOWN = 8


@dataclass(frozen=True)
class Survey:
    """The books that fit some files, by name, and the warnings that parsing them gave.

    `too_thin` names the instruments that got no book. `files` are ready to be stored, or there are
    none if they must be parsed again, now that the books are known.
    """

    books: dict[str, FoundBook]
    warnings: list[str]
    too_thin: list[str]
    files: list[ParsedFile]


def survey_files(
    paths: Sequence[Path], options: ReadOptions, zone: str | None, progress: Progress = silent
) -> Survey:
    """Find the books. Their zone is `zone`, or else the one in which their hours stand still."""
    known, now = Known(guess_symbols=True), clock.now()
    parts, warnings, files, spool = [], [], [], Spool()
    own_zones: dict[str, list[str]] = {}
    for file in read_download(paths, lambda _: options, known, progress):
        files.append(file := replace(file, bars=spool.keep(file.bars())))
        check = PriceCheck(file.reading)
        for bars in file.bars():
            validated = validation.validate(bars, now)
            check.add(validated)
            parts.append(summarise(validated.kept))
            for name in parts[-1]["instrument"].unique():
                own_zones[name] = own_zones.get(name) or file.reading.own_zones
        check.finish()
        warnings += [f"{file.reading.name}: {text}" for text in file.reading.warnings]
    summary = pl.concat(parts)
    if summary.is_empty():
        raise InputError(
            "The files have no bar that could be stored: each is impossible, or lies in the "
            "future. Check --columns, --tz and --date-order."
        )
    names = _instruments(summary)
    summary = summary.with_columns(pl.col("instrument").replace(names))
    by_name = summary.partition_by("instrument", as_dict=True)
    presences = {name: Presence.of(part) for (name,), part in by_name.items()}
    found = find_books(presences, {names[symbol]: z for symbol, z in own_zones.items()}, zone)
    booked = {name for one in found for name in one.book.instruments}
    # A book's hours place a tick at its close, and may answer a doubt about a zone.
    if warnings or any("ticks" in file.reading.bar for file in files):
        files = []
    if renamed := {symbol: name for symbol, name in names.items() if symbol != name}:
        files = [file.changed(partial(_renamed, renamed)) for file in files]
        for symbol in list(renamed)[:_RENAMINGS_SHOWN] if files else ():
            files[0].reading.note(f"{quoted(symbol)} was read as {quoted(renamed[symbol])}.")
    return Survey(_named(found), warnings, sorted(presences.keys() - booked), files)


def _renamed(names: dict[str, str], bars: pl.DataFrame) -> pl.DataFrame:
    """Give bars their instruments. A symbol that is not just respelt is their contract."""
    codes = {symbol: fold(symbol) for symbol, name in names.items() if fold(symbol) != fold(name)}
    symbol = pl.col("instrument")
    contract = symbol.replace_strict(codes, default=pl.col("contract"), return_dtype=pl.String)
    return bars.with_columns(instrument=symbol.replace(names), contract=contract)


def _instruments(summary: pl.DataFrame) -> dict[str, str]:
    """Give each symbol its instrument: the root, where all of a root's codes suit their dates.

    ESH5 is a contract of ES if its bars stop by March 2025. SYM1 and SYM2 are two instruments.
    """
    last = (
        summary.group_by("instrument").agg(pl.col("slot").max() // SLOTS_A_DAY).sort("instrument")
    )
    spelt: dict[str, str] = {}
    names = {symbol: spelt.setdefault(symbol.upper(), symbol) for symbol in last["instrument"]}
    roots, doubted = {}, set()
    for symbol, day in last.rows():
        codes = [code for code in codes_of(symbol) if len(code.root) > 1 or len(code.year) > 1]
        # A contract's last night, or its bars in UTC, may fall a day past its month.
        ends = date(1970, 1, 1) + timedelta(days=day - 1)
        if fitting := [code for code in codes if code.could_trade_until(ends)]:
            roots[symbol] = fitting[0].root
        else:
            doubted |= {code.root for code in codes}
    return names | {s: spelt.get(root, root) for s, root in roots.items() if root not in doubted}


def _named(books: list[FoundBook]) -> dict[str, FoundBook]:
    """Name a book after its instruments if it has few, and otherwise after its zone's city."""
    named: dict[str, FoundBook] = {}
    for found in sorted(
        books, key=lambda found: (-len(found.book.instruments), found.book.instruments)
    ):
        instruments, city = found.book.instruments, found.book.timezone.rpartition("/")[2]
        text = "_".join(instruments) if len(instruments) <= 3 else city.replace("UTC", "main")
        stem = "".join(c if c.isascii() and c.isalnum() else " " for c in text.lower())
        stem = "_".join(stem.split())[:30] or "book"
        choices = (stem if n == 1 else f"{stem}_{n}" for n in range(1, len(books) + 1))
        named[next(name for name in choices if name not in named)] = found
    return named
