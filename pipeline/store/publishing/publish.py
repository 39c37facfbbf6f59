"""Publish what has been committed. New rows become parts, which the manifest then lists."""

import shutil
from pathlib import Path

from rvcast.pipeline.common.digest import digest
from rvcast.pipeline.store.files import Connection, StoreFiles
from rvcast.pipeline.store.integrity.damage import record_repair
from rvcast.pipeline.store.publishing.catalogue import renew_catalogue, sql_key
from rvcast.pipeline.store.publishing.manifest import (
    SCHEMA_FILE,
    Content,
    Head,
    Manifest,
    PublishedTable,
    read_manifest,
    write_manifest,
)
from rvcast.pipeline.store.publishing.parts import SLOW_MERGE_BYTES, PartWriter

# Earlier releases published through these files.
_OBSOLETE = ("hot.duckdb", "published.json")


class Prepared:
    """Parts that were written in `folder` from a copy of the store, away from the write lock.

    `before` is the manifest that showed the store when the copy was made. The parts are merged
    further than a write has time for, and hold no replaced rows.
    """

    def __init__(
        self, connection: Connection, files: StoreFiles, before: Manifest, folder: Path
    ) -> None:
        [(_, batch, self.history_batch)] = connection.execute("FROM store_state").fetchall()
        self.folder, self.contents = folder, before.contents()
        counts = _count(connection, before.tables, self.contents)
        for table, (rows, added) in zip(before.tables, counts, strict=True):
            places = files.published / table.folder, folder / table.folder
            writer = PartWriter(connection, table, batch, *places, SLOW_MERGE_BYTES)
            content = self.contents[table.folder]
            if sum(part.rows for part in content.parts) + added == rows:
                self.contents[table.folder] = writer.advance(content, rows, added)
            else:
                self.contents[table.folder] = writer.repair(content.parts)

    def move_in(self, files: StoreFiles) -> bool:
        """Put the parts among the published ones. Returns whether all that it needs are there."""
        whole = True
        for folder, content in self.contents.items():
            for part in content.parts:
                draft, path = (at / folder / part.file for at in (self.folder, files.published))
                if draft.exists() and path.parent.exists():
                    draft.replace(path)
                whole &= path.exists()
        return whole


def publish(
    connection: Connection, files: StoreFiles, batch_before: int, prepared: Prepared | None = None
) -> Head:
    """Publish the store, whose batch before this write was `batch_before`. Needs the write lock.

    If the manifest is not of that batch, an earlier writer died before it had published or the
    store was restored from a backup, and every part is checked against the store.
    """
    [(version, batch, history_batch)] = connection.execute("FROM store_state").fetchall()
    if prepared and prepared.history_batch != history_batch:
        prepared = None  # A long write has since put rows among the batches that the parts cover.
    manifest = before = read_manifest(files)
    same_sql = (before.head.format_version, before.head.sql_key) == (version, sql_key())
    spoilt = before.spoilt(files)
    in_step = same_sql and before.head.batch == batch_before and not spoilt
    if damaged := next(filter(Path.exists, spoilt), None):
        record_repair(files, damaged)
    if not in_step or batch != batch_before or prepared or before.head.is_from_the_future:
        tables = before.tables if same_sql else _describe(connection)
        # A migration may change rows without giving them a new batch.
        contents = before.contents() if before.head.format_version == version else {}
        if prepared:
            in_step &= prepared.move_in(files) and prepared.contents.keys() == contents.keys()
            contents = prepared.contents
        contents = _write_parts(connection, files, tables, contents, before.schemas, batch, in_step)
        if not same_sql:
            _remove_other_layouts(files, tables)
        manifest = write_manifest(
            files, before, Head(batch, version, sql_key(), 0), tables, contents
        )
        _remove_unlisted(files, manifest)
    renew_catalogue(files, manifest.tables)
    return manifest.head


def _write_parts(
    connection: Connection,
    files: StoreFiles,
    tables: list[PublishedTable],
    before: dict[str, Content],
    schemas: dict[str, str],
    batch: int,
    in_step: bool,
) -> dict[str, Content]:
    contents = {table.folder: before.get(table.folder, Content([], 0)) for table in tables}
    for table, (rows, added) in zip(tables, _count(connection, tables, contents), strict=True):
        folder, content = files.published / table.folder, contents[table.folder]
        writer = PartWriter(connection, table, batch, folder, folder)
        if not in_step:
            writer.write_schema(schemas.get(table.folder, ""))
            contents[table.folder] = writer.repair(content.parts)
        elif added or rows != content.rows:
            contents[table.folder] = writer.advance(content, rows, added)
    return contents


def _count(
    connection: Connection, tables: list[PublishedTable], contents: dict[str, Content]
) -> list[tuple[int, int]]:
    """Count each table's rows, and those of them that are newer than all of its parts."""
    counts = []
    for number, table in enumerate(tables):
        newest = max((part.last_batch for part in contents[table.folder].parts), default=-1)
        counts += [
            f"SELECT {2 * number}, count(*) FROM {table.name}",
            f"SELECT {2 * number + 1}, count(*) FROM {table.name} WHERE batch > {newest}",
        ]
    found = dict(connection.execute(" UNION ALL ".join(counts)).fetchall())
    return [(found[2 * number], found[2 * number + 1]) for number in range(len(tables))]


def _describe(connection: Connection) -> list[PublishedTable]:
    found = connection.execute(
        "SELECT name, key, list([column_name, data_type] ORDER BY column_index) "
        "FROM published_tables JOIN duckdb_columns() ON table_name = name "
        "WHERE database_name = current_database() GROUP BY name, key ORDER BY name"
    ).fetchall()
    return [
        PublishedTable(name, f"{name}-{digest(key, columns)[:8]}", key, dict(columns))
        for name, key, columns in found
    ]


def _remove_other_layouts(files: StoreFiles, tables: list[PublishedTable]) -> None:
    """Make a connection that was opened before an upgrade fail, rather than show no rows."""
    for name in _OBSOLETE:
        (files.state / name).unlink(missing_ok=True)
    for path in files.published.iterdir():
        if path.is_dir() and path.name not in {table.folder for table in tables}:
            shutil.rmtree(path)


def _remove_unlisted(files: StoreFiles, manifest: Manifest) -> None:
    """Delete the parts that have expired, and whatever a writer that was killed has left."""
    listed = {entry.part.file for entry in manifest.entries} | {SCHEMA_FILE}
    for table in manifest.tables:
        for path in (files.published / table.folder).iterdir():
            if path.name not in listed:
                path.unlink()
