"""Take bars into the store: all of a call's bars, or none.

A small import is an ordinary write. A large one is a long write, so that it delays no checkpoint.
"""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory

import polars as pl

from rvcast.pipeline.common.progress import Progress, silent
from rvcast.pipeline.market import clock
from rvcast.pipeline.sources.files import BAR_SCHEMA, Known, ParsedFile, printable, read_download
from rvcast.pipeline.sources.files.reading import UsualBar
from rvcast.pipeline.steps.ingest.batch import ImportBatch, IngestReport
from rvcast.pipeline.store.integrity.copies import renew_backup
from rvcast.pipeline.store.prices.bars import latest_bar_seconds
from rvcast.pipeline.store.prices.derive import touched_by
from rvcast.pipeline.store.prices.rebuild import rebuild
from rvcast.pipeline.store.writing.transaction import long_transaction, rolled_back, transaction
from rvcast.pipeline.store.writing.writer import Store
from rvcast.pipeline.workspace.folder import Workspace
from rvcast.pipeline.workspace.settings.ingest import ReadOptions

__all__ = ["IngestReport", "ingest_bars", "ingest_files"]

# An import is large if it passes one of these, each of which is about a third of a second's work:
# the bytes of its files, its bars, or the days of grid to rebuild, summed over books.
_LARGE_BYTES, _LARGE_BARS, _LARGE_DAYS = 1 << 20, 100_000, 500
# A book's last few days do not count, since many books' live bars must take the quick way.
_LIVE_DAYS = 7
# A workspace that is not served is never settled, so its backup follows its imports.
_BARS_WORTH_A_BACKUP = 5000


class _ProvedLarge(Exception):
    """An import that looked small has turned out not to be, and starts again as a long write."""


def ingest_files(
    workspace: Workspace,
    paths: Sequence[Path],
    options: ReadOptions | None = None,
    *,
    dry_run: bool = False,
    progress: Progress = silent,
    now: datetime | None = None,
    urgent: bool = False,
    as_set: bool = False,
    parsed: Sequence[ParsedFile] = (),
) -> IngestReport:
    """Store the bars of these files as one import. `options` override the workspace's own.

    A bar that ends after `now` is unfinished, and is not stored. An `urgent` import, which a
    checkpoint is waiting for, goes ahead of other writes unless it is large. `as_set` says that the
    files are one download. If they have been `parsed` already, they are not opened again.
    """
    now = now or clock.now()
    books = workspace.settings.books.values()
    instruments = tuple(name for book in books for name in book.instruments)

    def options_of(path: Path) -> ReadOptions:
        configured = workspace.settings.ingest.for_file(path.absolute())
        return configured.overridden_by(options or ReadOptions())

    def deliver(store: Store) -> IngestReport:
        known = Known(instruments, _usual_bars(store, workspace, now), tuple(books))
        batch = ImportBatch(store, workspace.settings, now)
        sets = [paths] if as_set else [[path] for path in paths]
        read = (file for some in sets for file in read_download(some, options_of, known, progress))
        for file in parsed or read:
            batch.add_file(file)
        return batch.finish([printable(path.name) for path in paths])

    large = sum(path.stat().st_size for path in paths if path.is_file()) > _LARGE_BYTES
    if dry_run:
        return _dry_run(workspace, deliver, large)
    return _import(workspace, deliver, large, urgent, progress, now)


def ingest_bars(
    workspace: Workspace,
    bars: pl.DataFrame,
    source: str,
    now: datetime | None = None,
    *,
    urgent: bool = False,
) -> IngestReport:
    """Store a feed's bars, which have the columns of `BAR_SCHEMA`, as one import."""
    now = now or clock.now()
    bars = bars.select(BAR_SCHEMA.names()).cast(BAR_SCHEMA).fill_nan(None)

    def deliver(store: Store) -> IngestReport:
        batch = ImportBatch(store, workspace.settings, now)
        batch.add(bars)
        return batch.finish([source])

    return _import(workspace, deliver, bars.height > _LARGE_BARS, urgent, silent, now)


def _import(
    workspace: Workspace,
    deliver: Callable[[Store], IngestReport],
    large: bool,
    urgent: bool,
    progress: Progress,
    now: datetime,
) -> IngestReport:
    writing = long_transaction if large else partial(transaction, urgent=urgent)
    try:
        with writing(workspace, progress) as store:
            report = deliver(store)
            ranges = touched_by(store, workspace, report.changed)
            days = sum(max(dates.days - _LIVE_DAYS, 0) for dates in ranges)
            if not large and days > _LARGE_DAYS:
                raise _ProvedLarge
            rebuild(store, ranges, now, progress)
            sizeable = not (large or urgent) and report.new + report.revised > _BARS_WORTH_A_BACKUP
            if sizeable:
                store.files.backup_state.unlink(missing_ok=True)  # The backup stays due until made.
    except _ProvedLarge:
        return _import(workspace, deliver, True, urgent, progress, now)
    if sizeable:
        renew_backup(workspace.root)
    return report


def _dry_run(
    workspace: Workspace, deliver: Callable[[Store], IngestReport], large: bool
) -> IngestReport:
    """Make a dry run, which leaves no trace: not even a store where there was none."""
    with ExitStack() as stack:
        root = workspace.root
        if not workspace.state.exists():
            root = Path(stack.enter_context(TemporaryDirectory()))
        return replace(deliver(stack.enter_context(rolled_back(root, large))), import_id=None)


def _usual_bars(store: Store, workspace: Workspace, now: datetime) -> UsualBar:
    """Look up bars in the store or the books. A live feed's are all found by one short scan."""
    stored = cache(partial(latest_bar_seconds, store))

    def usual(instrument: str) -> tuple[int, str] | None:
        for since in (now - timedelta(days=_LIVE_DAYS), datetime.min.replace(tzinfo=UTC)):
            if seconds := stored(since).get(instrument):
                return seconds, "its stored bars"
        for name, book in workspace.settings.books.items():
            if instrument in book.instruments:
                return 60 * book.bar_minutes, f"the book {name}"
        return None

    return usual
