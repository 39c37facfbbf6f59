"""Find the portfolios that a book holds. A fault in the file is reported, and never raised."""

from dataclasses import dataclass, field
from datetime import datetime
from functools import lru_cache
from pathlib import Path

from rvcast.pipeline.common.errors import RvcastError, UsageError
from rvcast.pipeline.models.risk.portfolios import UNNAMED, Portfolios, Position, unknown_instrument
from rvcast.pipeline.sources.files.reading import quoted
from rvcast.pipeline.sources.files.symbols import Symbols
from rvcast.pipeline.sources.positions import parse_amount, parse_positions
from rvcast.pipeline.store.writer import Store
from rvcast.pipeline.workspace.folder import Workspace

_LARGEST_FILE = 2**24  # In bytes. A larger one is no list of positions, and would delay forecasts.
_FILES_REMEMBERED = 256


@dataclass(frozen=True)
class Held:
    """A book's complete portfolios, and a message for each that had to be left out."""

    portfolios: Portfolios
    problems: list[str]
    notes: list[str] = field(default_factory=list)


def book_positions(
    workspace: Workspace,
    name: str,
    path: Path | None = None,
    *,
    store: Store | None = None,
    at: datetime | None = None,
) -> Held:
    """Read the book's positions file afresh, or another file in its place.

    A portfolio is left out whole if any of its positions is not in the book, since the risk of the
    rest could be far from its own. Books may share a file, and each takes what it covers.
    """
    book, settings = workspace.book(name), workspace.settings
    if path is not None:
        sharing = list(settings.books.values())
    elif book.positions:
        path = workspace.root / book.positions
        sharing = [other for other in settings.books.values() if other.positions == book.positions]
    else:
        return Held(Portfolios.of((), book.instruments), [])
    instruments = tuple(dict.fromkeys(i for other in (book, *sharing) for i in other.instruments))
    try:
        positions = _parsed(path, _content(path), instruments, (*settings.ingest.aliases.items(),))
    except Exception as error:  # Whatever the file holds, the forecasts go on.
        cause = error if isinstance(error, RvcastError) else f"Cannot read {path}: {error}."
        return Held(Portfolios.of((), book.instruments), [f"No portfolio has a forecast. {cause}"])

    wanted: dict[str, set[str]] = {}
    for position in positions:
        is_open = bool(position.notional or position.units)
        wanted.setdefault(position.portfolio, set()).update([position.instrument] * is_open)
    own, problems = set(book.instruments), []
    for portfolio, names in wanted.items():
        anothers = names.isdisjoint(own) and not names.isdisjoint(instruments)
        if not (anothers or any(names.issubset(other.instruments) for other in sharing)):
            problems.append(
                f"Portfolio {quoted(portfolio)} of {path} has no forecast: "
                f"{unknown_instrument(min(names - own), book.instruments)} Add it to the book, or "
                "give it a portfolio of its own."
            )
    kept = [p for p in positions if wanted[p.portfolio] <= own and p.instrument in own]
    return Held(Portfolios.of(kept, book.instruments), problems)


def typed_positions(workspace: Workspace, names: list[str], texts: list[str]) -> dict[str, Held]:
    """Parse positions typed as NAME=AMOUNT, for the first of these books that has them all."""
    amounts = []
    for text in texts:
        symbol, _, amount = text.rpartition("=")
        if not symbol.strip():
            raise UsageError(f"--position takes NAME=AMOUNT, as in ES=5e6, not {quoted(text)}.")
        amounts.append((symbol, parse_amount(amount, f"--position {symbol}")))
    lacking = {}
    for name in names:
        instruments = workspace.book(name).instruments
        symbols = Symbols(instruments, workspace.settings.ingest.aliases)
        held = [Position(UNNAMED, symbols.resolve(s).instrument or s, size) for s, size in amounts]
        lacking[name] = [p.instrument for p in held if p.instrument not in instruments]
        if not lacking[name]:
            return {name: Held(Portfolios.of(held, instruments), [])}
    nearest = min(lacking, key=lambda name: len(lacking[name]))
    cause = unknown_instrument(lacking[nearest][0], workspace.book(nearest).instruments)
    raise UsageError(f'Book "{nearest}": {cause} A portfolio must lie within one book.')


def position_problems(workspace: Workspace, name: str) -> list[str]:
    """List what is wrong with the book's positions file as it stands now."""
    return book_positions(workspace, name).problems


def _content(path: Path) -> bytes:
    if not path.is_file():
        raise RvcastError(f"Cannot read {path}: there is no such file. Check the path.")
    if path.stat().st_size > _LARGEST_FILE:
        raise RvcastError(f"{path} is too large to be a list of positions. Check the path.")
    return path.read_bytes()


@lru_cache(_FILES_REMEMBERED)
def _parsed(
    path: Path, content: bytes, instruments: tuple[str, ...], aliases: tuple[tuple[str, str], ...]
) -> list[Position]:
    """Parse a file once for each content that it has had."""
    positions = parse_positions(path, Symbols(instruments, dict(aliases)))
    if path.read_bytes() != content:
        raise RvcastError(f"{path} changed as it was read. Replace it by a rename.")
    return positions
