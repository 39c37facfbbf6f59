"""Make a large write without holding up the small ones.

DuckDB lets one process at a time open a file for writing. So a long write works on a copy of the
store, and writes its Parquet parts from there. Only then does it take the write lock, to repeat on
the copy what others have written meanwhile, and to rename the copy into the store's place. Until
that rename the store is untouched, so a failure or a kill loses the long write and nothing else.

The result is as if the other writes had come after it. Their rows win where both changed a key,
their imports have the higher numbers, and the sessions that both touched are derived again. Long
writes run one at a time, and a checked second copy becomes the backup at the same rename.
"""

import shutil
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from rvcast.pipeline.store.files import (
    Connection,
    StoreFiles,
    connect,
    identifier,
    literal,
    swap,
)
from rvcast.pipeline.store.integrity.copies import (
    copy_store,
    flush,
    make_backup,
    renew_backup,
    staging_folder,
)
from rvcast.pipeline.store.integrity.damage import note_signature, read_through
from rvcast.pipeline.store.publishing.manifest import Head
from rvcast.pipeline.store.publishing.publish import Prepared, publish
from rvcast.pipeline.store.writing.lock import COPYING, task_lock, write_lock
from rvcast.pipeline.store.writing.writer import NEVER, Store, current_batch, open_store
from rvcast.pipeline.workspace.state import write_state

# Beyond this, work spills to the disk. DuckDB would otherwise take most of the machine's memory.
_MEMORY = "768MB"

# It is called under the write lock if others have written, once their rows stand in the copy under
# the batch `store.stamp()`.
Reconcile = Callable[[Store], None]


@contextmanager
def writing_long(root: Path, reconcile: Reconcile) -> Iterator[Store]:
    """Commit and publish what the block does, or nothing of it if the block raises.

    Long writes run one at a time. Where an ordinary write has changed rows of the same key
    meanwhile, its rows stand, as if it had come later.
    """
    files = StoreFiles(root)
    with staging_folder(files, files.reserved_import.parent.name) as folder:
        copy = folder / files.store.name
        manifest = copy_store(files, copy, partial(_reserve_import, files))
        # The copy needs no log, since it is thrown away unless it is finished.
        with connect(copy, logged=False) as connection:
            connection.execute(
                f"SET temp_directory = {literal(folder / 'spill')}; "
                f"SET memory_limit = '{_MEMORY}'; SET checkpoint_threshold = '{NEVER}'"
            )
            copied = manifest.head.batch
            store = Store(connection, files, copied, is_copy=True)
            counts = _count_rows(store)
            connection.begin()
            yield store
            if current_batch(connection) == copied:
                return
            # `history_batch` marks the latest long write, which outdates parts prepared before it.
            connection.execute("UPDATE store_state SET history_batch = batch")
            store.commit()
            # Saving the copy and writing its parts each leave a core idle.
            with connection.cursor() as other, ThreadPoolExecutor(1) as pool:
                saving = pool.submit(other.execute, "CHECKPOINT rvcast")
                prepared = Prepared(connection, files, manifest, folder)
                saving.result()
            # The backup is made first, so that no interruption leaves this write without one.
            backup = Path(shutil.copyfile(copy, folder / files.cold.name))
            read_through(backup)
            flush(backup)
            with task_lock(files, COPYING), write_lock(files):
                latest = _catch_up(store, copied, counts, reconcile)
                connection.close()
                head = _take_over(files, copy, backup, store.stamp(), latest, prepared)
    head.wait()
    renew_backup(root, tidy=False)  # It has work only if others have written meanwhile.


def _reserve_import(files: StoreFiles, connection: Connection) -> None:
    """Keep the next import's number from the writes that come meanwhile."""
    [(last,)] = connection.execute("SELECT coalesce(max(import_id), 0) FROM imports").fetchall()
    write_state(files.reserved_import, last + 1)


def _take_over(
    files: StoreFiles, copy: Path, backup: Path, batch: int, latest: int, prepared: Prepared
) -> Head:
    """Rename the copy into the store's place, which commits the long write, and publish it."""
    swap(copy, files.store)
    make_backup(files, backup, batch)
    note_signature(files)  # The backup, which has been read through, was copied from it.
    with open_store(files) as connection:
        return publish(connection, files, latest, prepared)


def _count_rows(store: Store) -> dict[str, int]:
    tables = store.rows(
        "SELECT table_name FROM duckdb_columns() WHERE database_name = current_database() "
        "AND column_name = 'batch' AND table_name <> 'store_state'"
    )
    counts = (f"SELECT {literal(name)}, count(*) FROM {name}" for (name,) in tables)
    return dict(store.rows(" UNION ALL ".join(counts)))


def _catch_up(ours: Store, copied: int, counts: dict[str, int], reconcile: Reconcile) -> int:
    """Repeat on the copy the writes that came after batch `copied`. Returns the last of them."""
    connection, files = ours.connection, ours.files
    connection.execute(f"ATTACH {literal(files.store)} AS live; CHECKPOINT live")
    [(latest,)] = ours.rows("SELECT batch FROM live.store_state")
    if latest != copied:
        store = Store(connection, files, max(latest, ours.stamp()), is_copy=True)
        keys = dict(store.rows("SELECT name, key FROM published_tables"))
        connection.begin()
        store.stamp()
        store.rows(
            "INSERT INTO superseded_bars FROM bars SEMI JOIN (FROM live.bars WHERE batch > ?) "
            "USING (instrument, ts, contract)",
            [copied],
        )
        for table, count in counts.items():
            _repeat(store, table, keys.get(table), copied, count)
        reconcile(store)
        store.commit()
        connection.execute("CHECKPOINT rvcast")
    connection.execute("DETACH live")
    return int(latest)


def _repeat(store: Store, table: str, key: list[str] | None, copied: int, count: int) -> None:
    """Repeat the changes to one table, which had `count` rows when it was copied."""
    theirs = f"FROM live.{table} WHERE batch > {copied}"
    [(added, rows)] = store.rows(f"SELECT count(*), (SELECT count(*) FROM live.{table}) {theirs}")
    removed = count + added - rows
    if added and key:
        replaced = store.rows(
            f"DELETE FROM {table} AS ours USING (SELECT DISTINCT {', '.join(map(identifier, key))} "
            f"{theirs}) AS theirs WHERE {_same(key)} RETURNING batch"
        )
        removed -= sum(batch <= copied for (batch,) in replaced)
    if removed > 0:
        # The rows of a table that is not published are told apart by their first column.
        names = [*(key or [store.rows(f"DESCRIBE {table}")[0][0]]), "batch"]
        store.rows(
            f"DELETE FROM {table} AS ours WHERE batch <= {copied} AND NOT EXISTS "
            f"(FROM live.{table} AS theirs WHERE {_same(names, 'IS NOT DISTINCT FROM')})"
        )
    if added:
        # A published row must be newer than the long write's parts. Other rows keep their order.
        batch = store.stamp() if key else "batch"
        store.rows(f"INSERT INTO {table} SELECT * REPLACE ({batch} AS batch) {theirs}")


def _same(columns: list[str], equals: str = "=") -> str:
    return " AND ".join(f"ours.{name} {equals} theirs.{name}" for name in map(identifier, columns))
