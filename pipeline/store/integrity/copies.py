"""Copy the store without holding up its writers, and keep such a copy as the backup."""

import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from rvcast.pipeline.store.files import Connection, StoreFiles, connected
from rvcast.pipeline.store.integrity.checksums import signature
from rvcast.pipeline.store.integrity.damage import note_signature, read_through
from rvcast.pipeline.store.publishing.manifest import Manifest, read_head, read_manifest
from rvcast.pipeline.store.publishing.publish import Prepared, publish
from rvcast.pipeline.store.writing.lock import COPYING, task_lock, write_lock
from rvcast.pipeline.store.writing.writer import (
    current_batch,
    explaining_failures,
    open_store,
    writing,
)
from rvcast.pipeline.workspace.state import read_state, write_state

# DuckDB changes what a file holds by rewriting its headers, which take this much of its start.
_HEADER_BYTES = 3 * 4096


@contextmanager
def staging_folder(files: StoreFiles, task: str) -> Iterator[Path]:
    """Wait for this task's turn, and give it an empty folder, which is removed afterwards."""
    folder = files.state / task
    with explaining_failures(files), task_lock(files, task):
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
        try:
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)


def copy_store(
    files: StoreFiles, copy: Path, before: Callable[[Connection], None] = lambda _: None
) -> Manifest:
    """Copy the store as it stands, and return the manifest that shows just what the copy holds.

    Writers wait only for the call of `before` on the store. They then go on, in the store's log.
    """
    with task_lock(files, COPYING):
        while True:
            with write_lock(files):
                with open_store(files) as connection:
                    publish(connection, files, current_batch(connection))
                    connection.execute("CHECKPOINT rvcast")
                    before(connection)
                manifest, headers = read_manifest(files), _headers(files)
            shutil.copyfile(files.store, copy)
            with write_lock(files):
                if _headers(files) == headers:  # Only another program can have changed them.
                    return manifest


def checked_copy(files: StoreFiles, copy: Path) -> Manifest:
    """Copy the store as `copy_store` does, and read the copy through. Damage raises."""
    manifest = copy_store(files, copy)
    read_through(copy)
    with write_lock(files):
        files.damage.unlink(missing_ok=True)
        note_signature(files)
    return manifest


def make_backup(files: StoreFiles, checked: Path, batch: int) -> None:
    """Rename a copy that has been read through and flushed to the backup. Needs the write lock."""
    checked.replace(files.cold)
    write_state(files.backup_state, [batch, signature(files.cold)])


def flush(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def renew_backup(root: Path, *, tidy: bool = True) -> None:
    """Bring `cold.duckdb` up to the latest write, and `tidy` the published parts from it.

    A damaged store raises StoreError, and leaves the backup as it was. Of many calls at once, the
    first does the work and the others find it done.
    """
    files = StoreFiles(root)
    wanted = read_head(files)
    with staging_folder(files, "backup") as folder:
        latest, copy = read_head(files), folder / files.cold.name
        match read_state(files.backup_state):
            case [int(copied), seen] if wanted and latest and seen == signature(files.cold):
                if seen and wanted.batch <= copied <= latest.batch:
                    return
        if tidy:
            read_manifest(files).spoilt(files, all_again=True)  # The next write mends them.
        manifest = checked_copy(files, copy)
        flush(copy)
        with write_lock(files):
            make_backup(files, copy, manifest.head.batch)
        if tidy:
            with connected(files.cold, read_only=True) as connection:
                if current_batch(connection) != manifest.head.batch:
                    return  # A long write has just left a newer backup.
                prepared = Prepared(connection, files, manifest, folder)
            if prepared.contents != manifest.contents():
                with writing(root, prepared=prepared):
                    pass


def _headers(files: StoreFiles) -> bytes:
    with files.store.open("rb") as file:
        return file.read(_HEADER_BYTES)
