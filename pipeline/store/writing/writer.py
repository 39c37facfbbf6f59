"""Change the store: run a transaction under the workspace's write lock, and then publish it."""

import shutil
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import duckdb

from rvcast.pipeline.common.errors import StoreError
from rvcast.pipeline.common.sql_text import query_text
from rvcast.pipeline.store.files import Connection, StoreFiles, connect, connected, scratch, swap
from rvcast.pipeline.store.integrity.damage import damaged_store, is_damage, own_write, way_back
from rvcast.pipeline.store.publishing.manifest import read_manifest
from rvcast.pipeline.store.publishing.publish import Prepared, publish
from rvcast.pipeline.store.writing.lock import COPYING, is_running, write_lock
from rvcast.pipeline.store.writing.migrate import create, migrate, refuse_newer
from rvcast.pipeline.workspace.state import write_state

if TYPE_CHECKING:
    import polars as pl

# DuckDB moves its log into the file when the log has this size, which it never reaches.
NEVER = "1000TB"
_FAILURES_TO_WRITE = OSError, duckdb.IOException, duckdb.FatalException, duckdb.TransactionException


class Store:
    """An open transaction. Rows that it adds or changes must carry `stamp()` as their batch.

    `is_copy` is true in a long write, which works on a private copy of the store.
    """

    def __init__(
        self, connection: Connection, files: StoreFiles, batch_before: int, is_copy: bool = False
    ) -> None:
        self.connection, self.files, self.is_copy = connection, files, is_copy
        self._batch_before = batch_before
        self._batch: int | None = None

    def stamp(self) -> int:
        """Return this write's batch. It follows the clock, so a restored store never reuses one."""
        if self._batch is None:
            self._batch = max(self._batch_before + 1, time.time_ns() // 1000)
            self.connection.execute(f"UPDATE store_state SET batch = {self._batch}")
        return self._batch

    def rewrote_history(self) -> None:
        """Say that rows were removed, so that the write is published even if it adds none."""
        self.stamp()

    def commit(self) -> None:
        """Bring `newest_forecasts` into step with what this write has changed, and commit."""
        if self._batch and (newest := self.rows(query_text("newest_written"), [self._batch])):
            books, checkpoints = map(list, zip(*newest, strict=True))
            self.rows("DELETE FROM newest_forecasts WHERE list_contains(?, book)", [books])
            self.rows(
                "INSERT INTO newest_forecasts BY NAME FROM forecasts "
                "SEMI JOIN (SELECT unnest(?) AS book, unnest(?) AS checkpoint) "
                "USING (book, checkpoint)",
                [books, checkpoints],
            )
        self.connection.commit()

    def rows(self, query: str, parameters: Sequence[object] = ()) -> list[tuple[Any, ...]]:
        with self._explaining_damage():
            return self.connection.execute(query, parameters).fetchall()

    def frame(self, query: str, parameters: Sequence[object] = ()) -> "pl.DataFrame":
        with self._explaining_damage():
            frame: pl.DataFrame = self.connection.sql(query, params=parameters or None).pl()
        return frame

    @contextmanager
    def _explaining_damage(self) -> Iterator[None]:
        """Explain damage at once, so that no caller takes it for a fault of one book."""
        try:
            yield
        except duckdb.Error as error:
            if is_damage(error):
                raise damaged_store(self.files, error) from error
            raise

    @contextmanager
    def showing(self, name: str, frame: "pl.DataFrame") -> Iterator[None]:
        """Let queries read a frame under this name."""
        self.connection.register(name, frame.to_arrow())
        yield
        self.connection.unregister(name)

    def append(self, table: str, frame: "pl.DataFrame") -> None:
        if not frame.is_empty():
            with self.showing("appended", frame):
                self.connection.execute(
                    f"INSERT INTO {table} BY NAME SELECT *, {self.stamp()} AS batch FROM appended"
                )


@contextmanager
def writing(
    root: Path, *, urgent: bool = False, prepared: Prepared | None = None
) -> Iterator[Store]:
    """Commit and publish what the block does, or nothing of it if the block raises.

    Queries see the write once this returns. It is not reentrant.
    """
    files = StoreFiles(root)
    with explaining_failures(files), write_lock(files, urgent), open_store(files) as connection:
        batch = current_batch(connection)
        connection.begin()
        yield (store := Store(connection, files, batch))
        store.commit()
        head = publish(connection, files, batch, prepared)
        if not (files.cold.exists() or is_running(files, COPYING)):
            _first_backup(connection, files)
    head.wait()


@contextmanager
def open_store(files: StoreFiles) -> Iterator[Connection]:
    """Open the store in this release's format, making it if need be. Needs the write lock."""
    refuse_newer(read_manifest(files).head.format_version)
    with own_write(files):
        if not files.store.exists():
            _refuse_to_replace_a_lost_store(files)
            create(files.store)
        being_copied = is_running(files, COPYING)
        with (connect if being_copied else connected)(files.store) as connection:
            if being_copied:
                connection.execute(
                    f"PRAGMA disable_checkpoint_on_shutdown; SET checkpoint_threshold = '{NEVER}'"
                )
            migrate(connection)
            yield connection


def current_batch(connection: Connection) -> int:
    [(batch,)] = connection.execute("SELECT batch FROM store_state").fetchall()
    return int(batch)


@contextmanager
def explaining_failures(files: StoreFiles) -> Iterator[None]:
    """Turn a failure of the disk, or damage to the store, into a message that says what to do."""
    try:
        yield
    except (OSError, duckdb.Error) as error:
        if isinstance(error, duckdb.Error) and is_damage(error):
            raise damaged_store(files, error) from error
        if not isinstance(error, _FAILURES_TO_WRITE):
            raise
        raise StoreError(
            f"Cannot write the store in {files.state}: {error}\n"
            "Nothing that was committed is lost. If the disk is full, free some space; check that "
            "the folder is writable and that no SQL client has store.duckdb open. Then run again."
        ) from error


def _first_backup(connection: Connection, files: StoreFiles) -> None:
    connection.execute("CHECKPOINT rvcast")
    draft = scratch(files.cold)
    try:
        shutil.copyfile(files.store, draft)
        swap(draft, files.cold)
        write_state(files.backup_state, [0, []])  # It has not been read through.
    finally:
        draft.unlink(missing_ok=True)


def _refuse_to_replace_a_lost_store(files: StoreFiles) -> None:
    if files.cold.exists() or files.manifest.exists() or files.catalogue.exists():
        raise StoreError(f"The store {files.store} is missing.\n{way_back(files)}")
