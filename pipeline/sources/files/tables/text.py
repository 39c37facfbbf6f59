"""Open delimited text as a table: encodings, line ends, separators and quotes."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain, pairwise

import polars as pl

from rvcast.pipeline.common.errors import InputError
from rvcast.pipeline.sources.files import limits
from rvcast.pipeline.sources.files.tables.cells import (
    HEAD_ROWS,
    LINE,
    MISSHAPEN,
    CellTable,
    Row,
    check_width,
    numbered,
)
from rvcast.pipeline.sources.files.tables.encodings import find_encoding
from rvcast.pipeline.sources.files.tables.unpack import InputStream

# A comma comes last, since it also stands inside numbers.
_SEPARATORS = "\t;|,"
# Each byte that is no UTF-8, as Python escapes it, is taken for Windows' Western code page.
_WESTERN = {0xDC00 + n: bytes([n]).decode("cp1252", errors="replace") for n in range(128, 256)}


def text_table(stream: InputStream, encoding: str | None) -> CellTable:
    text = _Text(stream, encoding)
    lines: list[str] = []
    for block in text.blocks(limits.MB):
        lines += block.decode().split("\n", HEAD_ROWS)[:-1]
        if len(lines) >= HEAD_ROWS:
            break
    separator = _separator(lines)
    head = [[cell.strip() for cell in _split(line, separator)] for line in lines[:HEAD_ROWS]]
    check_width(max(map(len, head), default=0))

    def chunks(skip: int, width: int) -> Iterator[pl.DataFrame]:
        line = 1
        for block in text.blocks():
            if line <= skip:
                *above, block = block.split(b"\n", skip - line + 1)
                line += len(above)
            if count := block.count(b"\n"):
                regular = _read_regular(block, separator, width, count)
                if regular is None:
                    yield _read_by_line(block, separator, width, line)
                else:
                    yield numbered(regular, line)
                line += count

    return CellTable(head, chunks, separator, guessed_code_page=lambda: text.guessed)


class _Text:
    """An input stream as blocks of whole lines, in UTF-8, each line ending in a line feed."""

    def __init__(self, stream: InputStream, encoding: str | None) -> None:
        self.stream = stream
        self.encoding = find_encoding(stream.start(), encoding)
        self.guessed = False

    def blocks(self, size: int | None = None) -> Iterator[bytes]:
        rest = b""
        for raw, following in pairwise(chain(self._decoded(size), [None])):
            block = rest + (raw or b"")
            if following is None and not block.endswith(b"\n"):
                block += b"\n"
            # A final carriage return waits, in case a line feed follows it.
            end = max(block.rfind(b"\n"), block.rfind(b"\r", 0, -1)) + 1
            block, rest = self._tidy(block[:end]), block[end:]
            _check_lines(block)
            _check_lines(rest)
            yield block

    def _decoded(self, size: int | None) -> Iterator[bytes]:
        if self.encoding is None:
            yield from self.stream.blocks(size)
            return
        try:
            yield from map(str.encode, codecs.iterdecode(self.stream.blocks(size), self.encoding))
        except UnicodeError:
            raise InputError(
                f"It is not {self.encoding} text throughout. Name its encoding with --encoding, "
                "or save it as UTF-8."
            ) from None

    def _tidy(self, block: bytes) -> bytes:
        if b"\r" in block:
            block = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if b"\0" in block:
            block = block.replace(b"\0", b"")
        if block.isascii():
            return block
        block = block.replace(codecs.BOM_UTF8, b"")
        try:
            block.decode()
        except UnicodeDecodeError:
            # Digits are the same in every code page. The symbols are checked later.
            self.guessed = True
            return block.decode(errors="surrogateescape").translate(_WESTERN).encode()
        return block


def _check_lines(block: bytes) -> None:
    start = 0
    while len(block) - start > limits.LINE_BYTES:
        start = block.rfind(b"\n", start, start + limits.LINE_BYTES + 1) + 1
        if not start:
            raise InputError(
                f"A line is longer than the limit of {limits.LINE_BYTES // 1024} kB. A price "
                "file has one row per line: export it as CSV."
            )


def _separator(lines: list[str]) -> str:
    """Find the first separator that most lines with digits have, outside quotes."""
    if lines and (declared := re.fullmatch(r'"?sep=([ -~\t])"?\s*', lines[0], re.IGNORECASE)):
        return declared[1]
    bare = [re.sub(r'"[^"]*"', "", line).strip(" ") for line in lines if re.search(r"\d", line)]
    counts = Counter(mark for line in bare or lines for mark in _SEPARATORS if mark in line)
    most = max(counts.values(), default=0)
    return next((mark for mark in _SEPARATORS if counts[mark] > most / 2), ",")


def _split(line: str, separator: str) -> Row:
    if '"' in line:
        try:
            return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except (csv.Error, ValueError):
            return [line]
    return line.split(separator)


def _read_regular(block: bytes, separator: str, width: int, lines: int) -> pl.DataFrame | None:
    """Split a block quickly, or return None unless every line has `width` cells."""
    mark = separator.encode()
    if block.count(mark) != lines * (width - 1) or (b'"' in block and mark + b' "' in block):
        return None
    try:
        cells = pl.read_csv(block, has_header=False, separator=separator, infer_schema=False)
    except pl.exceptions.PolarsError:
        return None
    return cells if cells.shape == (lines, width) else None


def _read_by_line(block: bytes, separator: str, width: int, first_line: int) -> pl.DataFrame:
    """Split each line on its own, so that a stray quote or separator spoils no other."""
    lines = (
        pl.Series("text", [block.decode()])
        .str.split("\n")
        .explode()
        .to_frame()
        .with_columns((pl.int_range(pl.len()) + first_line).alias(LINE))
        .filter(pl.col("text").str.strip_chars(f' \t"{separator}') != "")
    )
    if b'"' in block:
        # No NUL is left in the text, so one can stand for the separators outside quotes.
        split = pl.Series(
            ["\0".join(_split(text, separator)) for text in lines["text"]], dtype=pl.String
        )
        cells = split.str.split("\0")
    else:
        cells = lines["text"].str.split(separator)
    surplus = cells.list.slice(width).list.join("").str.strip_chars() != ""
    return lines.select(
        *(cells.list.get(i, null_on_oob=True).alias(str(i)) for i in range(width)),
        LINE,
        pl.when(surplus | (cells.list.len() < width)).then("text").alias(MISSHAPEN),
    )
