"""One import under way: validate its bars, log each decision, and say what happened."""

from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from datetime import datetime

import polars as pl

from rvcast.pipeline.market.cleaning import validation
from rvcast.pipeline.market.survey import busy_hours
from rvcast.pipeline.sources.files import NOT_OUTRIGHT, OFF_THE_BOOK, ParsedFile, Reading, quoted
from rvcast.pipeline.sources.files.instruments.symbols import codes_of
from rvcast.pipeline.sources.files.price_check import PriceCheck, bar_in_words
from rvcast.pipeline.store.prices import imports
from rvcast.pipeline.store.prices.bars import days_until, newest_of_others, rivals
from rvcast.pipeline.store.prices.imports import ISSUE_SCHEMA
from rvcast.pipeline.store.prices.intake import Intake, Span, Tally
from rvcast.pipeline.store.writing.writer import Store
from rvcast.pipeline.workspace.settings import Settings
from rvcast.pipeline.workspace.settings.ingest import bar_name

MOST_FINDINGS = 10_000
_BARS_TO_JUDGE_HOURS = 40
_DAYS_TO_JUDGE_HOURS = 21
_WIDEST_CURVE = 2  # Two expiries of one instrument differ in price by less than this factor.


@dataclass(frozen=True)
class IngestReport:
    """What an ingest did. `import_id` is None if it wrote nothing."""

    import_id: int | None
    files: list[Reading]
    instruments: dict[str, Tally]
    reasons: Counter[str]  # Rows set aside, by reason.
    warnings: list[str]

    @property
    def new(self) -> int:
        return sum(tally.new for tally in self.instruments.values())

    @property
    def revised(self) -> int:
        return sum(tally.revised for tally in self.instruments.values())

    @property
    def unchanged(self) -> int:
        return sum(tally.unchanged for tally in self.instruments.values())

    @property
    def set_aside(self) -> int:
        return self.reasons.total()

    @property
    def changed(self) -> dict[str, Span]:
        return {name: tally.changed for name, tally in self.instruments.items() if tally.changed}


class ImportBatch:
    """Collects one import. Call `add` or `add_file` in order, then `finish`."""

    def __init__(self, store: Store, settings: Settings, now: datetime) -> None:
        self._store, self._books, self._now = store, settings.books, now
        self._id = imports.next_import_id(store)
        self._intake = Intake(store, self._id)
        self._files: list[Reading] = []
        self._reasons: Counter[str] = Counter()
        self._findings = pl.DataFrame(schema=ISSUE_SCHEMA)
        self._unlisted = 0
        self._sizes: set[tuple[str, int]] = set()

    def add(self, bars: pl.DataFrame, written: datetime | None = None) -> validation.Validated:
        """Take in those of the bars that can be stored."""
        validated = validation.validate(bars, self._now, written)
        bars, refused = validated.kept, validated.refused
        if refused.height:
            self._reasons.update(refused["kind"].str.replace("_", " "))
            # A feed sends an unfinished bar with every call: that is no fault to log.
            faulty = refused.filter(pl.col("kind") != validation.UNFINISHED)
            self._log(faulty.with_columns(action=pl.lit("set aside"), detail=bar_in_words()))
        if validated.doubtful.height:
            kind, action = pl.lit(validation.DOUBTFUL_OPEN), pl.lit("kept without its open")
            self._log(
                validated.doubtful.with_columns(kind=kind, action=action, detail=bar_in_words())
            )
        if bars["bar_seconds"].min() == bars["bar_seconds"].max():
            self._sizes |= {(name, bars["bar_seconds"][0]) for name in bars["instrument"].unique()}
        else:
            self._sizes |= set(bars.select("instrument", "bar_seconds").unique().rows())
        self._intake.add(bars)
        return validated

    def add_file(self, file: ParsedFile) -> None:
        reading, check = file.reading, PriceCheck(file.reading)
        for bars in _ahead(iter(file.bars())):
            check.add(self.add(bars, file.written))
        check.finish()
        self._files.append(reading)
        self._reasons += reading.counts
        unread = [f"line {row.line}: {row.reason}: {row.text}" for row in reading.set_aside]
        total = reading.counts.total() - reading.counts[NOT_OUTRIGHT] - reading.counts[OFF_THE_BOOK]
        self._log(_findings("unread_row", [f"{reading.name}, {text}" for text in unread]), total)
        self._log(
            _findings("spread_or_option", [quoted(name) for name in sorted(reading.left_out)])
        )

    def finish(self, sources: list[str]) -> IngestReport:
        """Settle duplicates, and log the import if it brought anything new."""
        conflicts = self._intake.finish(MOST_FINDINGS)
        total = conflicts["total"][0] if conflicts.height else 0
        if total:
            self._log(conflicts.with_columns(**_conflict_finding()), total)
        if self._unlisted:
            detail = f"{self._unlisted:,} more findings in {sources[0]} are not listed"
            self._findings = pl.concat(
                [self._findings, _findings("more", [detail], action="counted")]
            )
        tallies = dict(sorted(self._intake.tallies.items()))
        findings = imports.unlogged(self._store, self._findings)
        writes = findings.height or any(tally.changed for tally in tallies.values())
        warnings = [
            *self._warnings(tallies, total),
            *(self._misfits(tallies) if self._files else ()),  # A feed has no zone to mistake.
            *self._rivals(tallies),
        ]
        report = IngestReport(
            self._id if writes else None, self._files, tallies, self._reasons, warnings
        )
        if writes:
            imports.log_import(self._store, self._log_row(report, sources), findings)
        return report

    def _log(self, findings: pl.DataFrame, total: int | None = None) -> None:
        if findings.is_empty():
            return
        listed = findings.head(MOST_FINDINGS - self._findings.height).select(ISSUE_SCHEMA.names())
        self._findings = pl.concat([self._findings, listed.cast(ISSUE_SCHEMA)])
        self._unlisted += (total or findings.height) - listed.height

    def _log_row(self, report: IngestReport, sources: list[str]) -> dict[str, object]:
        spans = [tally.span for tally in report.instruments.values()]
        read_as = (f"{f.layout}; zone {f.zone}; stamp {f.stamp}; bar {f.bar}" for f in report.files)
        return {
            "import_id": self._id,
            "imported_at": self._now,
            "sources": sources,
            "read_as": " | ".join(dict.fromkeys(read_as)) or None,
            "instruments": list(report.instruments),
            "first_ts": min((first for first, _ in spans), default=None),
            "last_ts": max((last for _, last in spans), default=None),
            **{
                name: getattr(report, name) for name in ("new", "revised", "unchanged", "set_aside")
            },
        }

    def _warnings(self, tallies: dict[str, Tally], conflicts: int) -> Iterator[str]:
        for file in self._files:
            yield from (f"{file.name}: {warning}" for warning in file.warnings)
        booked = {name for book in self._books.values() for name in book.instruments}
        if strays := [name for name in tallies if name not in booked]:
            yield (
                f"No book has {quoted(', '.join(strays), most=200)}: stored, but not forecast. Add "
                "to a book's instruments, or rename with --alias SYMBOL=INSTRUMENT."
            )
        for title, book in self._books.items():
            for name, seconds in sorted(self._sizes):
                if name in book.instruments and 60 * book.bar_minutes % seconds:
                    yield (
                        f"{bar_name(seconds)} bars of {quoted(name)} do not fit the {book.bar} "
                        f"steps of the book {title}. Ingest finer bars, or change the book's bar."
                    )
        if conflicts:
            yield (
                f"Bars that came with two closes: {conflicts:,}. The later delivery stands, and "
                "data_issues lists both. If there are many, check --tz, --stamp and --symbol."
            )
        if future := self._reasons[validation.FUTURE.replace("_", " ")]:
            yield f"Bars that lie in the future: {future:,}. Check --tz and --date-order."

    def _misfits(self, tallies: dict[str, Tally]) -> Iterator[str]:
        books = {name: book for book in self._books.values() for name in book.instruments}
        ends = {
            name: tally.changed[1]
            for name, tally in tallies.items()
            if name in books and tally.changed and tally.new + tally.revised >= _BARS_TO_JUDGE_HOURS
        }
        others = newest_of_others(self._store, self._id) if ends else {}
        others = {name: end for name, end in others.items() if name in ends}
        # With no history, bars fit a book that never closes in any zone.
        ends = {n: end for n, end in ends.items() if n in others or busy_hours.closes(books[n])}
        new = days_until(self._store, ends, _DAYS_TO_JUDGE_HOURS, self._id, of_it=True)
        old = days_until(self._store, others, _DAYS_TO_JUDGE_HOURS, self._id, of_it=False)
        for name in sorted(new):
            if misfit := busy_hours.misfit(new[name], old.get(name), books[name]):
                yield f"The new bars of {quoted(name)} {misfit}"

    def _rivals(self, tallies: dict[str, Tally]) -> Iterator[str]:
        """Warn of new bars that are no revision, and yet may be followed in place of others."""
        spans = [t.changed for t in tallies.values() if t.changed and t.new >= _BARS_TO_JUDGE_HOURS]
        if not spans:
            return
        between, said = (min(first for first, _ in spans), max(last for _, last in spans)), set()
        for name, new, other, is_earlier, ratio in rivals(self._store, self._id, *between):
            alike = 1 / _WIDEST_CURVE < ratio < _WIDEST_CURVE
            if name not in said and not (alike and (not is_earlier or _same_root(new, other))):
                said.add(name)
                yield (
                    f"The new bars of {quoted(name)} ({_named(new)}) have the times of others "
                    f"({_named(other)}), at {ratio:.3g} times their price. Only one is followed, "
                    "so they may replace its history though none counts as revised. If they are "
                    "another instrument's, undo this import, and check --alias and --symbol."
                )


def _same_root(*contracts: str) -> bool:
    """Tell whether two contracts share a root, or both have names that show none, as dates do."""
    first, second = (
        {code.root for code in codes_of(name)} or {"?" * bool(name)} for name in contracts
    )
    return bool(first & second)


def _named(contract: str) -> str:
    return f"contract {quoted(contract)}" if contract else "no contract"


def _ahead(frames: Iterator[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """Parse the next frame while this one is being stored."""
    with ThreadPoolExecutor(max_workers=1) as reader:
        coming = reader.submit(next, frames, None)
        while (frame := coming.result()) is not None:
            coming = reader.submit(next, frames, None)
            yield frame


def _findings(kind: str, details: list[str], action: str = "set aside") -> pl.DataFrame:
    """Make findings that belong to no instrument or time."""
    rows = [(None, None, kind, action, detail) for detail in details]
    return pl.DataFrame(rows, ISSUE_SCHEMA, orient="row")


def _conflict_finding() -> dict[str, pl.Expr]:
    detail = pl.format("{} close {}, then {}", "contract", "before", "close")
    return {
        "kind": pl.when("repeated").then(pl.lit("duplicate")).otherwise(pl.lit("revision")),
        "action": pl.lit("the later one kept"),
        "detail": detail.str.strip_chars(),
    }
