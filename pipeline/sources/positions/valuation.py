"""Set entries against a book and its prices: their sizes, their currencies and their expiries."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

from rvcast.pipeline.common.errors import UsageError
from rvcast.pipeline.models.risk.expiries import ContractBars
from rvcast.pipeline.models.risk.portfolios import Portfolios, Position
from rvcast.pipeline.sources.files.instruments.symbols import Symbols, fold
from rvcast.pipeline.sources.files.reading import quoted
from rvcast.pipeline.sources.positions.contracts import futures
from rvcast.pipeline.sources.positions.currencies import converted
from rvcast.pipeline.sources.positions.entries import Listed, Note, PositionEntry
from rvcast.pipeline.sources.positions.expiry import Expiry, expiry_in
from rvcast.pipeline.sources.positions.given import Amounts, given_entries
from rvcast.pipeline.sources.positions.market import MarketState
from rvcast.pipeline.workspace.settings import Book
from rvcast.pipeline.workspace.settings.values import did_you_mean


@dataclass(frozen=True)
class Held:
    """A book's complete portfolios, why any other was left out, and notes on those that are in."""

    portfolios: Portfolios
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def held_of(listed: Listed, book: Book, market: MarketState) -> Held:
    """Value each portfolio, or leave it out whole. Every entry's instrument is in the book."""
    by_portfolio = defaultdict[str, list[PositionEntry]](list)
    for entry in listed.entries:
        by_portfolio[entry.portfolio].append(entry)
    expiries, notes, problems = _Expiries(book, market), list(listed.notes), list(listed.problems)
    positions, currencies = [], {}
    for name, entries in by_portfolio.items():
        try:
            own, currencies[name] = converted(entries, book, market, notes)
        except UsageError as error:
            problems.append(f"Portfolio {quoted(name)} has no forecast. {error}")
        else:
            positions += expiries.placed(entries, own, notes)
    said = {
        name: tuple(dict.fromkeys(note.text for note in notes if note.portfolio in (None, name)))
        for name in currencies
    }
    portfolios = Portfolios.of(positions, book.instruments, currencies, said, expiries.bars)
    return Held(portfolios, problems, list(dict.fromkeys(t for own in said.values() for t in own)))


def held_in_python(
    notionals: Amounts | None,
    lots: Amounts | None,
    book: Book,
    market: MarketState,
    symbols: Symbols,
) -> Held:
    """Value positions that were given in Python. Raises UsageError if any cannot be used."""
    entries = given_entries(notionals, lots, symbols, book.instruments[0])
    for entry in entries:
        if entry.instrument not in book.instruments:
            raise UsageError(unknown_instrument(entry.symbol, book.instruments))
    held = held_of(Listed(entries), book, market)
    if held.problems:
        raise UsageError("\n".join(held.problems))
    return held


def unknown_instrument(name: str, instruments: Sequence[str]) -> str:
    """Say that a position is in something that the book does not forecast."""
    listed = ", ".join(instruments[:8]) + (", …" if len(instruments) > 8 else "")
    guess = did_you_mean(name, instruments)
    return f"{quoted(name)} is not an instrument of the book ({listed}).{guess}"


class _Expiries:
    """Matches the expiries of positions to the contracts of the bars, however each is spelt."""

    def __init__(self, book: Book, market: MarketState) -> None:
        self._book, self._market = book, market
        self.bars: dict[str, ContractBars] = {}
        self._known: dict[str, dict[str, Expiry | None]] = {}

    def placed(
        self, entries: list[PositionEntry], positions: list[Position], notes: list[Note]
    ) -> list[Position]:
        """Give each of a portfolio's positions its contract, or none if it is the series itself."""
        contracts = [self._contract(entry) for entry in entries]
        held = defaultdict[str, set[str]](set)
        for entry, contract, position in zip(entries, contracts, positions, strict=True):
            if position.notional or position.lots:
                held[entry.instrument].add(contract)
        series = {name: self._series(name, own) for name, own in held.items()}
        for entry in entries:
            is_past = entry.expiry and entry.expiry.months_after(self._market.day) < 0
            if is_past and self._market.prices and not self._market.is_history:
                notes.append(Note(f"{entry.name} seems to have expired.", entry.portfolio))
        return [
            position._replace(
                contract=contract * (contract != series.get(entry.instrument, contract))
            )
            for entry, contract, position in zip(entries, contracts, positions, strict=True)
        ]

    def _series(self, instrument: str, contracts: set[str]) -> str:
        """Return which of a portfolio's contracts is taken for the series that the book follows.

        Where the bars name no contracts it is the nearest. A backtest rolls a lone expiry.
        """
        if "" in contracts:
            return ""
        if instrument in self._market.with_contracts:
            return min(contracts) if self._market.is_history and len(contracts) == 1 else ""
        expiries = {name: it for name, it in self._known[instrument].items() if it}
        return min(
            contracts, key=lambda c: (expiries[c].months_after(self._market.day), expiries[c].day)
        )

    def _contract(self, entry: PositionEntry) -> str:
        if entry.expiry is None:
            return ""
        future = futures().get(entry.root) or futures().get(fold(entry.instrument))
        price = self._market.prices.get(entry.instrument, 0)
        early = future.early if future and future.trades_at(price) else 0
        wanted, known = entry.expiry.of_delivery(early), self._stored(entry, early)
        for name, expiry in known.items():
            if expiry.is_same(wanted) if expiry else name == fold(entry.symbol):
                if wanted.day:  # Another day of this month is then another contract.
                    known[name] = wanted
                return name
        known[name := f"{entry.instrument} {wanted.year}-{wanted.month}-{wanted.day}"] = wanted
        return name

    def _stored(self, entry: PositionEntry, early: int) -> dict[str, Expiry | None]:
        """Return the contracts of an instrument's bars, the last to trade first."""
        if (name := entry.instrument) not in self._known:
            self._known[name] = {}
            if name in self._market.with_contracts:
                self.bars[name] = ContractBars(self._book, self._market.bars_of(name))
                for contract in self.bars[name].contracts:
                    expiry = expiry_in(contract, entry.root)
                    self._known[name][contract] = expiry and expiry.of_delivery(early)
        return self._known[name]
