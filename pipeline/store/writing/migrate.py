"""Bring a store to this release's format. The format version is the last migration's number."""

from pathlib import Path

from rvcast.pipeline.common.errors import StoreError
from rvcast.pipeline.common.sql_text import sql_folder
from rvcast.pipeline.store.files import Connection, connected, scratch, swap


def migrations() -> list[Path]:
    return sorted((sql_folder() / "migrations").glob("[0-9][0-9][0-9]_*.sql"))


def refuse_newer(version: int) -> None:
    if version > len(migrations()):
        raise StoreError(
            f"This workspace has format version {version}, and this rvcast reads up to version "
            f"{len(migrations())}. Nothing was changed. Upgrade rvcast to open it."
        )


def create(path: Path) -> None:
    """Build an empty store aside, so that a crash cannot leave half of one."""
    draft = scratch(path)
    with connected(draft) as connection:
        _apply(connection, 0)
        connection.execute("CHECKPOINT rvcast")
    swap(draft, path)


def migrate(connection: Connection) -> None:
    [(version,)] = connection.execute("SELECT format_version FROM store_state").fetchall()
    refuse_newer(version)
    if version < len(migrations()):
        _apply(connection, version)


def _apply(connection: Connection, version: int) -> None:
    connection.begin()
    for script in migrations()[version:]:
        connection.execute(script.read_text(encoding="utf-8"))
    connection.execute(f"UPDATE store_state SET format_version = {len(migrations())}")
    connection.commit()
