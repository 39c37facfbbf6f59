"""Turn paths into streams of bytes, through folders, globs, gzip, zstd and zip."""

import glob
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePath, PurePosixPath
from typing import IO, Self

import zstandard

from rvcast.pipeline.common.errors import InputError
from rvcast.pipeline.sources.files import limits

PIECE_BYTES = limits.MB
BLOCK_BYTES = 16 * limits.MB
# Databento lists the symbols of its ids in this file, which is read before the others.
SYMBOLOGY = "symbology.csv"
ZIP_MARK = b"PK\x03\x04"

_SUFFIXES = {
    *(
        ".csv",
        ".tsv",
        ".txt",
        ".json",
        ".jsonl",
        ".ndjson",
        ".parquet",
        ".pq",
        ".feather",
        ".arrow",
    ),
    *(".xlsx", ".dbn", ".gz", ".zip", ".zst", ".zstd"),
}
_WORKBOOK = "xl/workbook.xml"
_Opener = Callable[[], IO[bytes]]
_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, zstandard.ZstdError)


@dataclass(frozen=True)
class InputStream:
    """One file's bytes, which can be read any number of times. `path` is set if they lie bare."""

    name: str
    pieces: Callable[[], Iterator[bytes]]
    limit: int
    path: Path | None = None

    @classmethod
    def of(cls, name: str, content: bytes) -> Self:
        starts = range(0, len(content), PIECE_BYTES)
        return cls(name, lambda: (content[at : at + PIECE_BYTES] for at in starts), len(content))

    def blocks(self, size: int | None = None) -> Iterator[bytes]:
        """Yield the bytes in blocks of about `size`. Any fault raises an InputError."""
        held: list[bytes] = []
        total = sent = 0
        try:
            for piece in self.pieces():
                held.append(piece)
                total += len(piece)
                if total > self.limit:
                    raise InputError(too_large(self.limit))
                if total - sent >= (size or BLOCK_BYTES):
                    yield b"".join(held)
                    held, sent = [], total
        except (*_DAMAGE, gzip.BadGzipFile) as error:
            raise InputError(_damaged(error)) from None
        except OSError as error:
            raise InputError(f"It cannot be read: {error.strerror or error}.") from None
        if total > sent:
            yield b"".join(held)

    def start(self) -> bytes:
        return next(self.blocks(4096), b"")[:4096]

    def whole(self, most: int = limits.WHOLE_BYTES) -> bytes:
        capped = InputStream(self.name, self.pieces, min(self.limit, most))
        return b"".join(capped.blocks())


def too_large(limit: int) -> str:
    return (
        f"It unpacks to more than {limit // limits.MB:,} MB, the limit for a file of its kind and "
        "size. If it is whole, unpack it or save it as CSV, and ingest that."
    )


def _damaged(error: Exception) -> str:
    return f"It is damaged or incomplete ({error}). Copy or download it again."


def find_files(arguments: Iterable[str | Path]) -> list[Path]:
    """List the files that these paths, folders and globs name, in order and once each."""
    found: list[Path] = []
    for argument in arguments:
        path = Path(argument).expanduser()
        # Path.glob takes no absolute pattern.
        matches = [path] if path.exists() else sorted(glob.glob(str(path), recursive=True))  # noqa: PTH207
        files = [file for match in matches for file in _files_in(Path(match))]
        if not files and path.is_dir():
            raise InputError(f"{path} holds no price files ({', '.join(sorted(_SUFFIXES))}).")
        if not files:
            raise InputError(f"{path}: there is no such file. Check the path.")
        found += files
    return list(dict.fromkeys(found))


def _files_in(path: Path) -> list[Path]:
    if path.is_dir():
        inside = (file for file in path.rglob("*") if _is_price_file(file.relative_to(path)))
        return sorted(file for file in inside if file.is_file())
    if not path.is_file():
        raise InputError(f"{path} is not a regular file. Save the prices to a file first.")
    return [path]


def _is_price_file(path: PurePath) -> bool:
    hidden = any(part.startswith((".", "~$", "__MACOSX")) and part != ".." for part in path.parts)
    return path.suffix.lower() in _SUFFIXES and not hidden and path.stem.lower() != "readme"


def unpack(path: Path) -> Iterator[InputStream]:
    """Yield the file, or what it holds. Its first bytes tell which, whatever it is called."""
    try:
        size = path.stat().st_size
    except OSError as error:
        raise InputError(f"It cannot be read: {error.strerror}.") from None
    opener: _Opener = partial(io.FileIO, path)
    bare = InputStream(path.name, partial(_read, opener), 2**63, path)
    limit = limits.unpacked_bytes(size)
    if not bare.start().startswith(ZIP_MARK):
        yield _decompressed(bare, opener, limit)
        return
    with closing(open_zip(path, limit)) as archive:
        if _WORKBOOK in archive.namelist():
            yield bare
            return
        for member in _members(archive):
            opener = partial(_opened, archive, member)
            packed = InputStream(f"{path.name}/{member.filename}", partial(_read, opener), limit)
            yield _decompressed(packed, opener, limit)


def holds_several(path: Path) -> bool:
    """Tell whether a file is an archive with more than one file that may hold prices."""
    if not zipfile.is_zipfile(path):
        return False
    with closing(open_zip(path, limits.unpacked_bytes(path.stat().st_size))) as archive:
        return _WORKBOOK not in archive.namelist() and len(_members(archive)) > 1


def _decompressed(stream: InputStream, opener: _Opener, limit: int) -> InputStream:
    start = stream.start()
    if start.startswith(b"\x1f\x8b"):
        return _tried(InputStream(stream.name, partial(_gunzipped, opener), limit))
    if start.startswith(b"\x28\xb5\x2f\xfd") or start[1:4] == b"\x2a\x4d\x18":
        return _tried(InputStream(stream.name, partial(_unzstd, opener), limit))
    return stream


def _tried(stream: InputStream) -> InputStream:
    """Unpack a stream once before parsing it, since it declares no size. Keep it if it is small."""
    blocks = stream.blocks()
    first = next(blocks, b"")
    return stream if sum(1 for _ in blocks) else InputStream.of(stream.name, first)


def open_zip(source: Path | IO[bytes], limit: int) -> zipfile.ZipFile:
    """Open an archive that declares at most `limit` bytes. zipfile reads no more than declared."""
    try:
        archive = zipfile.ZipFile(source)
    except (*_DAMAGE, OSError, ValueError, NotImplementedError) as error:
        raise InputError(_damaged(error)) from None
    if sum(member.file_size for member in archive.infolist()) > limit:
        archive.close()
        raise InputError(too_large(limit))
    return archive


def _members(archive: zipfile.ZipFile) -> list[zipfile.ZipInfo]:
    members = {PurePosixPath(member.filename): member for member in archive.infolist()}
    names = sorted(filter(_is_price_file, members), key=lambda name: (name.name != SYMBOLOGY, name))
    if not 0 < len(names) <= limits.ARCHIVE_MEMBERS:
        raise InputError(
            f"It holds {len(names):,} price files; an archive needs 1 to "
            f"{limits.ARCHIVE_MEMBERS:,}. Unpack it, and name the files to ingest."
        )
    return [members[name] for name in names]


def _read(opener: _Opener) -> Iterator[bytes]:
    with opener() as file:
        yield from iter(partial(file.read, PIECE_BYTES), b"")


def _gunzipped(opener: _Opener) -> Iterator[bytes]:
    with opener() as packed, gzip.open(packed) as file:
        yield from iter(partial(file.read, PIECE_BYTES), b"")


def _opened(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> IO[bytes]:
    try:
        return archive.open(member)
    except (RuntimeError, ValueError):
        raise InputError(
            "It is encrypted, or packed in an unusual way. Unpack it, and ingest what it holds."
        ) from None


def unzipped(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Iterator[bytes]:
    return _read(partial(_opened, archive, member))


def _unzstd(opener: _Opener) -> Iterator[bytes]:
    with opener() as file:
        yield from unzstd(file)


def unzstd(file: IO[bytes]) -> Iterator[bytes]:
    """Unpack frame by frame. zstandard's own stream ends quietly at a cut, and would hide it."""
    frame = None
    # A kilobyte unpacks to 32 MB at the very most.
    for packed in iter(partial(file.read, 1024), b""):
        while packed:
            frame = frame or zstandard.ZstdDecompressor().decompressobj()
            yield frame.decompress(packed)
            packed, frame = (frame.unused_data, None) if frame.eof else (b"", frame)
    if frame is not None:
        raise EOFError("it ends in mid-stream")
