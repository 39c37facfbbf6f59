"""Parse files or a frame into the bars that an import would store, without a workspace."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from rvcast.pipeline.market import clock
from rvcast.pipeline.market.cleaning import validation
from rvcast.pipeline.sources.files.download.parsed import ParsedFile
from rvcast.pipeline.sources.files.download.reader import read_download
from rvcast.pipeline.sources.files.instruments.symbols import Listing, Symbols, is_spread_or_option
from rvcast.pipeline.sources.files.parser import BAR_SCHEMA, naming, price_frame
from rvcast.pipeline.sources.files.price_check import PriceCheck
from rvcast.pipeline.sources.files.reading import Known, Reading
from rvcast.pipeline.sources.files.tables.unpack import find_files
from rvcast.pipeline.sources.files.timing.spacing import MINUTE, BarSizes
from rvcast.pipeline.workspace.settings.ingest import ReadOptions

# These are the bars that `rvcast.read_bars` gives.
PARSED_SCHEMA = pl.Schema(
    {
        "symbol": pl.String(),
        "bar_end": BAR_SCHEMA["ts"],
        **{
            name: BAR_SCHEMA[name]
            for name in ("open", "high", "low", "close", "volume", "contract")
        },
    }
)
_KEY = ("instrument", "contract", "ts")


@dataclass(frozen=True)
class ParsedBars:
    """Bars of `BAR_SCHEMA`, sorted by instrument, time and contract, and how they were parsed."""

    bars: pl.DataFrame
    readings: list[Reading]
    set_aside: Counter[str]  # Rows that gave no bar, by reason.
    warnings: list[str]


def parse_frame(
    frame: pl.DataFrame, options: ReadOptions, known: Known | None = None, name: str = "The frame"
) -> ParsedBars:
    """Parse a long or wide frame as a file would be. Messages call it `name`."""
    if options == ReadOptions() and (file := _already_parsed(frame, known or Known(), name)):
        return _collect([file])
    table = price_frame(frame, name, options, known or Known())
    return _collect([ParsedFile(table.reading, table.bars)])


def parse_files(
    paths: Iterable[str | Path], options: ReadOptions, known: Known | None = None
) -> ParsedBars:
    """Parse the files that these paths, folders and globs name."""
    return _collect(read_download(find_files(paths), lambda _: options, known or Known()))


def _already_parsed(frame: pl.DataFrame, known: Known, name: str) -> ParsedFile | None:
    """Take bars as `read_bars` gave them, of which only the length must be found again."""
    if frame.schema != PARSED_SCHEMA or frame.is_empty():
        return None
    bars = frame.rename({"symbol": "instrument", "bar_end": "ts"}).with_columns(
        pl.col("contract").fill_null(""), micros=pl.col("ts").to_physical()
    )
    symbols, names = Symbols(known.instruments, {}), bars["instrument"].unique()
    is_clean = (
        all(symbols.resolve(one) == Listing(one) for one in names)
        and not any(map(is_spread_or_option, bars["contract"].unique()))
        and bars.select(
            (pl.col("micros") % MINUTE == 0).all(ignore_nulls=False)
            & pl.col("close").is_not_null().all()
            & pl.all_horizontal(pl.col(pl.Float64).is_between(0, 1e300).all())
        ).item()
    )
    if not is_clean:
        return None
    reading = Reading(name, layout="plain", zone="in the file's times", stamp="end (as parsed)")
    with naming(name):
        sizes = BarSizes(None, None, known, reading).of(bars, must_be_even=False)
    return ParsedFile(reading, lambda: [bars.with_columns(bar_seconds=sizes)[BAR_SCHEMA.names()]])


def _collect(files: Iterable[ParsedFile]) -> ParsedBars:
    """Keep the bars that can be stored. Of two that differ, the later one stands."""
    now, frames, readings = clock.now(), [pl.DataFrame(schema=BAR_SCHEMA)], []
    set_aside: Counter[str] = Counter()
    for file in files:
        check = PriceCheck(file.reading)
        for bars in file.bars():
            validated = validation.validate(bars, now, file.written)
            check.add(validated)
            set_aside.update(validated.refused["kind"].str.replace("_", " "))
            frames.append(validated.kept)
        check.finish()
        readings.append(file.reading)
        set_aside += file.reading.counts
    warnings = [f"{reading.name}: {text}" for reading in readings for text in reading.warnings]
    warnings += [note for reading in readings for note in reading.passed_over]
    given = pl.concat(frames)
    parts = sorted(given.partition_by("instrument", as_dict=True).items())
    bars = pl.concat([given.clear(), *(_in_order(own) for _, own in parts)])
    if bars.height < given.height and (twice := given.n_unique([*_KEY, "close"]) - bars.height):
        warnings.append(
            f"Bars that came with two closes: {twice:,}. The later one stands. If there are many, "
            "check --tz, --stamp and --symbol."
        )
    return ParsedBars(bars, readings, set_aside, warnings)


def _in_order(bars: pl.DataFrame) -> pl.DataFrame:
    """Sort one instrument's bars and drop the repeated ones. Most files need neither."""
    if (bars["ts"].to_physical().diff() > 0).all():
        return bars
    return bars.unique(_KEY, keep="last").sort("ts", "contract")
