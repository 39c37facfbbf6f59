"""Work out the encoding of delimited text from its first bytes."""

import codecs
import re

from rvcast.pipeline.common.byte_order import marked_encoding
from rvcast.pipeline.common.errors import InputError
from rvcast.pipeline.sources.files.columns.words import meaning
from rvcast.pipeline.sources.files.values.spellings import DATE_WORDS

# Windows' code pages for simplified and traditional Chinese, Japanese, Korean and Russian.
_CODE_PAGES = ("gb18030", "cp950", "cp932", "cp949", "cp1251")
_LINES_TRIED = 20


def find_encoding(start: bytes, given: str | None) -> str | None:
    """Name the encoding to decode from, or return None for UTF-8 or a Western code page."""
    marked = marked_encoding(start)
    if marked or given:
        return None if marked == "utf-8-sig" else marked or given
    for name, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > 0.8 * len(high_bytes) and start.count(0) < 0.6 * len(start):
            return name
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", start)) > 0.02 * len(start) + 1:
        raise InputError(
            "It is not a kind of file that rvcast reads: CSV, TSV, JSON, Parquet, Arrow, DBN or "
            "xlsx, bare or in gzip, zip or zstd. Export it as CSV."
        )
    if start.isascii() or _decoded(start, "utf-8"):
        return None
    # Only in the right code page do the bytes spell the words of headers and dates.
    counts = {name: _known_words(_decoded(start, name)) for name in _CODE_PAGES}
    best = [name for name, count in counts.items() if count == max(counts.values()) > 0]
    return best[0] if len(best) == 1 else None


def _decoded(start: bytes, encoding: str) -> str:
    try:
        return codecs.getincrementaldecoder(encoding)().decode(start)
    except UnicodeError:
        return ""


def _known_words(text: str) -> int:
    lines = "\n".join(text.splitlines()[:_LINES_TRIED])
    words = {word for word in re.findall(r"[^\W\d]{2,}", lines) if not re.search("[A-Za-z]", word)}
    return sum(meaning(word) is not None for word in words) + len({*re.findall(DATE_WORDS, lines)})
