"""The manifest lists the published Parquet files, and the span of time in which each is shown.

A query reads the files that were shown at its `now()`, which DuckDB fixes when the query starts.
A new manifest changes nothing before a moment that is still to come when it is put in place. So a
query gets the same list from every version of the manifest, however often and late it reads it.
The exception would be a writer that stalls for over 10 ms in the rename itself: a query that began
in that stall could see one view before the write and another after it.

Two simpler ways fail. A view that reads a renamed DuckDB snapshot twice can see two versions: 2.0
raises if the rename falls between its two opens, and 1.5 hangs while another cursor is half read.
And DuckDB can read a Parquet file that was replaced under the same name wrongly, from its cache.

The file has two lines of JSON (the `Head`; and the tables, after a checksum of all the rest), and a
line of CSV for each `ShownPart`. The views read it in sql/queries/stored_table.sql.
"""

import json
import os
import time
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from rvcast.pipeline.common.atomic import replace_file
from rvcast.pipeline.store.files import StoreFiles, scratch
from rvcast.pipeline.store.integrity.checksums import checksum, spoilt

# Each folder's first file gives the views their columns. It is never shown, and never removed.
SCHEMA_FILE = "0.parquet"

_SECOND = 1_000_000
_FOREVER = 2**63 - 1

# The manifest is renamed into place at least this long before it takes effect.
_NOTICE = 10_000
# A manifest that takes effect later than this was written before the clock was set back.
_LONGEST_NOTICE = _SECOND

# A file that has been replaced is kept for the queries that began before. It goes after the longer
# time, or after the shorter one while there are too many such files or they take too much room.
_SHORTEST_STAY, _LONGEST_STAY = 60 * _SECOND, 3600 * _SECOND
_MOST_RETIRED_FILES = 1000
_LEAST_RETIRED_BYTES = 32 << 20  # They may also take as much room as the current files do.


class Part(NamedTuple):
    """A Parquet file of a table's rows, from the batches after the previous part's `last_batch`.

    If it `hides`, earlier parts may still hold rows that it has replaced, which have its keys.
    """

    file: str
    hides: bool
    last_batch: int
    rows: int
    size: int

    @property
    def crc(self) -> str:
        """The checksum of its content, with which its name ends."""
        return self.file.removesuffix(".parquet").rpartition("-")[2]


class ShownPart(NamedTuple):
    """A part in a table's folder, and when it is shown, in microseconds since 1970."""

    folder: str
    start: int
    end: int
    part: Part


class PublishedTable(NamedTuple):
    """A published table. Its folder's name changes with its columns."""

    name: str
    folder: str
    key: list[str]
    columns: dict[str, str]


class Content(NamedTuple):
    """A table's current parts in order, and how many rows they show."""

    parts: list[Part]
    rows: int


class Head(NamedTuple):
    """The write that a manifest shows, and the moment from which it does."""

    batch: int
    format_version: int
    sql_key: str
    start: int

    def wait(self) -> bool:
        """Wait until queries see this write. Returns False at once if the clock was set back."""
        while 0 <= (left := self.start - _now()) <= _LONGEST_NOTICE:
            time.sleep(left / _SECOND)
        return left < 0

    @property
    def is_from_the_future(self) -> bool:
        return self.start - _now() > _LONGEST_NOTICE


@dataclass(frozen=True)
class Manifest:
    """All that is published. A query that began before `expired` can no longer be answered."""

    head: Head = field(default=Head(-1, 0, "", 0))
    tables: list[PublishedTable] = field(default_factory=list)
    rows: dict[str, int] = field(default_factory=dict)
    entries: list[ShownPart] = field(default_factory=list)
    expired: int = 0
    schemas: dict[str, str] = field(default_factory=dict)  # The checksums of the first files.

    def contents(self) -> dict[str, Content]:
        """Gather the current parts by folder."""
        contents = {folder: Content([], rows) for folder, rows in self.rows.items()}
        for entry in sorted(self._current(), key=lambda entry: entry.part.last_batch):
            contents[entry.folder].parts.append(entry.part)
        return contents

    def spoilt(self, files: StoreFiles, *, all_again: bool = False) -> list[Path]:
        """List the current files that are lost or damaged. A view might not notice either."""
        wanted = {(folder, SCHEMA_FILE): crc for folder, crc in self.schemas.items()}
        wanted |= {(entry.folder, entry.part.file): entry.part.crc for entry in self._current()}
        paths = {files.published.joinpath(*place): crc for place, crc in wanted.items()}
        return spoilt(files, paths, all_again=all_again)

    def _current(self) -> Iterator[ShownPart]:
        return (entry for entry in self.entries if entry.end == _FOREVER)


def read_head(files: StoreFiles) -> Head | None:
    """Read the manifest's head alone. Returns None if there is no readable one."""
    try:
        with files.manifest.open("rb") as file:
            head = Head(*json.loads(file.readline()))
        return head if isinstance(head.batch, int) and isinstance(head.start, int) else None
    except (OSError, ValueError, TypeError):
        return None


def read_manifest(files: StoreFiles) -> Manifest:
    """Read the manifest. One that is missing or damaged counts as empty, and is written afresh."""
    try:
        head, tables, expiry, *lines = files.manifest.read_bytes().decode("ascii").split("\n")
        crc, _, tables = tables.partition(" ")
        if crc != _crc([head, tables, expiry, *lines]):
            return Manifest()
        described, rows, schemas = json.loads(tables)
        return Manifest(
            Head(*json.loads(head)),
            [PublishedTable(*table) for table in described],
            rows,
            [_parse(line) for line in lines[:-1]],
            _parse(expiry).end,
            schemas,
        )
    except (OSError, ValueError, TypeError):
        return Manifest()


def write_manifest(
    files: StoreFiles,
    before: Manifest,
    head: Head,
    tables: list[PublishedTable],
    contents: dict[str, Content],
) -> Manifest:
    """Show these contents from a moment just ahead, which becomes the head's `start`."""
    kept, expired = _expire([entry for entry in before.entries if entry.folder in contents])
    rows = {folder: content.rows for folder, content in contents.items()}
    schemas = {folder: checksum(files.published / folder / SCHEMA_FILE) or "" for folder in rows}
    draft, lead = scratch(files.manifest), 2 * _NOTICE
    while True:
        start = _now() + lead
        entries = list(_succeed(kept, contents, start, is_first=not before.tables))
        expired = min(max(expired, before.expired), start)
        manifest = Manifest(head._replace(start=start), tables, rows, entries, expired, schemas)
        with draft.open("w", encoding="ascii", newline="\n") as file:
            file.write(_format(manifest))
            file.flush()
            os.fsync(file.fileno())
        if start - _now() >= _NOTICE:
            replace_file(draft, files.manifest, durable=False)
            return manifest
        lead *= 2  # The disk or the machine was too slow.


def _succeed(
    entries: list[ShownPart], contents: dict[str, Content], start: int, is_first: bool
) -> Iterator[ShownPart]:
    """End the entries of the parts that have gone at `start`, and begin those of the new ones."""
    coming = {(folder, part) for folder, content in contents.items() for part in content.parts}
    for folder, since, until, part in entries:
        if until == _FOREVER and (folder, part) in coming:
            coming.remove((folder, part))
        else:
            until = min(until, start)
        # A time lies beyond `start` only if the clock has been set back.
        yield ShownPart(folder, min(since, start), until, part)
    yield from (
        ShownPart(folder, 0 if is_first else start, _FOREVER, part) for folder, part in coming
    )


def _expire(entries: list[ShownPart]) -> tuple[list[ShownPart], int]:
    """Drop the entries that ended long enough ago. Returns the others, and the last such end."""
    room = max(_LEAST_RETIRED_BYTES, sum(e.part.size for e in entries if e.end == _FOREVER))
    retired = sorted((e for e in entries if e.end != _FOREVER), key=lambda e: -e.end)
    now = _now()
    for count, entry in enumerate(retired, 1):
        room -= entry.part.size
        crowded = room < 0 or count > _MOST_RETIRED_FILES
        if now - entry.end > (_SHORTEST_STAY if crowded else _LONGEST_STAY):
            return [other for other in entries if other.end > entry.end], entry.end
    return entries, 0


def _format(manifest: Manifest) -> str:
    expiry = ShownPart("expired", 0, manifest.expired, Part("expired", False, 0, 0, 0))
    lines = [
        f"{folder},{start},{end},{file},{hides:d},{last_batch},{rows},{size}"
        for folder, start, end, (file, hides, last_batch, rows, size) in (expiry, *manifest.entries)
    ]
    head = json.dumps(manifest.head)
    tables = json.dumps([manifest.tables, manifest.rows, manifest.schemas])
    return "\n".join((head, f"{_crc([head, tables, *lines, ''])} {tables}", *lines, ""))


def _crc(lines: list[str]) -> str:
    return format(zlib.crc32("\n".join(lines).encode()), "08x")


def _parse(line: str) -> ShownPart:
    folder, start, end, file, hides, *numbers = line.split(",")
    return ShownPart(folder, int(start), int(end), Part(file, hides == "1", *map(int, numbers)))


def _now() -> int:
    """Read the clock that DuckDB's `now()` reads, which a replay does not replace."""
    return time.time_ns() // 1000
