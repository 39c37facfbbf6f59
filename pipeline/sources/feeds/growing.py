"""Find the new, complete lines of a price file whose writer may still be at work."""

import codecs
import re
import zlib
from collections.abc import Collection
from dataclasses import dataclass

from rvcast.pipeline.sources.files.columns.shapes import has_date, time_column
from rvcast.pipeline.sources.files.columns.words import meaning

_PACKED = (b"PAR1", b"PK\x03\x04", b"\x1f\x8b", b"\x28\xb5\x2f\xfd")
_SEPARATOR = re.compile(rb'[,;\t|]|":')  # The last is JSON's.
_DIGIT = re.compile(rb"\d")
_HEAD_BYTES = 65_536
_MOST_HEADER_LINES = 3


@dataclass(frozen=True)
class Mark:
    """A mark records how many bytes of a file were parsed, with a checksum to detect changes."""

    length: int = 0
    checksum: int = 0


@dataclass(frozen=True)
class Portion:
    """A portion is the part of a file that can be parsed now.

    `new` is the header and the lines since the last mark, and is empty if there are no such lines.
    """

    new: bytes
    whole: bytes
    mark: Mark
    held_back: bool = False  # A last line has no line end yet.
    only_header: bool = False  # The first bar is still to come.
    text: tuple[str, ...] = ()  # The new lines below the header that are no rows of prices.


def portion(content: bytes, since: Mark, abandoned: bool, names: Collection[str] = ()) -> Portion:
    """Split off the part of a file's content that can be parsed now.

    A line counts once it has its line end, or has all its cells in an `abandoned` file. A packed
    file is taken whole, since its format shows whether it is cut short. `names` are the headings
    that the configuration gives to columns.
    """
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16", "ignore").encode("utf-8-sig")
    elif content.startswith(_PACKED) or b"\0" in content[:_HEAD_BYTES]:
        return Portion(content, content, Mark())
    end = max(content.rfind(b"\n"), content.rfind(b"\r")) + 1
    lines, rest = content[:end], content[end:]
    last = lines[-_HEAD_BYTES:].rstrip().splitlines()[-1:] or [b""]
    first, header = _first_row(lines)
    taken = rest if abandoned and len(_cells(rest)) >= len(_cells(last[0])) else b""
    whole, mark = lines + taken, Mark(end, zlib.crc32(lines))
    held_back = bool(rest.strip()) and not abandoned
    if first is None and _is_only_a_header(whole, names):
        return Portion(b"", whole, Mark(), held_back, only_header=True)
    appended = since.length > len(header) and zlib.crc32(lines[: since.length]) == since.checksum
    added = whole[since.length if appended else len(header) :]
    new = whole if not appended else header + added if added.strip() else b""
    return Portion(new, whole, mark, held_back, text=_text(added, first, header) if first else ())


def _first_row(lines: bytes) -> tuple[bytes | None, bytes]:
    """Return the first line that has a time and a price, if any has, and the lines above it."""
    above = b""
    for line in lines[:_HEAD_BYTES].splitlines(keepends=True):
        if time_column(_cells(line)) is not None:
            return line, above
        above += line
    return None, lines


def _is_only_a_header(content: bytes, names: Collection[str]) -> bool:
    """Say whether there is nothing yet, or just a line of headings, perhaps under a title."""
    rows = [_cells(line) for line in content[:_HEAD_BYTES].splitlines() if line.strip()]
    if len(rows) > _MOST_HEADER_LINES or any(has_date(cell) for row in rows for cell in row):
        return False
    given = {name.casefold() for name in names}
    headings = [c for row in rows[-1:] for c in row if meaning(c) or c.casefold() in given]
    return not rows or bool(headings and len(rows[-1]) > 1 and b"{" not in content)


def _text(added: bytes, first: bytes, header: bytes) -> tuple[str, ...]:
    """Find the lines that have neither the shape of the first row, nor a time and a price."""
    width, headings = len(_cells(first)), {line.strip() for line in header.splitlines()}
    odd = (
        line
        for line in map(bytes.strip, added.splitlines())
        if len(_SEPARATOR.findall(line)) + 1 != width or not _DIGIT.search(line)
    )
    return tuple(
        line.decode(errors="replace")
        for line in odd
        if any(_cells(line)) and line not in headings and time_column(_cells(line)) is None
    )


def _cells(line: bytes) -> list[str]:
    cells = _SEPARATOR.split(line.removeprefix(codecs.BOM_UTF8))
    return [cell.decode(errors="replace").strip('"{}[] \r\n') for cell in cells]
