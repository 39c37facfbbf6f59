"""Join small files of one day each, since a large table is parsed far quicker than many small."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path

from rvcast.pipeline.sources.files import limits
from rvcast.pipeline.sources.files.columns.daily_files import DATE_IN_NAME
from rvcast.pipeline.sources.files.tables.unpack import InputStream
from rvcast.pipeline.workspace.settings.ingest import ReadOptions

_SMALL_BYTES, _BATCH_BYTES, _MOST_WAITING = 4 * limits.MB, 32 * limits.MB, 128 * limits.MB
_TWO_LINES = re.compile(rb"(?:\xef\xbb\xbf)?([^\n\0{\[]{1,2000}\n)[^\n\0]*\d")
_DATA = re.compile(rb"\d{4}|\d:\d\d")
_SEPARATOR = re.compile(rb"[,;\t|]")


@dataclass(frozen=True)
class Member:
    """One file of a download. `place` is the number of its path, and its own in an archive."""

    place: tuple[int, int]
    path: Path
    stream: InputStream
    options: ReadOptions
    written: datetime

    @property
    def full_name(self) -> str:
        return f"{self.path.parent}/{self.stream.name}"


@dataclass(frozen=True)
class FileBatch:
    """Files that are parsed as the one table `stream`, under a header of `skip` lines."""

    members: list[Member]
    stream: InputStream
    skip: int = 0

    @classmethod
    def of(cls, member: Member) -> "FileBatch":
        return cls([member], member.stream)


def batches(members: Iterable[Member]) -> Iterator[FileBatch]:
    """Group the files that have one header, and whose names differ only in their one date."""
    waiting: dict[tuple[bytes, str], list[tuple[Member, bytes]]] = {}
    sizes: dict[tuple[bytes, str], int] = {}
    for member in members:
        pattern, dates = re.subn(DATE_IN_NAME, "*", member.stream.name.rpartition("/")[2])
        text = next(member.stream.blocks(_SMALL_BYTES), b"") if dates == 1 else b""
        start = _TWO_LINES.match(text) if len(text) < _SMALL_BYTES else None
        if start is None:
            yield FileBatch.of(member)
            continue
        header = b"" if _DATA.search(start[1]) else start[0][: start.end(1)]
        folder, shape = member.full_name.rpartition("/")[0], _SEPARATOR.findall(start[1])
        kind = header, repr((folder, pattern, shape, member.options))
        in_memory = replace(member, stream=InputStream.of(member.stream.name, text))
        waiting.setdefault(kind, []).append((in_memory, text[len(header) :]))
        sizes[kind] = sizes.get(kind, 0) + len(text)
        fullest = max(sizes, key=sizes.__getitem__)
        if sizes[fullest] > _BATCH_BYTES or sum(sizes.values()) > _MOST_WAITING:
            del sizes[fullest]
            yield _joined(fullest[0], waiting.pop(fullest))
    for kind, files in waiting.items():
        yield _joined(kind[0], files)


def _joined(header: bytes, files: list[tuple[Member, bytes]]) -> FileBatch:
    members = [member for member, _ in files]
    if len(members) == 1:
        return FileBatch.of(members[0])
    lines = (part for _, rows in files for part in (rows, b"" if rows.endswith(b"\n") else b"\n"))
    stream = InputStream.of(members[0].stream.name, b"".join([header, *lines]))
    return FileBatch(members, stream, skip=int(bool(header)))
