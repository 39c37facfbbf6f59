"""A file whose bars have been parsed, and the place where they wait until they are stored."""

import io
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from typing import IO, Self

import polars as pl

from rvcast.pipeline.common.errors import InputError
from rvcast.pipeline.sources.files.reading import Reading

ROWS_IN_MEMORY = 4_000_000

Frames = Callable[[], Iterable[pl.DataFrame]]


@dataclass(frozen=True)
class ParsedFile:
    """`bars()` yields frames of `BAR_SCHEMA`, and `written` is when their file was saved."""

    reading: Reading
    bars: Frames
    written: datetime | None = None

    def changed(self, change: Callable[[pl.DataFrame], pl.DataFrame]) -> Self:
        """Return the file with a change to each frame of its bars."""
        return replace(self, bars=lambda: map(change, self.bars()))


class Spool:
    """Keeps frames for later: in memory up to a limit, and beyond it in a temporary file."""

    def __init__(self) -> None:
        self._rows = 0
        self._file: IO[bytes] | None = None

    def keep(self, frames: Iterable[pl.DataFrame]) -> Frames:
        kept: list[pl.DataFrame | tuple[int, int]] = []
        for frame in frames:
            self._rows += frame.height
            kept.append(frame if self._rows <= ROWS_IN_MEMORY else self._write(frame))
        return lambda: self._read(kept)

    def _write(self, frame: pl.DataFrame) -> tuple[int, int]:
        frame.write_ipc(packed := io.BytesIO(), compression="lz4")
        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile()  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            return self._file.seek(0, io.SEEK_END), self._file.write(packed.getbuffer())
        except OSError as error:
            raise InputError(
                f"Its bars cannot be kept in {tempfile.gettempdir()}: {error.strerror}. Set TMPDIR "
                "to a folder with more room, or ingest fewer files at a time."
            ) from None

    def _read(self, kept: list[pl.DataFrame | tuple[int, int]]) -> Iterator[pl.DataFrame]:
        for item in kept:
            if isinstance(item, pl.DataFrame):
                yield item
            elif self._file:
                self._file.seek(item[0])
                yield pl.read_ipc(io.BytesIO(self._file.read(item[1])))
