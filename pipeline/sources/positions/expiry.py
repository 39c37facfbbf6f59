"""The month of a futures contract, as a symbol or a column gives it."""

import re
from datetime import date
from typing import NamedTuple, Self

from rvcast.pipeline.sources.files.instruments.symbols import codes_of, fold

_LETTERS = "FGHJKMNQUVXZ"
_NAMES = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_NAMED = rf"(?P<month>{'|'.join(_NAMES)})[A-Z]*"
_MONTH, _DAY, _GAP = r"(?P<month>0[1-9]|1[0-2])", r"(?P<day>[0-3]?\d)", r"[ ,./'-]*"
_SHORT_MONTH, _YEAR = r"(?P<month>0?[1-9]|1[0-2])", r"(?P<year>(?:20)?\d\d)"
_FORMS = (
    rf"(?P<year>20\d\d){_MONTH}(?P<day>[0-3]\d)?",  # 202506, 20250620
    rf"(?P<year>20\d\d)[./-]{_SHORT_MONTH}(?:[./-]{_DAY})?",  # 2025-06-20
    rf"(?P<year>\d\d){_MONTH}(?P<day>[0-3]\d)?",  # 2506, 250620
    rf"{_SHORT_MONTH}[./-]{_YEAR}",  # 06/2025, 06-25
    rf"{_SHORT_MONTH}[./-](?P<day>1[3-9]|[23]\d)[./-]{_YEAR}",  # 6/20/2025
    rf"(?P<day>1[3-9]|[23]\d)[./-]{_SHORT_MONTH}[./-]{_YEAR}",  # 20.06.2025
    rf"(?:{_DAY}{_GAP})?{_NAMED}{_GAP}{_YEAR}",  # JUN25, 20-JUN-2025
    rf"{_NAMED}{_GAP}{_DAY}[ ,']+{_YEAR}",  # JUN 20 '25
    rf"(?:{_YEAR}{_GAP})?{_NAMED}",  # 2025-JUN, JUNE
    rf"(?P<month>[{_LETTERS}]) ?(?P<year>\d|(?:20)?\d\d)",  # M5
)
_AMONG_WORDS = (
    rf"(?<![A-Z])(?:{'|'.join(_NAMES)})(?:R?UARY|CH|IL|E|Y|UST|T|T?EMBER|OBER)?[ '-]*"
    r"(?:\d\d?(?: ?'|,? 20)|20)?\d\d(?!\d)|(?<![\d.])20[2-9]\d-?(?:0[1-9]|1[0-2])(?:-?[0-3]\d)?\b"
)
_TIME_OF_DAY = r"[ T]\d\d?:\d\d.*"


class Expiry(NamedTuple):
    """A contract's month. `year` has the digits that were written, and `day` is 0 if none was."""

    year: str
    month: int
    day: int = 0

    def is_same(self, other: Self) -> bool:
        """Tell whether the two agree in all that both of them say."""
        years = self.year.endswith(other.year) or other.year.endswith(self.year)
        days = self.day == other.day or not (self.day and other.day)
        return years and days and self.month == other.month

    def months_after(self, day: date) -> int:
        """Count the months from a day. An incomplete year is the first that is not long past."""
        cycle = 12 * 10 ** len(self.year)
        months = 12 * (int(self.year or 0) - day.year) + self.month - day.month
        return int((months + cycle // 5) % cycle - cycle // 5)

    def of_delivery(self, early: int) -> Self:
        """Turn a last day of trading into the contract's month, which is `early` months later."""
        if not (self.day and early):
            return self
        years, month = divmod(self.month - 1 + early, 12)
        return type(self)(str(int(self.year) + years).zfill(len(self.year)), month + 1)

    def __str__(self) -> str:
        if len(self.year) == 1:
            return _LETTERS[self.month - 1] + self.year
        return f"{self.day or ''}{_NAMES[self.month - 1].title()}{self.year[-2:]}"


def parse_expiry(text: str) -> Expiry | None:
    """Parse a month or a date on its own. A date such as 03/06/2025 says no month for sure."""
    text = re.sub(_TIME_OF_DAY, "", fold(text)).removesuffix(".0")
    for form in _FORMS:
        if match := re.fullmatch(form, text):
            month, day = match["month"], match.groupdict().get("day")
            names = _NAMES if month in _NAMES else tuple(_LETTERS)
            number = int(month) if month.isdecimal() else names.index(month) + 1
            return Expiry(match["year"] or "", number, int(day or 0))
    return None


def expiries_among(text: str, root: str) -> list[Expiry]:
    """List the expiries that a description names, as in `E-mini S&P 500 Jun 2025 (ESM5)`."""
    if whole := expiry_in(text, root):
        return [whole]
    words = re.findall(r"\w+", fold(text))
    found = [parse_expiry(month) for month in re.findall(_AMONG_WORDS, fold(text))]
    found += [expiry_in(w, root) for w in words if any(c.root == root for c in codes_of(w))]
    expiries: list[Expiry] = []
    for expiry in filter(None, found):
        expiries += [expiry] * (not any(map(expiry.is_same, expiries)))
    return expiries


def expiry_in(symbol: str, root: str = "") -> Expiry | None:
    """Find the expiry of a contract's code, such as ESM5 or BTCUSDT_250328, or of a bare month."""
    if bare := parse_expiry(symbol):
        return bare
    codes = sorted(codes_of(symbol), key=lambda code: code.root != root)
    if not codes:
        return None
    found = Expiry(codes[0].year, codes[0].month)
    # Weekly contracts share their month, and only the rest of the code has their day.
    dated = parse_expiry(fold(symbol).removeprefix(codes[0].root).strip(" _-"))
    return dated if dated and dated.is_same(found) else found
