"""This module names the store's files, and opens or replaces one."""

import os
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import duckdb

from rvcast.pipeline.common.atomic import replace_file
from rvcast.pipeline.workspace.paths import CATALOGUE_NAME, STATE_NAME

Connection = duckdb.DuckDBPyConnection

_SETTINGS: dict[str, str | bool | int | float | list[str]] = {
    "autoinstall_known_extensions": False,
    # The oldest version of DuckDB in which clients can open the catalogue.
    "storage_compatibility_version": "v1.5.0",
    # The system caches the files already, and DuckDB would keep deleted ones in memory.
    "enable_external_file_cache": False,
}
_UNLOGGED = "RECOVERY_MODE no_wal_writes"
_idle: deque[Connection] = deque(maxlen=3)
_inherited: list[Connection] = []


def connect(path: Path, *, read_only: bool = False, logged: bool = True) -> Connection:
    """Open a file in a database of its own, with times in UTC.

    `duckdb.connect(path)` would share one cached database among all who name that path in this
    process, and go on serving it after the file has been replaced. Unless it is `logged`, a
    commit reaches the disk only at a CHECKPOINT.
    """
    connection = _new_database()
    try:
        _attach(connection, path, f"READ_ONLY {read_only}" if logged else _UNLOGGED)
    except duckdb.Error:
        connection.close()
        raise
    return connection


@contextmanager
def connected(path: Path, *, read_only: bool = False) -> Iterator[Connection]:
    """Open a file as `connect` does, in a database that is used again afterwards.

    Starting a database takes as long as a small write. The block must change no global setting.
    """
    try:
        database = _idle.pop()
    except IndexError:
        database = _new_database()
    try:
        with database.cursor() as connection:
            _attach(connection, path, f"READ_ONLY {read_only}")
            yield connection
    except BaseException:
        database.close()
        raise
    try:
        database.execute("DETACH rvcast")
    except duckdb.Error:
        database.close()  # The disk is full, and what was committed stays in the log.
    else:
        _idle.append(database)


def _new_database() -> Connection:
    database = duckdb.connect(config=_SETTINGS)
    database.execute("SET GLOBAL TimeZone = 'UTC'")
    return database


def _attach(connection: Connection, path: Path, options: str) -> None:
    connection.execute(
        f"ATTACH {literal(path)} AS rvcast ({options}); USE rvcast; SET enable_progress_bar = false"
    )


def _disown_idle() -> None:
    """Set idle databases aside in a forked child, where their threads do not exist."""
    _inherited.extend(_idle)
    _idle.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_disown_idle)


def literal(text: object) -> str:
    """Quote text as a SQL string, for the few places that take no parameter."""
    return "'" + str(text).replace("'", "''") + "'"


def identifier(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def pattern(path: Path) -> str:
    """Escape a path for DuckDB's readers, which take it as a glob."""
    return "".join(f"[{c}]" if c in "*?[" else c for c in str(path))


def scratch(path: Path) -> Path:
    """Clear a name under which to build the next version of a file."""
    draft = path.with_name(f"{path.name}.new")
    draft.unlink(missing_ok=True)
    log_of(draft).unlink(missing_ok=True)
    return draft


def swap(draft: Path, path: Path) -> None:
    """Put a finished file in place at once. A stray log would be replayed into it, so it goes."""
    log_of(path).unlink(missing_ok=True)
    replace_file(draft, path)


def log_of(path: Path) -> Path:
    """Name a database's write-ahead log, which holds what is committed but not yet in the file."""
    return path.with_name(f"{path.name}.wal")


@dataclass(frozen=True)
class StoreFiles:
    """The paths of the store of the workspace at `root`. The package says what each is for."""

    root: Path

    @property
    def state(self) -> Path:
        return self.root / STATE_NAME

    @property
    def store(self) -> Path:
        return self.state / "store.duckdb"

    @property
    def cold(self) -> Path:
        """The backup, which is a whole copy of the store."""
        return self.state / "cold.duckdb"

    @property
    def published(self) -> Path:
        """The folder of the manifest, and of each table's Parquet files."""
        return self.state / "published"

    @property
    def manifest(self) -> Path:
        return self.published / "manifest.csv"

    @property
    def catalogue(self) -> Path:
        return self.root / CATALOGUE_NAME

    @property
    def own_catalogue(self) -> Path:
        """rvcast reads this copy, which an analyst who opens theirs for writing cannot lock."""
        return self.state / "catalogue.duckdb"

    @property
    def backup_state(self) -> Path:
        """The state file with the backup's batch and signature. Without it, a backup is due."""
        return self.state / "cold.json"

    @property
    def signature(self) -> Path:
        """The state file with the store's sizes and times, as rvcast's last write left them."""
        return self.state / "signature.json"

    @property
    def damage(self) -> Path:
        """The state file with what is wrong with the store."""
        return self.state / "damage.json"

    @property
    def repair(self) -> Path:
        """The state file with the last file that was found damaged, and made again."""
        return self.state / "repair.json"

    @property
    def reserved_import(self) -> Path:
        """The state file with the import number that a long write may be using."""
        return self.state / "long-write" / "import.json"
