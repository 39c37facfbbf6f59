"""Amounts as people write them: with a currency, or in thousands or millions."""

import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from math import isfinite
from numbers import Real
from typing import NamedTuple

from rvcast.pipeline.common.errors import UsageError
from rvcast.pipeline.sources.files.reading import quoted

LARGEST_AMOUNT = 1e30
"""An amount beyond this is a mistake in any currency, and its variance could overflow."""

SHARED_SIGNS = {"$": {"USD", "CAD", "AUD", "NZD", "HKD", "SGD", "TWD"}, "¥": {"JPY", "CNY", "CNH"}}
"""The currencies that each sign may stand for."""

_CODES = (
    "USD EUR GBP JPY CHF CAD AUD NZD CNY CNH HKD SGD INR KRW TWD SEK NOK DKK PLN CZK HUF RUB TRY "
    "ZAR BRL MXN ILS AED SAR MYR THB IDR"
)
_CURRENCIES = {code: code for code in _CODES.split()} | {
    **{"£": "GBP", "€": "EUR", "₹": "INR", "₩": "KRW", "₽": "RUB", "RMB": "CNY", "元": "CNY"},
    **{"US$": "USD", "HK$": "HKD", "A$": "AUD", "C$": "CAD", "S$": "SGD", "R$": "BRL"},
    **{"US DOLLAR": "USD", "US DOLLARS": "USD"},
    **{sign: sign for sign in SHARED_SIGNS},
}
_SCALES = {
    word: scale
    for scale, words in {
        1e3: "K 000 000S 1000 1000S THOUSAND THOUSANDS THS TSD 千",
        1e4: "万",
        1e5: "LAKH LAKHS LAC LACS",
        1e6: "M MM MN MLN MIO MIL MILLION MILLIONS 000000 000000S 百万",
        1e7: "CRORE CRORES",
        1e8: "亿",
        1e9: "B BN BLN MRD BILLION BILLIONS",
    }.items()
    for word in words.split()
}
_CODE = f"(?:{_CODES.replace(' ', '|')})"
SCALED_MONEY = (
    rf"(?:\b{_CODE}|[$£€¥₹])[ (]*(?:000|k|m[mn]?|mio|bn|thousand|million|billion)\b"
    rf"|(?<![\d.] )\b(?:[km]|mio\.? ){_CODE}\b"
)
"""A pattern for a scale beside a currency with no amount, such as `USD m` or `kEUR`."""

_SHARES = {"%", "PCT", "PERCENT", "PERCENTAGE", "BP", "BPS", "WEIGHT", "NAV"}
_FILLERS = {"IN", "OF", "X", "S"}
_TOKEN = r"(?:US|HK|[ACSR])?\$|[%£€¥₹₩₽]|百万|[千万亿元]|\d+S?\b|\d+|[^\W\d_千万亿元]+"
# Commas must part thousands, so that 1,5 is refused and not taken for 15.
_TYPED = r"[+-]?(?:[1-9]\d{0,2}(?:,\d{3})+|\d+(?:_\d+)*|(?=\.\d))(?:\.\d*)?(?:[eE][+-]?\d+)?"
_AROUND_DIGITS = r"([-+(]*)\s*([^\d.,+(-]*)(.*\d\.?)([^\d)-]*)([)-]?)"


class Unit(NamedTuple):
    """What some text says of the unit of amounts, and its other words."""

    scale: float = 1.0
    currency: str | None = None
    is_share: bool = False  # A percentage or a weight.
    words: tuple[str, ...] = ()

    @property
    def is_money(self) -> bool:
        return self.currency is not None


def unit_in(text: str) -> Unit:
    """Take apart a text such as `Exposure (USD 000s)`, `NotionalEUR` or `$m`."""
    text = re.sub("([a-z])([A-Z])", r"\1 \2", unicodedata.normalize("NFKC", text))
    text = re.sub(r"(?<=\d)[,.'’](?=\d)", "", text).upper()
    # kEUR and USDm have their scale and their currency in one word.
    text = re.sub(rf"\b(K|M|)({_CODE})(K|MM?|MN|BN|)\b", r"\1 \2 \3", text)
    unit = Unit()
    for token in re.findall(_TOKEN, text):
        if token in _SCALES:
            unit = unit._replace(scale=unit.scale * _SCALES[token])
        elif token in _CURRENCIES:
            if not (unit.currency and token in SHARED_SIGNS):
                unit = unit._replace(currency=_CURRENCIES[token])
        elif token in _SHARES:
            unit = unit._replace(is_share=True)
        elif token not in _FILLERS:
            unit = unit._replace(words=(*unit.words, token))
    return unit


def currency_of(text: str) -> str | None:
    """Return the currency that a text names, if it names nothing else."""
    return _CURRENCIES.get(text.strip().upper())


def split_amount(text: str) -> tuple[str, Unit]:
    """Part a cell such as `-£5.2m` into its signed digits and its unit, if it has nothing else."""
    text = unicodedata.normalize("NFKC", text).replace("−", "-").strip()
    if (match := re.fullmatch(_AROUND_DIGITS, text)) and (
        around := f"{match[2]} {match[4]}"
    ).strip():
        unit = unit_in(around)
        # A lone letter after a size may be a side: 10 S is short, and 10 B is no ten billion.
        has_side = re.search(r"(?i)(?<![\w$])[BSX](?![\w$])", around)
        if not (unit.words or unit.is_share or has_side) and (unit.is_money or unit.scale > 1):
            return match[1] + match[3].strip() + match[5], unit
    return text, Unit()


def amount_of(given: object) -> tuple[float, str | None] | None:
    """Return a number, or text such as 5e6, -4m, 500,000 or 2m EUR, with its currency if any."""
    if isinstance(given, str):
        digits, unit = split_amount(given)
        if not re.fullmatch(_TYPED, digits):
            return None
        amount, currency = float(digits.replace(",", "")) * unit.scale, unit.currency
    elif isinstance(given, Decimal) and given.is_finite():
        amount, currency = float(given), None
    elif isinstance(given, Real) and not isinstance(given, bool):
        if abs(given) > LARGEST_AMOUNT:  # type: ignore[operator]
            return None
        amount, currency = float(given), None
    else:
        return None
    return (amount, currency) if is_amount(amount) else None


def is_amount(value: float) -> bool:
    return isfinite(value) and abs(value) <= LARGEST_AMOUNT


def parse_amount(given: object, what: str, currencies: Iterable[str | None] = ()) -> float:
    """Parse an amount. If it names a currency, that must be each of the results' `currencies`."""
    if (parsed := amount_of(given)) is None:
        raise UsageError(
            f"{what}: {quoted(given)} is not an amount. Write it as 5e6, 5m or 5000000."
        )
    amount, named = parsed
    for currency in filter(None, currencies):
        if named and currency != named and currency not in SHARED_SIGNS.get(named, ()):
            raise UsageError(
                f"{what}: {quoted(given)} is in {named}, and the results are in {currency}. Give "
                f"it in {currency}."
            )
    return amount
