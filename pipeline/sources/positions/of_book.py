"""Take from a file of positions the portfolios that lie within one book."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

from rvcast.pipeline.common.errors import RvcastError
from rvcast.pipeline.sources.files.instruments.symbols import Symbols
from rvcast.pipeline.sources.files.reading import quoted
from rvcast.pipeline.sources.positions.entries import Listed
from rvcast.pipeline.sources.positions.reader import read_positions
from rvcast.pipeline.sources.positions.valuation import unknown_instrument
from rvcast.pipeline.workspace.settings import Book

_LARGEST_FILE = 2**24  # In bytes. A larger one is no list of positions, and would delay forecasts.
_FILES_REMEMBERED = 256


def listed_for(
    book: Book, path: Path, sharing: Sequence[Book], aliases: Mapping[str, str]
) -> Listed:
    """Take a book's entries from a file. Each of the books `sharing` it takes what it covers.

    A portfolio is left out whole if any of its positions is not in the book, since the risk of the
    rest could be far from its own.
    """
    instruments = tuple(dict.fromkeys(i for other in (book, *sharing) for i in other.instruments))
    try:
        listed = _read(path, _content(path), instruments, (*aliases.items(),))
    except Exception as error:  # Whatever the file holds, the forecasts go on.
        cause = error if isinstance(error, RvcastError) else f"Cannot read {path}: {error}."
        return Listed(problems=[f"No portfolio has a forecast. {cause}"])

    wanted: dict[str, set[str]] = {}
    for entry in listed.entries:
        is_open = bool(entry.quantity or entry.value)
        wanted.setdefault(entry.portfolio, set()).update([entry.instrument] * is_open)
    own, problems = set(book.instruments), list(listed.problems)
    for portfolio, names in wanted.items():
        anothers = names.isdisjoint(own) and not names.isdisjoint(instruments)
        if not (anothers or any(names.issubset(other.instruments) for other in sharing)):
            problems.append(
                f"Portfolio {quoted(portfolio)} of {path} has no forecast: "
                f"{unknown_instrument(min(names - own), book.instruments)} Add it to the book, or "
                "give it a portfolio of its own."
            )
    kept = [e for e in listed.entries if wanted[e.portfolio] <= own and e.instrument in own]
    return replace(listed, entries=kept, problems=problems)


def _content(path: Path) -> bytes:
    if not path.is_file():
        raise RvcastError(f"Cannot read {path}: there is no such file. Check the path.")
    if path.stat().st_size > _LARGEST_FILE:
        raise RvcastError(f"{path} is too large to be a list of positions. Check the path.")
    return path.read_bytes()


@lru_cache(_FILES_REMEMBERED)
def _read(
    path: Path, content: bytes, instruments: tuple[str, ...], aliases: tuple[tuple[str, str], ...]
) -> Listed:
    """Parse a file once for each content that it has had."""
    listed = read_positions(path, Symbols(instruments, dict(aliases)))
    if path.read_bytes() != content:
        raise RvcastError(f"{path} changed as it was read. Replace it by a rename.")
    return listed
