"""The catalogue is a small file of views over the published parts, which analysts hold open.

The schema `stored` shows each table whole. The files of `sql/views` build the public views on it,
and the TOML files beside them comment their columns.
"""

import hashlib
import os
import shutil
import tomllib
from functools import cache, lru_cache
from pathlib import Path

import duckdb

from rvcast.pipeline.common.sql_text import query_text, sql_folder
from rvcast.pipeline.store.files import (
    Connection,
    StoreFiles,
    connected,
    identifier,
    literal,
    pattern,
    scratch,
    swap,
)
from rvcast.pipeline.store.integrity.checksums import checksum, signature
from rvcast.pipeline.store.integrity.damage import is_damage, record_repair
from rvcast.pipeline.store.publishing.manifest import SCHEMA_FILE, PublishedTable
from rvcast.pipeline.workspace.state import read_state, write_state

# DuckDB cannot know a table's size when it plans a join, so it is told what to expect. A table
# that has one of these columns grows with every step or every session.
_EXPECTED_ROWS = {"ts": 10**9, "checkpoint": 10**9, "session_date": 10**7}
_LEAST_EXPECTED_ROWS = 10**5
_STATE_FILE = "catalogue.json"


@cache
def sql_key() -> str:
    """Digest the SQL that defines the tables and the views."""
    digest = hashlib.sha256((query_text("stored_table") + _annualised("")).encode())
    for folder in ("migrations", "views"):
        for path in sorted((sql_folder() / folder).iterdir()):
            digest.update(path.read_bytes())
    return digest.hexdigest()


def catalogue_is_current(files: StoreFiles) -> bool:
    """Check that both copies are whole, with this release's views and this workspace's path."""
    return _built_for(files) == [sql_key(), str(files.root.resolve())]


def renew_catalogue(files: StoreFiles, tables: list[PublishedTable]) -> None:
    """Build the catalogue unless it is current. After a move, only its path is changed."""
    if catalogue_is_current(files):
        return
    draft, published = scratch(files.own_catalogue), files.published.resolve()
    has_views = sql_key() in _built_for(files)
    if damaged := next(filter(Path.exists, _spoilt(files)), None):
        record_repair(files, damaged)
    if has_views:
        shutil.copyfile(files.own_catalogue, draft)
    with connected(draft) as connection:
        connection.execute("BEGIN; CREATE SCHEMA IF NOT EXISTS stored")
        for name, path in (("root", str(published)), ("root_pattern", pattern(published))):
            connection.execute(
                f"CREATE OR REPLACE MACRO stored.{name}() AS {literal(path + os.sep)}"
            )
        if not has_views:
            _create_views(connection, tables)
        connection.execute("COMMIT; CHECKPOINT rvcast")
    copy, crc = scratch(draft), checksum(draft)
    shutil.copyfile(draft, copy)
    (files.state / _STATE_FILE).unlink(missing_ok=True)
    swap(draft, files.own_catalogue)
    swap(copy, files.catalogue)
    write_state(files.state / _STATE_FILE, [sql_key(), str(files.root.resolve()), crc])


def _built_for(files: StoreFiles) -> list[str]:
    """Return the key of the SQL and the path that the catalogues have, if both are whole."""
    match read_state(files.state / _STATE_FILE):
        case [key, root, _] if not _spoilt(files):
            return [key, root]
    return []


def _spoilt(files: StoreFiles) -> list[Path]:
    """List the copies that are lost or damaged. An analyst may have added to theirs."""
    match read_state(files.state / _STATE_FILE):
        case [_, _, crc] if checksum(files.own_catalogue) != crc:
            return [files.own_catalogue]
        case [_, _, crc] if checksum(theirs := files.catalogue) != crc:
            return [] if theirs.exists() and _has_views(theirs, *signature(theirs)) else [theirs]
    return []


@lru_cache(maxsize=16)
def _has_views(path: Path, *_signature: int) -> bool:
    try:
        with connected(path, read_only=True) as connection:
            found = connection.execute("FROM duckdb_views() WHERE schema_name = 'stored'")
            return bool(found.fetchall())
    except duckdb.Error as error:
        return not is_damage(error)  # Its analyst has it open for writing.


def _create_views(connection: Connection, tables: list[PublishedTable]) -> None:
    for table in tables:
        connection.execute(f"CREATE VIEW stored.{table.name} AS\n{_stored_table(table)}")
    for name in ("forecasts", "newest_forecasts", "backtest_forecasts", "baseline_forecasts"):
        connection.execute(f"CREATE VIEW stored.annualised_{name} AS\n{_annualised(name)}")
    for path in sorted((sql_folder() / "views").glob("*.sql")):
        query = path.read_text(encoding="utf-8")
        grain = query.partition("\n")[0].removeprefix("-- ")
        connection.execute(f"CREATE VIEW {path.stem} AS\n{query}")
        connection.execute(f"COMMENT ON VIEW {path.stem} IS {literal(grain)}")
    _comment_columns(connection)


def _annualised(table: str) -> str:
    per_year = query_text("horizons_per_year")
    return query_text("annualised_forecasts").format(table=table, horizons_per_year=per_year)


def _stored_table(table: PublishedTable) -> str:
    key = [identifier(name) for name in table.key]
    return query_text("stored_table").format(
        folder=table.folder,
        separator=os.sep,
        schema_file=f"stored.root() || {literal(table.folder + os.sep + SCHEMA_FILE)}",
        columns=", ".join(map(identifier, table.columns)),
        key=", ".join(key),
        same_key=" AND ".join(f"written.{name} = successors.{name}" for name in key),
        expected_rows=max(_EXPECTED_ROWS.get(name, _LEAST_EXPECTED_ROWS) for name in table.columns),
    )


def _comment_columns(connection: Connection) -> None:
    comments: dict[str, dict[str, str]] = {}
    for path in (sql_folder() / "views").glob("*.toml"):
        comments |= tomllib.loads(path.read_text(encoding="utf-8"))
    columns = connection.execute(
        "SELECT table_name, column_name FROM duckdb_columns() "
        "WHERE database_name = 'rvcast' AND schema_name = 'main' AND NOT internal"
    ).fetchall()
    for view, column in columns:
        comment = literal(comments.get(view, {}).get(column) or comments["any"][column])
        connection.execute(f"COMMENT ON COLUMN {view}.{identifier(column)} IS {comment}")
