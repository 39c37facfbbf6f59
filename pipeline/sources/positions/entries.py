"""Positions as they were written, before they are set against a book and its prices."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from rvcast.pipeline.sources.files.instruments.symbols import fold
from rvcast.pipeline.sources.positions.expiry import Expiry

Kind = Literal["", "future", "share", "units", "inverse", "option", "cash"]
"""What a row says that it holds. A quantity of `units` is already lots times their size."""


@dataclass(frozen=True)
class PositionEntry:
    """One position as it was written. A short has a negative `quantity`, or else `value`."""

    where: str  # For messages: a file's line, or an option of the command.
    portfolio: str
    symbol: str
    instrument: str  # The symbol itself, if no book has it.
    root: str  # The symbol without its expiry, in capitals.
    expiry: Expiry | None = None
    kind: Kind = ""
    quantity: float | None = None
    multiplier: float | None = None
    price: float | None = None
    value: float | None = None
    is_notional: bool = True  # If not, `value` is a market value, which may be the open profit.
    currency: str | None = None
    value_currency: str | None = None

    @property
    def name(self) -> str:
        """The symbol, with the expiry if the symbol does not show it."""
        if self.expiry is None:
            return self.instrument if fold(self.instrument) == self.root else self.symbol
        in_symbol = fold(self.symbol).lstrip("/") != self.root
        return " ".join(self.symbol.split()) if in_symbol else f"{self.root} {self.expiry}"


class Note(NamedTuple):
    """Something that was left out or assumed, in one portfolio or in all."""

    text: str
    portfolio: str | None = None


@dataclass(frozen=True)
class Listed:
    """Some entries, with notes on them and a message for each portfolio that had to be dropped."""

    entries: list[PositionEntry] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
