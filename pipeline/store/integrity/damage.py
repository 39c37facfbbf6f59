"""Tell a damaged database from other failures, say the way back, and keep what was found.

DuckDB keeps a checksum of each block, so a damaged store gives errors and never wrong rows. It
finds the damage only when it reads that block, which may be months later. So rvcast records the
store's signature after each of its own writes, and `examine` reads the whole store once anything
else has touched it.
"""

import re
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path

import duckdb

from rvcast.pipeline.common.errors import StoreError
from rvcast.pipeline.store.files import StoreFiles, connected, identifier, log_of
from rvcast.pipeline.store.integrity.checksums import signature
from rvcast.pipeline.workspace.state import read_state, write_state

# DuckDB has no class of exception for damage.
_DAMAGE = re.compile(
    "Corrupt (database|WAL) file|not a valid DuckDB database|Could not read enough bytes|"
    "Failure while replaying WAL|Serialization Error|name store_state does not exist|"
    "Trying to read a database file with (storage )?version"
)
_REPAIRS_SHOWN_SECONDS = 7 * 86_400


def is_damage(error: BaseException) -> bool:
    return isinstance(error, duckdb.Error) and _DAMAGE.search(str(error)) is not None


def read_through(path: Path) -> None:
    """Read every value in a store or a copy of one, so that DuckDB raises if it is damaged."""
    with connected(path, read_only=True) as connection:
        tables = connection.execute(
            "SELECT table_name FROM duckdb_tables() WHERE database_name = 'rvcast' "
            "UNION SELECT 'store_state'"
        ).fetchall()
        for (name,) in tables:
            connection.execute(f"SELECT max(hash(*COLUMNS(*))) FROM {identifier(name)}").fetchall()


def is_damaged(path: Path) -> bool:
    try:
        read_through(path)
    except duckdb.Error as error:
        return is_damage(error)
    return False


def damaged_store(files: StoreFiles, error: duckdb.Error) -> StoreError:
    """Explain a damaged store, and record it, so that `status` says the same until it is mended."""
    state = "is damaged"
    if not files.store.stat().st_size:
        state = "is empty"
    elif "enough bytes" in str(error):
        state = "has been cut short"
    elif "WAL" in str(error):
        state = f"has a damaged log, {log_of(files.store).name}"
    said = str(error).partition("\n")[0]
    message = f"The store {files.store} {state}. DuckDB says: {said}\n{way_back(files)}"
    _try_to_note(files.damage, message)
    note_signature(files)  # It need not be read again until it has been replaced.
    return StoreError(message)


def way_back(files: StoreFiles) -> str:
    """Say how to get a store again, from the backup beside it if that is fit for it."""
    clear = f"Stop `serve`, and move away {files.store.name} and any {log_of(files.store).name}."
    if not files.cold.exists() or is_damaged(files.cold):
        return (
            f"Its backup, {files.cold.name}, is {'damaged' if files.cold.exists() else 'missing'} "
            f"too. {clear} Restore it from a copy of your own. Or start afresh: move away "
            f"{files.state} and {files.catalogue.name}, and ingest the prices again."
        )
    made = datetime.fromtimestamp(files.cold.stat().st_mtime, UTC)
    return (
        f"{clear} Restore it by copying {files.cold} to {files.store.name} beside it. That backup "
        f"is whole, and dates from {made:%F %R} UTC: ingest again the prices that came later."
    )


def known_damage(files: StoreFiles) -> str | None:
    return found if isinstance(found := read_state(files.damage), str) else None


def is_untouched(files: StoreFiles) -> bool:
    """Check that only rvcast has written to the store since it was last read through."""
    return bool(read_state(files.signature) == signature(files.store, log_of(files.store)))


def note_signature(files: StoreFiles) -> None:
    _try_to_note(files.signature, signature(files.store, log_of(files.store)))


@contextmanager
def own_write(files: StoreFiles) -> Iterator[None]:
    """Keep an untouched store so, whatever the block writes to it. Needs the write lock."""
    untouched = is_untouched(files) or not files.store.exists()
    try:
        yield
    finally:
        if untouched and files.store.exists():
            note_signature(files)


def record_repair(files: StoreFiles, path: Path) -> None:
    """Record that a damaged file has been made again, since its disk may be failing."""
    _try_to_note(files.repair, [time.time(), str(path.relative_to(files.root))])


def recent_repair(files: StoreFiles) -> tuple[datetime, str] | None:
    """Return when a file was last found damaged and made again, and which, if that was lately."""
    match read_state(files.repair):
        case [float(at), str(name)] if 0 <= time.time() - at < _REPAIRS_SHOWN_SECONDS:
            return datetime.fromtimestamp(at, UTC), name
    return None


def _try_to_note(path: Path, value: object) -> None:
    with suppress(StoreError):  # The disk is full, which the caller reports or can do without.
        write_state(path, value)
