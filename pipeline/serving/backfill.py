"""Fill in from Interactive Brokers the history that live requests leave out, newest first."""

import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from datetime import datetime, timedelta

from filelock import FileLock

from rvcast.pipeline.market import clock
from rvcast.pipeline.sources.feeds import FeedError, Request
from rvcast.pipeline.sources.feeds.ib import IbFeed, IbHistory
from rvcast.pipeline.steps.ingest.load import IngestReport, ingest_bars
from rvcast.pipeline.store.operations import newest_bars
from rvcast.pipeline.store.reader import reading
from rvcast.pipeline.workspace.folder import Workspace
from rvcast.pipeline.workspace.state import cannot_write, read_note, write_note

Gap = tuple[datetime, datetime]

# A piece holds two or three thousand bars. The keys are the bars' minutes.
PIECE = {1: timedelta(days=2), 5: timedelta(days=7)}
# IB paces requests that follow one another closely, and the store has other writers.
PAUSE_SECONDS = 0.5


class Backlog:
    """The stretches of time that are still to be fetched, by instrument. It survives a restart."""

    def __init__(self, workspace: Workspace) -> None:
        self._note, self._settings = workspace.state / "backfill.json", workspace.settings.feeds.ib

    def gaps(self) -> dict[str, list[Gap]]:
        """Return each instrument's gaps, oldest first, as far as the settings still want them."""
        if self._settings is None:
            return {}
        earliest = clock.now() - timedelta(days=self._settings.backfill_days)
        found: dict[str, list[Gap]] = {}
        for name, start, end in self._rows():
            if name in self._settings.instruments and end > earliest:
                found.setdefault(name, []).append((max(start, earliest), end))
        return found

    def add(self, instrument: str, start: datetime, end: datetime) -> None:
        with self._editing(instrument) as gaps:
            touching = [(a, b) for a, b in gaps if a <= end and start <= b]
            starts, ends = zip((start, end), *touching, strict=True)
            gaps[:] = [*(gap for gap in gaps if gap not in touching), (min(starts), max(ends))]

    def remove(self, instrument: str, start: datetime, end: datetime) -> None:
        with self._editing(instrument) as gaps:
            parts = [part for a, b in gaps for part in ((a, min(b, start)), (max(a, end), b))]
            gaps[:] = [(a, b) for a, b in parts if a < b]

    def _rows(self) -> list[tuple[str, datetime, datetime]]:
        try:
            rows = read_note(self._note) or []
            return sorted((str(name), clock.instant(a), clock.instant(b)) for name, a, b in rows)
        except (TypeError, ValueError):  # A damaged note is as good as none.
            return []

    @contextmanager
    def _editing(self, instrument: str) -> Iterator[list[Gap]]:
        try:
            with FileLock(self._note.with_suffix(".lock")):
                gaps = self.gaps()
                yield gaps.setdefault(instrument, [])
                rows = [(name, *map(clock.micros, gap)) for name in gaps for gap in gaps[name]]
                write_note(self._note, rows)
        except OSError as error:
            raise cannot_write(self._note.parent, error) from None


def books_lacking_history(workspace: Workspace) -> list[str]:
    """List the books that have an instrument with history still to be fetched."""
    lacking = Backlog(workspace).gaps().keys()
    return [name for name, book in workspace.settings.books.items() if lacking & book.instruments]


def bar_minutes(workspace: Workspace, instrument: str) -> int:
    """Choose the bars to ask for: five minutes if they fit every book's grid, and else one."""
    books = [book for book in workspace.settings.books.values() if instrument in book.instruments]
    fives = all(m % 5 == 0 for book in books for m in (book.bar_minutes, *sum(book.spans, ())))
    return 5 if fives else 1


def backfill(
    workspace: Workspace, feed: IbFeed, instruments: Collection[str]
) -> tuple[list[IngestReport], dict[str, FeedError]]:
    """Fetch and store these instruments' gaps piece by piece. Return the imports and the errors.

    The next piece is always the newest that any of them lacks, since a fit needs that most.
    """
    backlog, reports = Backlog(workspace), []
    histories: dict[str, IbHistory] = {}
    errors: dict[str, FeedError] = {}

    def newest_gaps() -> dict[str, Gap]:
        wanted = set(instruments) - errors.keys()
        return {name: gaps[-1] for name, gaps in backlog.gaps().items() if name in wanted}

    while newest_gaps():
        time.sleep(PAUSE_SECONDS if histories else 0)
        # One backfill is at IB at a time, and another may have fetched the piece meanwhile.
        with FileLock(workspace.state / "backfill-turn.lock"):
            if not (gaps := newest_gaps()):
                break
            name = max(gaps, key=lambda name: gaps[name][1])
            minutes, (first, end) = bar_minutes(workspace, name), gaps[name]
            start = max(first, end - PIECE[minutes])
            try:
                if name not in histories:
                    histories[name] = IbHistory(feed, name)
                bars = histories[name].piece(Request(name, minutes, start, clock.now()), end)
            except FeedError as error:
                errors[name] = _unfinished(name, end, error)
                if error.retry_after:  # IB has asked for a rest.
                    errors |= {other: _unfinished(other, gaps[other][1], error) for other in gaps}
                continue
            if bars.height:
                reports.append(ingest_bars(workspace, bars, "ib"))
            backlog.remove(name, start, end)
    return reports, _without_bars(workspace, feed, histories) | errors


def _unfinished(instrument: str, end: datetime, error: FeedError) -> FeedError:
    advice = " Or lower backfill_days, to do without it." if error.retry_after is None else ""
    message = f"The history of {instrument} before {end:%F} is still missing. {error}{advice}"
    return FeedError(message, error.retry_after)


def _without_bars(
    workspace: Workspace, feed: IbFeed, instruments: Collection[str]
) -> dict[str, FeedError]:
    """Find the instruments for which a whole backfill has brought nothing."""
    if not instruments:
        return {}
    with reading(workspace.root) as reader:
        stored = newest_bars(reader, clock.now() - feed.reach)
    cure = "Check [feeds.ib], and the account's market data subscriptions."
    return {
        name: FeedError(f"IB has no trades of {name} in the last {feed.reach.days} days. {cure}")
        for name in instruments
        if name not in stored
    }
