"""A use case opens the store in one of these ways: to write, to write at length, or to read.

- `snapshot` reads the published tables as of one write, and holds up nobody.
- `transaction` is for a write of a fraction of a second. A checkpoint and its bars are `urgent`,
  and go ahead of every waiting writer in any process.
- `long_transaction` is for an undo, a backtest's results or a large import: over 1 MB of files,
  100,000 bars from a feed, or 500 days of grid. Others wait a moment at its start and its end.

Two things hold the lock for as long as they take: rebuilding a grid after a change of
configuration, and the first publish after an upgrade that changes the format.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from rvcast.pipeline.common.progress import Progress, silent
from rvcast.pipeline.common.sql_text import query_text
from rvcast.pipeline.market import clock
from rvcast.pipeline.store.files import StoreFiles
from rvcast.pipeline.store.prices.derive import (
    follow_configuration,
    follows_configuration,
    with_influence,
)
from rvcast.pipeline.store.prices.rebuild import BookDates, rebuild
from rvcast.pipeline.store.reader import reading
from rvcast.pipeline.store.writing.long_write import writing_long
from rvcast.pipeline.store.writing.writer import Store, writing
from rvcast.pipeline.workspace.folder import Workspace


@contextmanager
def transaction(
    workspace: Workspace, progress: Progress = silent, *, urgent: bool = False
) -> Iterator[Store]:
    """Write to the store, after rebuilding the grid of any book whose configuration has changed.

    Every other writer waits meanwhile, so keep it short. An `urgent` one goes to the queue's head.
    """
    with writing(workspace.root, urgent=urgent) as store:
        follow_configuration(store, workspace, progress)
        yield store


@contextmanager
def long_transaction(workspace: Workspace, progress: Progress = silent) -> Iterator[Store]:
    """Write as `transaction` does, but on a copy of the store, so that other writers go on.

    Copying takes about a second for each gigabyte. The backup is renewed afterwards.
    """
    changed: set[str] = set()
    with writing_long(workspace.root, partial(_reconcile, workspace, changed)) as store:
        before = _grid_versions(store)
        follow_configuration(store, workspace, progress)
        yield store
        changed.update(name for name, _, _ in before ^ _grid_versions(store))


@contextmanager
def rolled_back(root: Path, long: bool) -> Iterator[Store]:
    """Open a transaction, long or not, that is rolled back."""
    with writing_long(root, lambda _: None) if long else writing(root) as store:
        yield store
        store.rows("ROLLBACK; BEGIN")


@contextmanager
def snapshot(workspace: Workspace, progress: Progress = silent) -> Iterator[Store]:
    """Read the published tables as they stand now, with no lock. All queries see the same write.

    Only if a book's configuration has changed is there a write first, to rebuild its grid.
    """
    with published_tables(workspace) as store:
        if follows_configuration(store, workspace):
            yield store
            return
    with transaction(workspace, progress):
        pass
    with published_tables(workspace) as store:
        yield store


@contextmanager
def published_tables(workspace: Workspace) -> Iterator[Store]:
    """Read as `snapshot` does, but never write, so a grid may lag behind its configuration."""
    with reading(workspace.root) as reader:
        reader.connection.execute("USE rvcast.stored; BEGIN")
        yield Store(reader.connection, StoreFiles(workspace.root), 0)


def _grid_versions(store: Store) -> set[tuple[str, int, int]]:
    return set(store.rows("SELECT book, count(*), max(batch) FROM grid GROUP BY book"))


def _reconcile(workspace: Workspace, changed: set[str], store: Store) -> None:
    """Derive again the sessions that others wrote to without having seen the long write's bars."""
    follow_configuration(store, workspace, silent)
    books = workspace.settings.books
    contested = [
        BookDates(name, books[name], first, last)
        for name, first, last in store.rows(query_text("sessions_of_batch"), [store.stamp()])
        if name in changed and name in books
    ]
    rebuild(store, with_influence(store, contested), clock.now())
