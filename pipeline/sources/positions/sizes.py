"""An entry's size, from its quantity, multiplier, price and value, each checked by the others."""

from math import isclose, log10
from typing import NamedTuple

from rvcast.pipeline.common.errors import UsageError
from rvcast.pipeline.sources.positions.contracts import Lot, futures
from rvcast.pipeline.sources.positions.entries import PositionEntry
from rvcast.pipeline.sources.positions.market import MarketState

# A statement's prices are not today's, so two amounts agree if they are within this factor.
_AGREES = 1.3
# A stated value this many times the lots' own is a contradiction that could hide risk.
_CONTRADICTS = 3.0
_EXACT = 0.002  # The relative error of a value that was worked out from the row's own price.
_NEW_UNIT = 8.0  # No market moves by this factor in a day.


class Size(NamedTuple):
    """A notional, or lots with their point value, in a currency if that is known."""

    currency: str | None
    notional: float = 0.0
    lots: float = 0.0
    point_value: float | None = None

    @property
    def is_open(self) -> bool:
        return bool(self.lots or self.notional)


def size_of(entry: PositionEntry, lot: Lot | None, market: MarketState, said: list[str]) -> Size:
    """Find an entry's size, and add to `said` what was assumed. Raises UsageError if in doubt."""
    quantity, value, price = entry.quantity, entry.value, market.prices.get(entry.instrument)
    if quantity is None or (not quantity and entry.multiplier is None):
        is_small = lot and price and abs(value or 0) < lot.point_value * price / _CONTRADICTS
        if value and not entry.is_notional and (is_small or entry.kind == "future" or entry.expiry):
            said.append(
                "its market value is taken as its notional. If it is the open profit, the risk is "
                'far too low: add a column "quantity".'
            )
        return Size(entry.value_currency, value or 0.0)
    if not quantity:
        return Size(None)
    if entry.kind == "inverse":
        if (face := entry.multiplier or (lot and lot.point_value)) is None:
            raise UsageError("give this inverse contract's face value, as its multiplier.")
        said.append("an inverse contract is worth its face value in dollars, at any price.")
        return Size("USD", quantity * face)
    if entry.multiplier is None and value and entry.is_notional:
        if lot and price and not _agrees(stated := abs(value / quantity / price), lot.point_value):
            _disagree(
                entry, abs(quantity) * lot.point_value * price, lot.point_value / stated, said
            )
        elif not lot and abs(value) < (least := abs(quantity) * (entry.price or price or 0)) / 100:
            said.append(
                f"its notional of {value:,.0f} is used, though its quantity times its price is "
                f"{least:,.0f}. If it is in thousands, say so in the heading."
            )
        return Size(entry.value_currency, _signed(value, quantity))
    point_value, follows_units = _point_value(entry, lot, price, said)
    if point_value is None:
        return _by_market_value(entry, price, said)
    currency = _currency(entry, lot, point_value, said)
    if value and (entry.value_currency or currency) == (currency or entry.value_currency):
        point_value = _checked_by_value(entry, point_value, price, said)
    if (shift := market.shifts.get(entry.instrument)) and price and not follows_units:
        _mind_the_shift(entry, price, *shift, said)
    return Size(currency, 0.0, quantity, point_value)


def _point_value(
    entry: PositionEntry, lot: Lot | None, price: float | None, said: list[str]
) -> tuple[float | None, bool]:
    """Return the point value for the bars' prices, and whether their level bears it out."""
    own = entry.multiplier
    if lot and price and entry.price and entry.kind != "share":
        _refuse_a_premium(entry.price, price)
    if own is None and entry.kind == "units":
        return 1.0, False
    if lot and (own is None or isclose(own, lot.point_value)):
        said += [lot.remark] * bool(lot.remark and own is None)
        if price and entry.price and not _agrees(entry.price, price, 2) and not lot.follows_units:
            said.append(
                f"its price is {entry.price:g}, and that of the bars {price:g}. Check both."
            )
        return lot.point_value, lot.follows_units
    if own is None:
        return 1.0 if entry.kind == "share" else None, False
    if lot and lot.hundredths and isclose(abs(log10(own / lot.point_value)), 2):
        said.append(
            f"its multiplier of {own:g} is for prices in another unit, such as cents or pence. "
            f"The point value for the bars is {lot.point_value:g}."
        )
        return lot.point_value, lot.follows_units
    if price and entry.price and entry.price > 0 and not _agrees(entry.price, price, 2):
        unit = _unit(entry.price, price)
        if not _agrees(entry.price, unit * price):
            said.append(
                f"its price is {entry.price:g}, and that of the bars {price:g}. Check both."
            )
            return own, False
        said.append(
            f"its price of {entry.price:g} is in another unit than the bars' {price:g}, so the "
            f"point value is {own * unit:g}."
        )
        return own * unit, True
    if lot and not lot.remark:
        said.append(
            f"its multiplier of {own:g} is used, though the contract's is {lot.point_value:g}."
        )
    return own, False


def _refuse_a_premium(stated: float, price: float) -> None:
    """A price far below the future's, and not by a change of units, is not that future's."""
    if 0 < stated < price / _NEW_UNIT and not _agrees(stated / price, _unit(stated, price)):
        raise UsageError(
            f"its price is {stated:g}, and that of the bars {price:g}. If it is an option, give "
            'it a column "type" that says so. Otherwise mend the price.'
        )


def _unit(stated: float, price: float) -> float:
    """Return the power of ten that is nearest to the ratio of two prices."""
    return 10.0 ** round(log10(stated / price))


def _currency(
    entry: PositionEntry, lot: Lot | None, point_value: float, said: list[str]
) -> str | None:
    """A point value that is not the contract's may have been converted, so the row decides then."""
    if not (lot and lot.currency):
        return entry.currency
    if entry.kind != "units" and not isclose(point_value, lot.point_value):
        converted = _agrees(point_value, lot.point_value, 1.9) and not entry.currency
        return None if converted else entry.currency or lot.currency
    if entry.currency not in (None, lot.currency):
        said.append(
            f"its currency is given as {entry.currency}, but the contract is in {lot.currency}, "
            "which is used."
        )
    return lot.currency


def _checked_by_value(
    entry: PositionEntry, point_value: float, price: float | None, said: list[str]
) -> float:
    """Compare a row's value with its lots', and return the point value that stands."""
    assert entry.value and entry.quantity
    lots = abs(entry.quantity)
    own = entry.price if entry.price and (not price or _agrees(entry.price, price, 2)) else None
    worth = lots * point_value * (own or price or 0)
    agrees = worth > 0 and _agrees(abs(entry.value), worth)
    if entry.value < 0 < entry.quantity and (agrees or entry.is_notional):
        raise UsageError("the value is short and the quantity long. Keep one of them.")
    if agrees or worth <= 0:
        return point_value
    if own and entry.multiplier and isclose(100 * abs(entry.value), worth, rel_tol=_EXACT):
        said.append(
            "its value shows a multiplier in hundredths, so the point value is "
            f"{point_value / 100:g}."
        )
        return point_value / 100
    if worth > abs(entry.value):
        said.append(
            f"its market value of {entry.value:,.0f} is not the {worth:,.0f} of its quantity and "
            "multiplier, which are used. It may be the open profit."
        )
    else:
        _disagree(entry, worth, worth / abs(entry.value), said)
    return point_value


def _disagree(entry: PositionEntry, worth: float, ratio: float, said: list[str]) -> None:
    text = f"its value is {entry.value:,.0f}, but its quantity and point value give {worth:,.0f}."
    if not _agrees(ratio, 1, _CONTRADICTS):
        raise UsageError(f"{text} Mend the multiplier, or keep one of them.")
    said.append(f"{text} Check them.")


def _by_market_value(entry: PositionEntry, price: float | None, said: list[str]) -> Size:
    """Take the market value of lots whose point value is unknown, unless it looks like a profit."""
    assert entry.quantity
    name, price = entry.root, entry.price or price
    cure = (
        f'Add a column "point_value", or give the book contracts = {{ "{name}" = '
        '{ point_value = ..., currency = "..." } }, where a share has 1.'
    )
    if not entry.value:
        doubt = f" {name} is a known future, but this may be something else of that name."
        doubt = doubt * (name in futures()) if price else f" {entry.instrument} has no price yet."
        raise UsageError(f"the point value of {name} is not known.{doubt} {cure}")
    implied = abs(entry.value / entry.quantity / price) if price else 1.0
    if implied < 1 / _CONTRADICTS or entry.value < 0 < entry.quantity:
        raise UsageError(
            f"a market value of {entry.value:,.0f} cannot be what {entry.quantity:g} lots are "
            f"worth. It may be their open profit. {cure}"
        )
    if not _agrees(implied, 1) or entry.kind == "future" or entry.expiry:
        said.append(
            f"its market value is taken as its notional, which implies a point value of "
            f"{implied:.3g}. If it is the open profit, the risk is far too low. {cure}"
        )
    return Size(entry.value_currency, _signed(entry.value, entry.quantity))


def _mind_the_shift(
    entry: PositionEntry, price: float, before: float, is_new: bool, said: list[str]
) -> None:
    """Lots are valued at the price, so a change of its unit changes their risk as much."""
    if entry.price and _agrees(entry.price, price):
        return
    text = f"the price level of {entry.instrument} has shifted from {before:g} to {price:g}."
    if is_new and not _agrees(price, before, _NEW_UNIT):
        raise UsageError(
            f"{text} That is a change of units, so its lots cannot be valued. Mend the bars, give "
            'a notional, or add a column "price" in the unit that the point value is for.'
        )
    said.append(f"{text} If its unit has changed, check the quantity and the point value.")


def _signed(value: float, quantity: float) -> float:
    """Brokers often give the value without a sign, and the sign with the quantity."""
    return -abs(value) if quantity < 0 else value


def _agrees(one: float, other: float, factor: float = _AGREES) -> bool:
    return other / factor <= one <= other * factor
