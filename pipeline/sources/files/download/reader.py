"""Parse several files as one set, in which the full files show how to read the thin ones.

Each file is first tried on its own. One that fails, or has too few rows to show its bar, is tried
again with what the most similar file has shown. One that holds no intraday prices is passed over.
"""

import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path, PurePosixPath

import polars as pl

from rvcast.pipeline.common.errors import InputError
from rvcast.pipeline.common.listing import first_few
from rvcast.pipeline.common.progress import Progress, silent
from rvcast.pipeline.sources.files import limits
from rvcast.pipeline.sources.files.columns import databento
from rvcast.pipeline.sources.files.columns.header import lacks_times_of_day
from rvcast.pipeline.sources.files.download.batches import FileBatch, Member, batches
from rvcast.pipeline.sources.files.download.overlaps import kept_apart
from rvcast.pipeline.sources.files.download.parsed import ParsedFile, Spool
from rvcast.pipeline.sources.files.parser import (
    PriceFile,
    naming,
    price_files,
    price_tables,
    streams,
)
from rvcast.pipeline.sources.files.reading import Known, NoPrices, Questions, printable
from rvcast.pipeline.sources.files.tables.formats import open_tables
from rvcast.pipeline.sources.files.tables.unpack import SYMBOLOGY, holds_several
from rvcast.pipeline.workspace.settings.ingest import LONGEST_BAR, ReadOptions

Options = Callable[[Path], ReadOptions]

# Vendors put manifests, reports and licences beside the prices, under these endings.
_NOTES = (".json", ".txt")
_MOST_UNANSWERED = 100
_NAMES_SHOWN = 3
_KEY = ("instrument", "contract", "ts")


def read_download(
    paths: Sequence[Path], options: Options, known: Known, progress: Progress = silent
) -> Iterator[ParsedFile]:
    """Parse these files, in their order. `options` gives those of a path.

    A lone file is streamed, so take each file's bars once, and before the next file.
    """
    if not paths:
        return
    with naming(paths[0].name):
        several = len(paths) > 1 or holds_several(paths[0])
    if several:
        yield from _Download(paths, options, known, progress).files()
        return
    progress("Reading", 0, 0)
    for file in price_files(paths[0], options(paths[0]), known):
        yield ParsedFile(file.reading, file.bars, _saved_at(paths[0]))


def _saved_at(path: Path) -> datetime:
    return datetime.fromtimestamp(path.stat().st_mtime, UTC)


class _Download:
    def __init__(
        self, paths: Sequence[Path], options: Options, known: Known, progress: Progress
    ) -> None:
        self._paths, self._options, self._known, self._progress = paths, options, known, progress
        self._spool = Spool()
        self._parsed: list[tuple[tuple[int, int], str, ParsedFile]] = []
        self._endings: set[str] = set()  # Of the files that have given bars.
        self._doubtful: set[tuple[int, int]] = set()
        self._maybe_notes: set[tuple[int, int]] = set()
        # The first full file of each kind: its name, and what it has shown.
        self._full: dict[tuple[object, ...], tuple[str, Known]] = {}
        self._questions: list[tuple[int, Questions]] = []  # With the bytes that they rest on.
        self._passed_over: list[tuple[str, InputError]] = []

    def files(self) -> list[ParsedFile]:
        for batch in batches(self._members()):
            self._try_alone(batch)
            if len(self._questions) >= _MOST_UNANSWERED and not self._full:
                raise self._best_question(self._questions[0][1])
        # Notes come last, when it is known which endings the prices have.
        for places in (self._doubtful - self._maybe_notes, self._doubtful & self._maybe_notes):
            for batch in batches(self._members(places)):
                self._try_with_others(batch)
        self._progress("Reading", len(self._paths), len(self._paths))
        if not self._parsed:
            raise self._passed_over[0][1]
        self._parsed.sort(key=lambda parsed: parsed[0])
        _, names, files = zip(*self._parsed, strict=True)
        files[0].reading.passed_over = self._notes()
        return kept_apart(list(files), list(names))

    def _members(self, only: Collection[tuple[int, int]] | None = None) -> Iterator[Member]:
        numbers = range(len(self._paths)) if only is None else sorted({n for n, _ in only})
        for number in sorted(numbers, key=lambda number: self._paths[number].name != SYMBOLOGY):
            path = self._paths[number]
            if only is None and path.name != SYMBOLOGY:
                self._progress("Reading", number, len(self._paths) * (len(self._paths) > 1))
            options = self._options(path)
            for within, stream in enumerate(streams(path)):
                if stream.name.lower().endswith(_NOTES):
                    self._maybe_notes.add((number, within))
                if only is None or (number, within) in only:
                    yield Member((number, within), path, stream, options, _saved_at(path))

    def _try_alone(self, batch: FileBatch) -> None:
        if (stream := batch.stream).name.endswith(SYMBOLOGY):
            with naming(stream.name):
                symbols = databento.symbols_by_day(stream.whole())
            self._known = replace(self._known, symbology=symbols)
            note = NoPrices(f"{stream.name}: It is a list of symbols.")
            self._passed_over.append((stream.name, note))
            return
        try:
            tables = self._parse(batch, self._known)
        except Questions as questions:
            self._questions.append((len(next(stream.blocks(limits.MB))), questions))
            tables = []
        except InputError:
            tables = None if len(batch.members) > 1 else []
        if tables is None:
            for member in batch.members:
                self._try_alone(FileBatch.of(member))
        elif tables and all(0 < table.shown_bar <= LONGEST_BAR for table, _ in tables):
            self._keep(batch, tables)
            table, name = tables[0][0], batch.members[0].full_name
            self._full.setdefault(table.kind, (name, table.lessons()))
        else:
            self._doubtful |= {member.place for member in batch.members}

    def _try_with_others(self, batch: FileBatch) -> None:
        member = batch.members[0]
        try:
            if len(batch.members) == 1:
                self._refuse_notes_and_days(member)
            tables = self._parse(batch, self._known_for(member))
            if tables and any(table.shown_bar > LONGEST_BAR for table, _ in tables):
                raise NoPrices(f"{member.stream.name}: Its rows are over an hour apart.")
        except InputError as error:
            if isinstance(error, Questions) and not self._is_note(member):
                raise (error if self._full else self._best_question(error)) from None
            tables = None
            if len(batch.members) == 1:
                if not (isinstance(error, NoPrices) or self._is_note(member)):
                    raise
                self._passed_over.append((printable(member.stream.name), error))
                return
        if tables is None:
            for member in batch.members:
                self._try_with_others(FileBatch.of(member))
        else:
            self._keep(batch, tables)

    def _keep(self, batch: FileBatch, tables: list[tuple[PriceFile, ParsedFile]]) -> None:
        member = batch.members[0]
        self._parsed += [(member.place, member.full_name, file) for _, file in tables]
        self._endings.add(PurePosixPath(member.full_name).suffix.lower())

    def _parse(self, batch: FileBatch, known: Known) -> list[tuple[PriceFile, ParsedFile]] | None:
        """Parse a batch's tables, or return None if its files must be parsed one by one."""
        first, last, found = batch.members[0], batch.members[-1], []
        for table in price_tables(batch.stream, first.options, known):
            if first is not last and not table.is_plain_below(batch.skip):
                return None
            file = ParsedFile(table.reading, self._spool.keep(table.bars()), last.written)
            if first is not last:
                if not _is_like_its_parts(file, batch):
                    return None
                file.reading.names = [printable(m.stream.name) for m in batch.members]
                file.reading.name += f" to {file.reading.names[-1]}"
            found.append((table, file))
        return found

    def _known_for(self, member: Member) -> Known:
        """Add what was shown by the full file whose name has most words in common with this."""
        words = set(re.findall(r"[^\W_]+", member.full_name))
        shown = max(
            self._full.values(),
            key=lambda full: len(words & set(re.findall(r"[^\W_]+", full[0]))),
            default=("", self._known),
        )
        return replace(shown[1], symbology=self._known.symbology)

    def _is_note(self, member: Member) -> bool:
        """Tell whether a file has an ending that notes have, and that the prices here have not."""
        ending = PurePosixPath(member.stream.name).suffix.lower()
        return ending in _NOTES and bool(self._endings) and ending not in self._endings

    def _refuse_notes_and_days(self, member: Member) -> None:
        with naming(member.stream.name):
            if member.stream.name.lower().endswith(".json") and self._is_note(member):
                raise NoPrices("It holds no table of intraday prices.")
            heads = [table.head for table in open_tables(member.stream, member.options)]
            if "time" not in member.options.columns and all(map(lacks_times_of_day, heads)):
                raise NoPrices("It has dates, but no times of day. Export intraday bars.")

    def _best_question(self, otherwise: Questions) -> Questions:
        """Choose the questions about the largest file, whose bars suggest the answers best."""
        return max(self._questions, key=lambda asked: asked[0], default=(0, otherwise))[1]

    def _notes(self) -> list[str]:
        by_reason: dict[str, list[str]] = {}
        for name, error in self._passed_over:
            reason = re.split(r"(?<=\.) |;|, and", str(error).removeprefix(f"{name}: "))[0]
            by_reason.setdefault(reason.rstrip("."), []).append(name)
        return [
            f"Passed over {first_few(names, _NAMES_SHOWN, ' and {:,} more')}: {reason}."
            for reason, names in by_reason.items()
        ]


def _is_like_its_parts(file: ParsedFile, batch: FileBatch) -> bool:
    """Tell whether joined files gave just what they would have given one by one.

    They did not if a row must be named by its own file and line, if one file was saved while its
    bar was forming, or if two give one bar different closes, as two expiries do.
    """
    if file.reading.set_aside or "ticks" in file.reading.bar:
        return False
    bars = pl.concat(file.bars())
    end = bars.select(pl.col("ts").max()).item()
    if any(member.written < end for member in batch.members[:-1]):
        return False
    distinct = bars.n_unique(_KEY)
    return distinct == bars.height or distinct == bars.n_unique([*_KEY, "close"])
