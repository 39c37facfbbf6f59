"""Bring a table's Parquet parts into line with the store, writing as little as possible.

Every row carries the batch of the write that last changed it, and each part holds a range of
batches. So a write adds one part, and small parts are merged as they pile up. A replaced row stays
in its old part, hidden by its successor's key. If the counts show that this would not give the
store's rows, as when rows were deleted outright, the parts that have lost rows are written again.
Each settle tidies up from the new backup, away from the lock: it merges further, and drops hidden
rows.
"""

import time
from dataclasses import dataclass
from pathlib import Path
from secrets import token_hex

from rvcast.pipeline.common.atomic import replacing
from rvcast.pipeline.store.files import Connection, identifier, literal, pattern
from rvcast.pipeline.store.integrity.checksums import checksum
from rvcast.pipeline.store.publishing.manifest import SCHEMA_FILE, Content, Part, PublishedTable

# A part is merged with the next if it is tiny, or has at most this many times the next one's rows.
# So a row is rewritten only a few times, and a table has few parts.
_TINY_BYTES, _GROWTH = 16 << 10, 2
# No merge reads more than this: under the write lock, and away from it.
QUICK_MERGE_BYTES, SLOW_MERGE_BYTES = 2 << 20, 32 << 20
# That limit gives way when a table has this many parts. DuckDB skips the files that a query does
# not need only while it needs at most 50.
_MOST_PARTS = 32
# A reader unpacks a whole row group at a time, and a row of lists is as large as many plain ones.
_GROUP_ROWS, _GROUP_ROWS_OF_LISTS = 122_880, 4096
# Names fit in a dictionary of this size. The search for one of prices is given up early.
_DICTIONARY_SIZE = 1024
_UNWRITTEN = ""


@dataclass(frozen=True)
class PartWriter:
    """Writes parts of one table, from a store whose latest write is `batch`.

    Parts are found in `published`, or in `target`, to which new ones are written.
    """

    connection: Connection
    table: PublishedTable
    batch: int
    published: Path
    target: Path
    merge_bytes: int = QUICK_MERGE_BYTES

    def advance(self, before: Content, rows: int, added: int) -> Content:
        """Publish the `added` rows that are newer than every part, of `rows` in all."""
        replaced = rows != before.rows + added
        coming = Part(_UNWRITTEN, replaced, self.batch, added, 0)
        parts = self._written(self._merged([*before.parts, coming] if added else before.parts))
        surplus = sum(part.rows for part in parts) - rows
        if surplus == 0:
            return Content([part._replace(hides=False) for part in parts], rows)
        return Content(parts, rows) if self._hidden(parts) == surplus else self.repair(parts)

    def repair(self, parts: list[Part]) -> Content:
        """Compare each part with the store, and write again those that differ. None then hides."""
        checked, after = [], -1
        for part in parts:
            if after < self.batch:
                last = min(part.last_batch, self.batch)
                stored = self._fingerprint(self._rows_between(after, last))
                file = part.file if stored == self._fingerprint_of(part) else _UNWRITTEN
                checked.append(Part(file, False, last, stored[0], part.size))
                after = last
        if added := self._fingerprint(self._rows_between(after, self.batch))[0]:
            checked.append(Part(_UNWRITTEN, False, self.batch, added, 0))
        parts = self._written(self._merged([part for part in checked if part.rows]))
        return Content(parts, sum(part.rows for part in parts))

    def write_schema(self, crc: str) -> None:
        """Make the table's folder, and the file that gives its columns unless it has this sum."""
        if checksum(path := self.target / SCHEMA_FILE) != crc:
            self._copy(f"FROM {self.table.name} LIMIT 0", path)

    def _merged(self, parts: list[Part]) -> list[Part]:
        merged: list[Part] = []
        for part in parts:
            while merged and self._should_merge(merged[-1], part, len(merged)):
                older = merged.pop()
                rows, size = older.rows + part.rows, older.size + part.size
                part = Part(_UNWRITTEN, older.hides or part.hides, part.last_batch, rows, size)
            merged.append(part)
        return merged

    def _should_merge(self, older: Part, newer: Part, count: int) -> bool:
        alike = older.size < _TINY_BYTES or older.rows <= _GROWTH * newer.rows
        return alike and (older.size + newer.size <= self.merge_bytes or count >= _MOST_PARTS)

    def _written(self, parts: list[Part]) -> list[Part]:
        written, after = [], -1
        for part in parts:
            if part.file == _UNWRITTEN:
                # A name is never used twice, since DuckDB caches what it has read by name.
                path = self.target / f"{time.time_ns() // 1000}-{token_hex(3)}.parquet"
                rows = self._copy(self._rows_between(after, part.last_batch), path)
                path = path.rename(path.with_stem(f"{path.stem}-{checksum(path)}"))
                part = Part(path.name, part.hides, part.last_batch, rows, path.stat().st_size)
            if part.rows:
                written.append(part)
            after = part.last_batch
        return written

    def _copy(self, query: str, path: Path) -> int:
        has_lists = any(kind.endswith("]") for kind in self.table.columns.values())
        options = (
            "FORMAT parquet, COMPRESSION snappy, WRITE_BLOOM_FILTER false, USE_TMP_FILE false, "
            f"DICTIONARY_SIZE_LIMIT {_DICTIONARY_SIZE}, "
            f"ROW_GROUP_SIZE {_GROUP_ROWS_OF_LISTS if has_lists else _GROUP_ROWS}"
        )
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as draft:
            copying = f"COPY ({query}) TO {literal(draft)} ({options})"
            [(rows,)] = self.connection.execute(copying).fetchall()
        return int(rows)

    def _hidden(self, parts: list[Part]) -> int:
        """Count the rows of these parts that the views would hide."""
        if not (hiding := [part for part in parts if part.hides]):
            return 0
        key = [identifier(name) for name in self.table.key]
        same = " AND ".join(f"old.{name} = new.{name}" for name in key)
        [(count,)] = self.connection.execute(
            f"SELECT count(*) FROM {self._scan(parts)} AS old SEMI JOIN ("
            f"SELECT {', '.join(key)}, max(batch) AS batch FROM {self._scan(hiding)} GROUP BY ALL"
            f") AS new ON {same} AND old.batch < new.batch"
        ).fetchall()
        return int(count)

    def _rows_between(self, after: int, last: int) -> str:
        return f"FROM {self.table.name} WHERE batch > {after} AND batch <= {last}"

    def _fingerprint(self, query: str) -> tuple[int, int]:
        """Count rows and sum their batches, which follow the clock and so tell writes apart."""
        [found] = self.connection.execute(f"SELECT count(*), sum(batch) FROM ({query})").fetchall()
        return found

    def _fingerprint_of(self, part: Part) -> tuple[int, int] | None:
        if checksum(self._path(part)) != part.crc:
            return None
        return self._fingerprint(f"FROM {self._scan([part])}")

    def _path(self, part: Part) -> Path:
        return (self.target if (self.target / part.file).exists() else self.published) / part.file

    def _scan(self, parts: list[Part]) -> str:
        listed = ", ".join(literal(pattern(self._path(part))) for part in parts)
        return f"read_parquet([{listed}], hive_partitioning = false)"
