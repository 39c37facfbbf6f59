"""What a lot is worth: by the book's `contracts`, or by the built-in table where that is sure."""

import tomllib
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import NamedTuple

from rvcast.pipeline.sources.files.instruments.symbols import fold
from rvcast.pipeline.sources.positions.entries import PositionEntry
from rvcast.pipeline.sources.positions.market import MarketState
from rvcast.pipeline.workspace.settings import Book

# Shares trade for 16 hours a day at most, and coins at weekends too.
_LONGEST_DAY_OF_SHARES = 16 * 60


@dataclass(frozen=True)
class Future:
    """A row of contracts.toml, which explains the fields."""

    value: float
    currency: str
    prices: tuple[float, float]
    namesake: str = ""
    hundredths: bool = False
    early: int = 0

    def trades_at(self, price: float) -> bool:
        return self.prices[0] <= price <= self.prices[1]


class Lot(NamedTuple):
    """A contract's point value in the units of the bars, and anything to be said about it."""

    point_value: float
    currency: str | None
    hundredths: bool  # A multiplier that differs by a factor of 100 is in the other unit.
    follows_units: bool = False  # The point value was chosen by the level of the price.
    remark: str = ""


@cache
def futures() -> dict[str, Future]:
    """Return the built-in futures by each of their names."""
    table = tomllib.loads((files(__package__) / "contracts.toml").read_text("utf-8"))
    found: dict[str, Future] = {}
    for root, row in table.items():
        names = root, *row.pop("also", ())
        found |= dict.fromkeys(names, Future(**row))
    return found


def lot_of(entry: PositionEntry, book: Book, market: MarketState) -> Lot | None:
    """Find an entry's contract, or None if it is not known for sure.

    The symbol as written comes before its instrument, since MES may be an alias of ES.
    """
    declared = {fold(name): contract for name, contract in book.contracts.items()}
    for name in (entry.root, fold(entry.instrument)):
        future = futures().get(name)
        built_in = _built_in(name, future, entry, book, market) if future else None
        if own := declared.get(name):
            same = built_in and built_in.point_value == own.point_value
            currency = own.currency or (built_in.currency if built_in and same else None)
            return Lot(own.point_value, currency, hundredths=True)
        if future and (built_in or name != fold(entry.instrument)):
            return built_in
    return None


def _built_in(
    name: str, future: Future, entry: PositionEntry, book: Book, market: MarketState
) -> Lot | None:
    """Apply a built-in contract, unless the entry could be a share or a coin of the same ticker."""
    if (price := market.prices.get(entry.instrument)) is None or entry.kind == "inverse":
        return None
    among_futures = _is_book_of_futures(book, market)
    is_future = not future.namesake or (
        entry.kind != "share"
        and (
            among_futures
            or entry.kind == "future"
            or entry.expiry is not None
            or entry.instrument in market.with_contracts
        )
    )
    if future.trades_at(price):
        sure = is_future or future.namesake == "apart"
        return Lot(future.value, future.currency, future.hundredths) if sure else None
    if is_future and future.hundredths and future.trades_at(100 * price):
        remark = f"{name} is quoted in cents, and its bars are in dollars."
        return Lot(100 * future.value, future.currency, True, True, remark)
    if future.namesake and not (among_futures and is_future):
        return None
    remark = (
        f"{price:g} is no usual price of the future {name}, so check its point value of "
        f"{future.value:g}. The book's `contracts` can give another."
    )
    return Lot(future.value, future.currency, False, remark=remark)


def _is_book_of_futures(book: Book, market: MarketState) -> bool:
    """Tell whether a book keeps the hours of futures, or has nothing else, one of them for sure."""
    minutes = book.bars_per_session * book.bar_minutes
    if _LONGEST_DAY_OF_SHARES < minutes < 24 * 60 and len(book.weekdays) <= 5:
        return True
    listed = {name: future for name in book.instruments if (future := futures().get(fold(name)))}
    return len(listed) == len(book.instruments) and any(
        not future.namesake
        or (future.namesake == "apart" and future.trades_at(market.prices.get(name, 0)))
        for name, future in listed.items()
    )
