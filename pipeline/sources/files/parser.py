"""Parse a price file into a stream of bars, with an account of how it was understood."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property
from itertools import chain
from pathlib import Path, PurePosixPath

import polars as pl

from rvcast.pipeline.common.errors import InputError
from rvcast.pipeline.sources.files.columns.daily_files import dated_by_name
from rvcast.pipeline.sources.files.columns.databento import with_symbols
from rvcast.pipeline.sources.files.columns.header import ColumnPlan, UnreadTimes, make_plan
from rvcast.pipeline.sources.files.columns.series import UnknownColumns
from rvcast.pipeline.sources.files.columns.shapes import has_date
from rvcast.pipeline.sources.files.columns.words import PRICES, STAMP_WORDS, key, zone_in
from rvcast.pipeline.sources.files.instruments.naming import Naming
from rvcast.pipeline.sources.files.reading import (
    Known,
    NoPrices,
    Questions,
    Reading,
    printable,
    quoted,
)
from rvcast.pipeline.sources.files.tables.cells import CellTable
from rvcast.pipeline.sources.files.tables.dbn import dbn_as_csv
from rvcast.pipeline.sources.files.tables.formats import open_tables, typed_table
from rvcast.pipeline.sources.files.tables.unpack import InputStream, unpack
from rvcast.pipeline.sources.files.timing.doubts import NO_STAMP, TimeDoubts
from rvcast.pipeline.sources.files.timing.night_dates import NightDates
from rvcast.pipeline.sources.files.timing.spacing import MINUTE, BarSizes, are_ticks, on_the_grid
from rvcast.pipeline.sources.files.timing.ticks import minute_bars
from rvcast.pipeline.sources.files.timing.zones import Zones
from rvcast.pipeline.sources.files.values.rows import Rows
from rvcast.pipeline.sources.files.values.times import SECOND
from rvcast.pipeline.workspace.settings.ingest import TICKS, Clock, ReadOptions, Stamp, bar_seconds

BAR_SCHEMA = pl.Schema(
    {
        "instrument": pl.String(),
        "ts": pl.Datetime("us", "UTC"),
        "contract": pl.String(),
        **dict.fromkeys((*PRICES, "volume"), pl.Float64()),
        "bar_seconds": pl.Int32(),
    }
)
_CLOCK_CHANGE = "time skipped or repeated by a clock change"
_UNCHANGING_CLOCK = (
    "It has rows in an hour that its zone skips, or lacks one that its zone repeats, so its clock "
    "may be one that never changes. Check --tz, and try --tz UTC."
)


def price_files(path: Path, options: ReadOptions, known: Known) -> Iterator["PriceFile"]:
    """Open the tables of prices in a file: one, or an archive's members, or a workbook's sheets.

    Parse each one's bars before taking the next. Every fault is an InputError that names the file.
    """
    for stream in streams(path):
        yield from price_tables(stream, options, known)


def streams(path: Path) -> Iterator[InputStream]:
    with naming(path.name):
        yield from map(dbn_as_csv, unpack(path))


def price_tables(stream: InputStream, options: ReadOptions, known: Known) -> Iterator["PriceFile"]:
    with naming(stream.name):
        planned = _plan_tables(open_tables(stream, options), stream.name, options, known)
        if len(planned) > 1 and options.symbol:
            sheets = ", ".join(quoted(table.sheet) for table, _ in planned)
            raise InputError(f"Several sheets hold prices: {sheets}. Pick one with --sheet.")
    for table, plan in planned:
        name = stream.name if len(planned) == 1 else f"{stream.name}/{table.sheet}"
        yield PriceFile(name, table, plan, options, known)


def price_frame(frame: pl.DataFrame, name: str, options: ReadOptions, known: Known) -> "PriceFile":
    """Treat a frame in memory as a file of this name, with the same rules and messages."""
    with naming(name):
        table = typed_table(frame.lazy(), "Arrow")
        [(table, plan)] = _plan_tables([table], name, options, known)
        return PriceFile(name, table, plan, options, known)


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Put a file's name before the message of a fault, unless it has one already."""
    try:
        yield
    except InputError as error:
        if not hasattr(error, "source"):
            vars(error)["source"], error.args = name, (f"{printable(name)}: {error}",)
        raise


def _plan_tables(
    tables: list[CellTable], name: str, given: ReadOptions, known: Known
) -> list[tuple[CellTable, ColumnPlan]]:
    planned, refusals = [], []
    for opened in tables:
        table, options = dated_by_name(opened, name, given)
        try:
            planned.append((table, make_plan(table.head, options, known.instruments, known.plan)))
        except (NoPrices, UnreadTimes) as refusal:
            refusals.append(refusal)
        except UnknownColumns as unknown:
            trial = options.model_copy(update={"columns": unknown.likely})
            more = _further_questions(name, table, trial, known) if unknown.likely else []
            raise Questions([str(unknown), *more]) from None
    if not planned:
        raise refusals[0]
    return planned


def _further_questions(
    name: str, table: CellTable, options: ReadOptions, known: Known
) -> list[str]:
    """Find what else the user would be asked, once they had given these options."""
    try:
        plan = make_plan(table.head, options, known.instruments)
        next(PriceFile(name, table, plan, options, known).instants(), None)
    except InputError as error:
        return error.questions if isinstance(error, Questions) else []
    return []


class PriceFile:
    """One table of prices. `bars()` streams it, once, and fills in `reading` on the way."""

    def __init__(
        self, name: str, table: CellTable, plan: ColumnPlan, options: ReadOptions, known: Known
    ) -> None:
        self._table, self._plan, self._options, self._known = table, plan, options, known
        self._roles = plan.series[0].columns
        self._time_header = plan.header[self._roles.get("time", self._roles.get("date", 0))]
        self.reading = Reading(printable(name), layout=plan.layout.name)
        given = bar_seconds(options.bar) if options.bar and options.bar != TICKS else None
        self._given_bar, self._sizes = given, BarSizes(given, plan.bar, known, self.reading)
        if table.sheet:
            self.reading.note(f"The prices are on the sheet {quoted(table.sheet)}.")
        self._implied = (plan.layout.zone, "the layout") if plan.layout.zone else None
        first_row = table.head[min(plan.skip, len(table.head) - 1)]
        self._wall_epochs = plan.layout.wall_epochs and not any(map(has_date, first_row))
        if self._wall_epochs and not options.tz:
            self._implied = ("UTC", "the epochs")
        with suppress(ValueError):  # An abbreviation leaves the zone to be asked for.
            if zone := zone_in(self._time_header):
                Clock.parse(zone)
                self._implied = (zone, "the header")
        if plan.layout.caution and not options.tz:
            self.reading.warn(plan.layout.caution)

    def bars(self) -> Iterator[pl.DataFrame]:
        """Stream frames of `BAR_SCHEMA` in the file's order, `ts` being the end of the bar."""
        with naming(self.reading.name):
            chunks = self.instants()
            first = next(chunks, None)
            if first is None:
                left_out = "".join(
                    f" {n:,} set aside: {why}." for why, n in self.reading.counts.items()
                )
                raise NoPrices(f"None of its rows gives a bar.{left_out} Check what it holds.")
            ticks, chunks = self._are_ticks(first), chain([first], chunks)
            for bars in self._from_ticks(chunks) if ticks else self._from_bars(chunks):
                ts = pl.col("micros").cast(BAR_SCHEMA["ts"])
                yield bars.with_columns(ts=ts).select(BAR_SCHEMA.names())

    @property
    def shown_bar(self) -> int:
        """The seconds of its bars, once they are parsed, or 0 if it has too few to be sure."""
        return 60 if TICKS in self.reading.bar else self._sizes.shown

    @property
    def kind(self) -> tuple[object, ...]:
        """What it has in common with the files that are read just as it is."""
        return self._plan.layout.name, *self._plan.header, self.shown_bar, self._rows.date_order

    def lessons(self) -> Known:
        """Add to what was known what this file, once parsed, shows of others like it."""
        layout = replace(self._plan.layout, date_order=self._rows.date_order)
        return replace(self._known, plan=replace(self._plan, layout=layout), bar=self.shown_bar)

    def is_plain_below(self, lines: int) -> bool:
        """Tell whether its rows start below so many lines, and take no date from its name."""
        return self._plan.skip == lines and not self._table.dated_by_name

    @cached_property
    def _rows(self) -> Rows:
        return Rows(self._table, self._plan, self._options, self.reading)

    def instants(self) -> Iterator[pl.DataFrame]:
        """Stream chunks, none empty, that have an instrument, a contract and `micros` in UTC."""
        rows, zones = self._rows, Zones(self._options.tz, self._implied, self.reading)
        names = [PurePosixPath(self.reading.name).name, self._table.sheet or "", self.reading.name]
        owners = Naming(self._table, self._plan, self._options, self._known, rows, self.reading)
        unit, nights = None, None
        for chunk in rows:
            if chunk.is_empty():
                continue
            if owners.symbology is not None:
                chunk = with_symbols(chunk, owners.symbology)
            if self._wall_epochs:
                chunk = chunk.with_columns(zone=pl.lit(None, pl.String))
            if unit is None and (nights := NightDates.of(chunk)):
                self.reading.note("Nights are dated by their trading day, and were moved back.")
            if nights:
                chunk = nights.redate(chunk)
            if unit is None:
                unit = self._price_unit(chunk)
                self._examine(chunk, owners, names)
            chunk = zones.to_utc(owners.apply(chunk))
            if chunk["micros"].has_nulls():
                lost = chunk.filter(pl.col("micros").is_null())
                rows.set_aside(lost, _CLOCK_CHANGE, pl.col("close"))
                chunk = chunk.drop_nulls("micros")
                if self.reading.counts[_CLOCK_CHANGE] > 2:
                    self.reading.warn(_UNCHANGING_CLOCK)
            if unit != 1:
                chunk = chunk.with_columns((pl.col(PRICES) * unit).round(9))
            if chunk.height:
                # Interactive Brokers writes -1 where there is no volume.
                yield chunk.with_columns(pl.when(pl.col("volume") >= 0).then("volume"))

    def _examine(self, chunk: pl.DataFrame, owners: Naming, names: list[str]) -> None:
        """Ask for every option that is missing, or else hold the zone and stamp to the bars."""
        about_symbol, found = owners.settle(names), self._stamp(chunk)
        ticks = self._are_ticks(chunk.with_columns(instrument=pl.col("symbol").fill_null("")))
        doubts = TimeDoubts(
            chunk,
            zone=self._options.tz or (self._implied[0] if self._implied else None),
            stamp=found[0] if found else None,
            book=None if about_symbol else owners.book(chunk),
            ticks=ticks,
            dates_known=not self._rows.questions,
        )
        questions = [
            *self._rows.questions,
            self._rows.fractions.check_decimals(chunk),
            doubts.ask_zone(),
            about_symbol,
            doubts.ask_stamp(),
        ]
        if any(questions):
            raise Questions(list(filter(None, questions)))
        for warning in filter(None, (self._doubt_of_zone(doubts), doubts.against_stamp())):
            self.reading.warn(warning)

    def _doubt_of_zone(self, doubts: TimeDoubts) -> str | None:
        """Word a warning about the zone. Refuse one that was assumed, if the bars object to it."""
        options, zone, objection = self._options, doubts.zone, doubts.against_zone()
        but = f" But {objection}." if objection else ""
        if options.tz or not doubts.on_a_wall:
            assumed = None
        elif self._wall_epochs:
            assumed = "MetaTrader's epochs count its server's wall clock, which was taken for UTC."
        elif options.layout or any(self._plan.header):
            assumed = None
        else:
            assumed = f"It has the shape of a {self.reading.layout} file, so {zone} was assumed."
            if objection:
                raise InputError(f"{assumed}{but} Give --tz, and check --stamp.")
        if assumed:
            return f"{assumed}{but} If that is wrong, undo the import and give --tz."
        return objection and f"It was read in {zone}, but {objection}. Check --tz."

    def _price_unit(self, chunk: pl.DataFrame) -> float:
        unit, close = self._plan.layout.price_unit, pl.col("close")
        scaled = (close == close.round()).all() & (close.abs().max() >= 1e6)
        if unit is None or not chunk.select(scaled).item():
            return 1
        self.reading.note(f"Prices were read in units of {unit:g}.")
        return unit

    def _are_ticks(self, chunk: pl.DataFrame) -> bool:
        if self._options.bar:
            return self._options.bar == TICKS
        if self._plan.layout.ticks or self._plan.bar:
            return self._plan.layout.ticks
        return "open" not in self._roles and are_ticks(chunk, bool(self._stated_stamp))

    @property
    def _stated_stamp(self) -> Stamp | None:
        return self._options.stamp or STAMP_WORDS.get(key(self._time_header))

    def _on_last_second(self, chunk: pl.DataFrame) -> bool:
        """Tell whether times mark each bar's last second, and are not starts that came early."""
        within = pl.col("micros") % MINUTE
        last = within >= 59 * SECOND
        if self._stated_stamp == "start":
            last = (within == 59 * SECOND) | (within >= MINUTE - SECOND // 1000)
        return bool(chunk.select(last.mean() > 0.9).item())

    def _stamp(self, chunk: pl.DataFrame) -> tuple[Stamp, str] | None:
        """Tell which end of its bar a time marks, and how that is known."""
        if self._options.stamp:
            return self._options.stamp, "as given"
        if self._on_last_second(chunk):
            return "end", "times are the bar's last second"
        if stamp := STAMP_WORDS.get(key(self._time_header)):
            return stamp, "from the header"
        stamp = self._plan.layout.stamp
        return (stamp, "from the layout") if stamp else None

    def _from_bars(self, chunks: Iterator[pl.DataFrame]) -> Iterator[pl.DataFrame]:
        given, sizes = self._given_bar, self._sizes
        micros, stamp, last_second = pl.col("micros"), None, False
        for chunk in chunks:
            if stamp is None:
                stamp, last_second = self._stamp_of_file(chunk), self._on_last_second(chunk)
            if last_second:
                chunk = chunk.with_columns(
                    (micros + (MINUTE - 1 if stamp == "end" else 0)) // MINUTE * MINUTE
                )
            chunk = on_the_grid(chunk, given, self._known.usual_bar)
            chunk = chunk.with_columns(bar_seconds=sizes.of(chunk, must_be_even=stamp == "start"))
            if stamp == "start":
                chunk = chunk.with_columns(micros + pl.col("bar_seconds").cast(pl.Int64) * SECOND)
            yield chunk

    def _stamp_of_file(self, chunk: pl.DataFrame) -> Stamp:
        if (found := self._stamp(chunk)) is None:
            raise InputError(NO_STAMP)
        stamp, source = found
        self.reading.stamp = f"{stamp} ({source})"
        named = STAMP_WORDS.get(key(self._time_header))
        witness, usual = ("header", named) if named else ("layout", self._plan.layout.stamp)
        if self._options.stamp and usual not in (None, stamp):
            self.reading.warn(
                f"Read as {stamp} stamps as given, though the {witness} says {usual}."
            )
        return stamp

    def _from_ticks(self, chunks: Iterator[pl.DataFrame]) -> Iterator[pl.DataFrame]:
        self.reading.stamp, self.reading.bar = "the moment of each tick", "1m (from ticks)"
        yield minute_bars(chunks, self._rows, self._known)
