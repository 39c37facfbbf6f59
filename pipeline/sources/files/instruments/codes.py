"""The codes by which exchanges and vendors name futures contracts, spreads and options.

Every pattern here matches a symbol in capitals, with single blanks.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date

_LETTERS = "FGHJKMNQUVXZ"
_NAMES = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_NAME = "|".join(_NAMES)
# A contract is seldom traded more than this long before its month.
_MONTHS_LISTED = 24

_EXCHANGES = (
    "CME|CME_MINI|CBOT|CBOT_MINI|CBT|NYMEX|NYM|COMEX|CMX|NYB|GLOBEX|ICE|ICEUS|ICEEU|ICEEUR|EUREX|"
    "SHFE|SHF|XSGE|DCE|XDCE|CZCE|CZC|ZCE|XZCE|CFFEX|CFE|CFX|CCFX|INE|XINE|GFEX|GFE|"
    "NSE|NFO|BFO|MCX|SGX|HKEX|HKFE|HK|OSE|TAIFEX|MOEX|BMFBOVESPA"
)
# What vendors put around a code: /ESH25, SHFE.rb2505, ESH25-CME, ESH5 Index.
_WRAPPED = (
    rf"(?:[/@]|(?:{_EXCHANGES})[.:])?(.+?)"
    rf"(?:(?:_FUT)?[._:-](?:{_EXCHANGES})| INDEX| COMDTY| CURNCY)?"
)
_ROOT = r"(?P<root>[A-Z0-9&]+?)"
_MONTH = r"(?P<month>0[1-9]|1[0-2])"
_NAMED = rf"(?P<month>{_NAME})"
_YEAR = r"(?P<year>(?:20)?\d\d)"
_LETTER = rf"(?P<month>[{_LETTERS}])"
# Years from 40 to 69 are left out: EU50 and DAX40 are indices.
_LETTER_CODE = rf"(?P<root>[A-Z0-9]{{1,4}}?) ?{_LETTER} ?(?P<year>\d|[0-37-9]\d|20\d\d)"

# Nothing but a contract is written in these ways.
_UNMISTAKABLE = (
    rf"{_ROOT} SI (?P<year>\d{{4}}){_MONTH}\d\d [CP]S",  # Eurex: FDAX SI 20250620 CS
    rf"{_ROOT} FM{_LETTER}\d\d(?P<year>\d\d)!?",  # ICE: Z FMH0025!
    rf"{_ROOT} {_MONTH}-{_YEAR}",  # NinjaTrader: ES 03-25
    rf"{_ROOT}[ _-](?:\d\d? ?)?{_NAMED}(?:\d\d')?[ '-]?{_YEAR}(?: FUT)?",  # FDAX JUN 25
    rf"{_ROOT}(?P<year>\d\d){_NAMED}FUT",  # India: NIFTY25MARFUT
    rf"{_ROOT}\d\d{_NAMED}(?P<year>\d\d)F(?:UT)?",  # India: NIFTY27MAR25FUT
    rf"{_ROOT}-(?P<month>[1-9]|1[0-2])\.(?P<year>\d\d)",  # Moscow: SI-3.25
)
# These are also the names of shares and indices, such as ABEV3 and SYM1.
_MISTAKABLE = (
    _LETTER_CODE,  # ESH5
    rf"(?P<root>[A-Z]+)[ _]?{_YEAR}{_MONTH}",  # China: RB2505. Also TXF202503.
    rf"(?P<root>[A-Z]+)[ _]{_YEAR}{_MONTH}[0-3]\d",  # FDAX 20250620, BTCUSDT_250328
    rf"(?P<root>[A-Z]{{2}})(?P<year>\d){_MONTH}",  # Zhengzhou: CF505
    rf"(?P<root>[A-Z]+){_NAMED}{_YEAR}",  # FDAXJUN25
)
_CONTINUOUS = (
    r"(?:[/@]|KQ\.M@[A-Z]+\.)?([A-Z0-9]+?)"
    rf"(?:=F|\.[CNV]\.0|1!|1 INDEX|1 COMDTY|-I|\$N?|(?:888|8888|9999)(?:\.(?:{_EXCHANGES}))?|)"
)
_PLAIN_LETTER_CODE = re.sub(r"\?P<\w+>", "", _LETTER_CODE)
_NOT_OUTRIGHTS = (
    rf"{_PLAIN_LETTER_CODE}[-:]{_PLAIN_LETTER_CODE}.*",  # ESH5-ESM5
    rf"{_PLAIN_LETTER_CODE} [CP][\d.]+",  # ESH5 C5000
    r"UD:.*|[A-Z0-9]+:[A-Z0-9]{2} .*\d.*",  # CME strategies: ES:BF H5-M5-U5
    r"[A-Z0-9]+\.[A-Z]\.[A-Z]{3}\d\d\..+",  # FDAX.S.JUN25.SEP25.SPD
    r"[A-Z0-9]+ SI \d{8} (?![CP]S$).+",  # Eurex options
    rf"[A-Z0-9]+ F[A-Z][{_LETTERS}]\d{{4}}[-_.].+",  # ICE spreads and options
    r"(?:[A-Z]+ )?[A-Z]{1,2}\d{3,4}[&-][A-Z]{1,2}\d{3,4}",  # China: SP M2505&M2509
    r"(?:[A-Z]+\.)?[A-Z]{1,2}\d{3,4}-?[CP]-?\d+(?:\.[A-Z]+)?",  # China: M2505-C-3000
    rf"[A-Z:&]+\d\d(?:{_NAME}|[1-9OND]\d\d)[\d.]+[CP]E",  # India: NIFTY25MAR22500CE
    rf"[A-Z]+-\d\d?(?:{_NAME})\d\d-\d+-[CP]",  # Deribit: BTC-28MAR25-90000-C
    r"\d{6}(?:W\d)?/\d{6}(?:W\d)?",  # Taiwan, in the column of months: 202503/202504
)


@dataclass(frozen=True)
class Code:
    """One way to read a symbol as a contract. `year` has the one, two or four digits written."""

    root: str
    year: str
    month: int
    unmistakable: bool

    def could_trade_until(self, day: date) -> bool:
        """Tell whether the contract's month is near enough for its last bar to be on this day."""
        cycle: int = 12 * 10 ** len(self.year)
        return (12 * (int(self.year) - day.year) + self.month - day.month) % cycle <= _MONTHS_LISTED


def contract_codes(symbol: str) -> list[Code]:
    """List the ways to read a symbol as a contract, the likeliest first."""
    # RM2005 is more likely May 2020 of RM than June 2005 of R.
    return sorted(_codes(symbol), key=lambda code: (not code.unmistakable, len(code.root) < 2))


def _codes(symbol: str) -> Iterator[Code]:
    wrapped = re.fullmatch(_WRAPPED, symbol)
    for pattern in (*_UNMISTAKABLE, *_MISTAKABLE) if wrapped else ():
        if wrapped and (match := re.fullmatch(pattern, wrapped[1])):
            month = match["month"]
            names = _NAMES if month in _NAMES else tuple(_LETTERS)
            number = int(month) if month.isdecimal() else names.index(month) + 1
            yield Code(match["root"], match["year"], number, pattern in _UNMISTAKABLE)


def continuous_root(symbol: str) -> str | None:
    """Find the root of a vendor's continuous series, such as ES=F, @ES or RB888."""
    match = re.fullmatch(_CONTINUOUS, symbol)
    return match[1] if match else None


def is_not_outright(symbol: str) -> bool:
    """Tell whether a symbol names a spread or an option."""
    return any(re.fullmatch(pattern, symbol) for pattern in _NOT_OUTRIGHTS)
