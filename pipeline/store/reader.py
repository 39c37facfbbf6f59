"""Read published data. A reader takes no lock, and sees each new write on its next query."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import duckdb

from rvcast.pipeline.common.errors import StoreError
from rvcast.pipeline.store.files import Connection, StoreFiles, connect, connected
from rvcast.pipeline.store.publishing.catalogue import catalogue_is_current, sql_key
from rvcast.pipeline.store.publishing.manifest import read_head, read_manifest
from rvcast.pipeline.store.writing.migrate import refuse_newer

if TYPE_CHECKING:
    import polars as pl

Parameters = Sequence[object] | dict[str, object]


@dataclass(frozen=True)
class Reader:
    """Runs queries over the public views. Pass users' text as parameters, never within the SQL."""

    connection: Connection

    def rows(self, query: str, parameters: Parameters = ()) -> list[tuple[Any, ...]]:
        return self.connection.execute(query, parameters).fetchall()

    def frame(self, query: str, parameters: Parameters = ()) -> "pl.DataFrame":
        frame: pl.DataFrame = self.connection.sql(query, params=parameters or None).pl()
        return frame


def last_write(root: Path) -> int | None:
    """Return a number that rises with each write that queries can see, or None with no store.

    It is very cheap.
    """
    files = StoreFiles(root)
    if (head := read_head(files)) is None:
        return 0 if files.store.exists() else None  # An earlier release wrote no manifest.
    head.wait()
    return head.batch


def open_views(root: Path) -> Connection:
    """Open a read-only connection to the views, which the caller closes."""
    return connect(_current_catalogue(root), read_only=True)


@contextmanager
def reading(root: Path) -> Iterator[Reader]:
    with explaining_lost_files(root), connected(_current_catalogue(root), read_only=True) as views:
        yield Reader(views)


@contextmanager
def explaining_lost_files(root: Path) -> Iterator[None]:
    files = StoreFiles(root)
    try:
        yield
    except duckdb.IOException as error:
        raise StoreError(
            f"Cannot read the published data: {error}\n"
            f"Delete {files.catalogue} and {files.published}, and the next command will publish "
            "them afresh."
        ) from error


def _current_catalogue(root: Path) -> Path:
    files = StoreFiles(root)
    manifest = read_manifest(files)
    refuse_newer(manifest.head.format_version)
    current = manifest.head.sql_key == sql_key() and catalogue_is_current(files)
    current &= files.cold.exists()
    if not (current and not manifest.spoilt(files) and manifest.head.wait()):
        # The workspace is new or has moved, another release wrote it, or files are lost or damaged.
        from rvcast.pipeline.store.writing.writer import writing

        with writing(root):
            pass
    return files.own_catalogue
