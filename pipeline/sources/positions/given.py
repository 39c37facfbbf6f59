"""Positions that are typed on the command line or given in Python, as entries."""

from collections.abc import Iterable, Iterator, Mapping
from decimal import Decimal
from typing import Any

from rvcast.pipeline.common.errors import UsageError
from rvcast.pipeline.models.risk.portfolios import UNNAMED
from rvcast.pipeline.sources.files.instruments.symbols import Symbols
from rvcast.pipeline.sources.files.reading import quoted
from rvcast.pipeline.sources.positions.amounts import amount_of
from rvcast.pipeline.sources.positions.entries import PositionEntry
from rvcast.pipeline.sources.positions.names import parse_name

Amount = float | Decimal | str
Amounts = Mapping[str, Amount] | Mapping[str, Mapping[str, Amount]]
"""Amounts by instrument or expiry, or several such portfolios by name."""


def typed_entries(
    notionals: Iterable[str], lots: Iterable[str], symbols: Symbols
) -> list[PositionEntry]:
    """Parse the NAME=AMOUNT of each `--position`, and of each `--lots`."""
    entries = []
    for option, texts, example in (("--position", notionals, "5e6"), ("--lots", lots, "10")):
        for text in texts:
            symbol, _, amount = (part.strip() for part in text.rpartition("="))
            if not symbol:
                raise UsageError(
                    f"{option} takes NAME=AMOUNT, as in ES={example}, not {quoted(text)}."
                )
            where = f"{option} {symbol}"
            if not (entry := _entry(where, UNNAMED, symbol, amount, option == "--lots", symbols)):
                raise UsageError(
                    f"{where}: {quoted(amount)} is not an amount. Write it as {example}."
                )
            entries.append(entry)
    return entries


def given_entries(
    notionals: Amounts | None, lots: Amounts | None, symbols: Symbols, instrument: str
) -> list[PositionEntry]:
    """Check mappings or pandas objects, whose repeats all count. Messages cite `instrument`."""
    entries = []
    for what, given, size in (("notional", notionals, "5e6"), ("lots", lots, "10")):
        example = f'as in {{"{instrument}": {size}}}'
        for portfolio, symbol, amount in _items(given, example):
            where = f"The {what} of {symbol}"
            if hasattr(amount, "items"):
                raise UsageError(f'"{symbol}" is not an instrument. Give every portfolio a name.')
            if not (entry := _entry(where, portfolio, symbol, amount, what == "lots", symbols)):
                raise UsageError(f"{where} is {amount!r}. Give a finite number, {example}.")
            entries.append(entry)
    return entries


def _items(given: Any, example: str) -> Iterator[tuple[str, str, object]]:
    """Yield each amount after its portfolio and its symbol."""
    if given is None:
        return
    if not hasattr(given, "items"):
        raise UsageError(f"Give positions by instrument, {example}.")
    portfolios = list(given.items())
    if portfolios and not all(hasattr(held, "items") for _, held in portfolios):
        portfolios = [(UNNAMED, given)]
    for name, held in portfolios:
        if not (amounts := list(held.items())):
            raise UsageError(f'Portfolio "{name}" has no positions. Give some, {example}.')
        yield from ((str(name), str(symbol), amount) for symbol, amount in amounts)


def _entry(
    where: str, portfolio: str, symbol: str, given: object, in_lots: bool, symbols: Symbols
) -> PositionEntry | None:
    amount, name = amount_of(given), parse_name(symbol, symbols)
    if amount is None or (in_lots and amount[1]):
        return None
    if name.kind == "option":
        raise UsageError(f"{where}: this is an option, and rvcast does not value options.")
    return PositionEntry(
        *(where, portfolio, symbol, name.instrument, name.root, name.expiry, name.kind),
        quantity=amount[0] if in_lots else None,
        value=None if in_lots else amount[0],
        value_currency=amount[1],
    )
