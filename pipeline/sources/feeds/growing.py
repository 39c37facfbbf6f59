"""The part of a price file that is new and whole, while its writer may still be at work."""

import codecs
import re
import zlib
from dataclasses import dataclass

_PACKED = (b"PAR1", b"PK\x03\x04", b"\x1f\x8b", b"\x28\xb5\x2f\xfd")
_DATED = re.compile(rb"\d[-/.:]\d\d?[-/.:]\d|\d{8}")
_SEPARATOR = re.compile(rb"[,;\t|]")
_HEAD_BYTES = 65_536


@dataclass(frozen=True)
class Mark:
    """How much of a file has been read, and a checksum that shows if that has changed since."""

    length: int = 0
    checksum: int = 0


@dataclass(frozen=True)
class Portion:
    """`new` is the header and the lines since the last mark; it is empty if there are none."""

    new: bytes
    whole: bytes
    mark: Mark
    held_back: bool = False  # A last line has no line end yet.


def portion(content: bytes, since: Mark, abandoned: bool) -> Portion:
    """A line counts once it has its line end, or has all its cells in an `abandoned` file.

    A packed file comes whole: its format shows if it is cut short.
    """
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16", "ignore").encode("utf-8-sig")
    elif content.startswith(_PACKED) or b"\0" in content[:_HEAD_BYTES]:
        return Portion(content, content, Mark())
    end = max(content.rfind(b"\n"), content.rfind(b"\r")) + 1
    lines, rest = content[:end], content[end:]
    last = lines[-_HEAD_BYTES:].rstrip().splitlines()[-1:] or [b""]
    taken = rest if abandoned and _cells(rest) >= _cells(last[0]) else b""
    whole, mark = lines + taken, Mark(end, zlib.crc32(lines))
    if since.length and zlib.crc32(lines[: since.length]) == since.checksum:
        added = whole[since.length :]
        new = _header(lines[: since.length]) + added if added.strip() else b""
    else:
        # A writer may start with the header, long before its first bar.
        short = whole[:_HEAD_BYTES].strip()
        only_header = len(short.splitlines()) <= 3 and not _DATED.search(short)
        new = b"" if not short or (only_header and _cells(last[0]) > 1) else whole
    return Portion(new, whole, mark, held_back=bool(rest.strip()) and not abandoned)


def _header(lines: bytes) -> bytes:
    """The lines above the first that has a time and more than one cell."""
    above = b""
    for line in lines[:_HEAD_BYTES].splitlines(keepends=True):
        if _DATED.search(line) and _cells(line) > 1:
            break
        above += line
    return above


def _cells(line: bytes) -> int:
    return len(_SEPARATOR.findall(line)) + 1
