"""Bring one portfolio's positions into one currency, by the book's `fx`."""

from dataclasses import replace

from rvcast.pipeline.common.errors import UsageError
from rvcast.pipeline.models.risk.portfolios import Position
from rvcast.pipeline.sources.positions.amounts import SHARED_SIGNS
from rvcast.pipeline.sources.positions.contracts import Lot, lot_of
from rvcast.pipeline.sources.positions.entries import Note, PositionEntry
from rvcast.pipeline.sources.positions.market import MarketState
from rvcast.pipeline.sources.positions.sizes import Size, size_of
from rvcast.pipeline.workspace.settings import Book

Rates = dict[str | None, float]


def converted(
    entries: list[PositionEntry], book: Book, market: MarketState, notes: list[Note]
) -> tuple[list[Position], str | None]:
    """Return one portfolio's positions, and the currency that they have been converted into.

    It adds to `notes` what was assumed, and raises UsageError if a size or a rate is in doubt.
    """
    lots, portfolio = [lot_of(entry, book, market) for entry in entries], entries[0].portfolio
    named = {book.currency, *book.fx, *(lot and lot.currency for lot in lots)}
    named |= {code for entry in entries for code in (entry.currency, entry.value_currency)}
    sizes = []
    for entry, lot in zip(entries, lots, strict=True):
        said: list[str] = []
        try:
            own, of_value = (_meant(code, named) for code in (entry.currency, entry.value_currency))
            entry = replace(entry, currency=own, value_currency=of_value)
            sizes.append(size_of(entry, lot, market, said))
        except UsageError as error:
            raise UsageError(f"{entry.where}: {error}") from None
        notes += [Note(f"{entry.where}: {text}", portfolio) for text in said]

    used = sorted({size.currency for size in sizes if size.currency and size.is_open})
    currency = book.currency or next(iter(used), None)
    rates = _rates(book, currency, used)
    if foreign := [f"{code} at {rates[code]:g}" for code in used if code != currency]:
        text = (
            f"Converted into {currency}: {', '.join(foreign)}. The risk of the exchange rates "
            "themselves is left out."
        )
        notes.append(Note(text, portfolio))
    # A notional beside its quantity is a broker's, and so is likely in the contract's currency.
    natural = {lot.currency for lot, it in zip(lots, entries, strict=True) if lot and it.quantity}
    if not currency and len(mixed := sorted(filter(None, natural))) > 1:
        text = (
            f"The contracts are in {' and '.join(mixed)}, and the amounts name no currency. They "
            "are taken to be in one already."
        )
        notes.append(Note(text, portfolio))
    positions = []
    for entry, lot, size in zip(entries, lots, sizes, strict=True):
        may_be_foreign = lot.currency not in (None, currency) if lot else size.lots and book.fx
        if currency and size.is_open and not size.currency and may_be_foreign:
            text = f"{entry.where}: no currency is given, so its amounts are taken in {currency}."
            notes.append(Note(text, portfolio))
        positions.append(_position(entry, lot, size, currency, rates))
    return positions, currency


def _meant(code: str | None, named: set[str | None]) -> str | None:
    """Take a sign such as $ for the one currency of that sign that is named anywhere else."""
    candidates = sorted(each for each in SHARED_SIGNS.get(code or "", ()) if each in named)
    if len(candidates) > 1:
        raise UsageError(f"{code} could be {' or '.join(candidates)}. Write the currency's code.")
    return next(iter(candidates), code)


def _rates(book: Book, currency: str | None, used: list[str]) -> Rates:
    rates = {None: 1.0, currency: 1.0} | {str(code): rate for code, rate in book.fx.items()}
    if lacking := [code for code in used if code not in rates]:
        keys = f'currency = "{currency}" and ' * (not book.currency)
        wanted = ", ".join(f"{code} = ..." for code in lacking)
        cure = (
            "Write each currency's code in place of its sign."
            if SHARED_SIGNS.keys() & {*used}
            else f"Give the book {keys}fx = {{ {wanted} }}, where each rate is the {currency} that "
            "one unit buys."
        )
        raise UsageError(
            f"It has amounts in {' and '.join(used)}, and no currency is converted without a rate. "
            + cure
        )
    return rates


def _position(
    entry: PositionEntry, lot: Lot | None, size: Size, currency: str | None, rates: Rates
) -> Position:
    rate = rates.get(size.currency, 1.0)
    per_point = size.point_value and size.point_value * rate
    if lot and not (size.lots or lot.remark or entry.kind == "inverse"):
        # A notional, too, can be sized in lots, if it is sure to be in their currency.
        lot_rate = rates.get(lot.currency, None if currency else 1.0)
        per_point = lot_rate and lot.point_value * lot_rate
    return Position(
        *(entry.portfolio, entry.instrument, size.notional * rate, size.lots, per_point),
        point_value=size.point_value,
        currency=size.currency or currency,
        name=entry.name,
    )
