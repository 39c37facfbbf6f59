"""Match vendors' symbols to instruments and contracts."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from rvcast.pipeline.sources.files import limits
from rvcast.pipeline.sources.files.instruments.codes import (
    Code,
    continuous_root,
    contract_codes,
    is_not_outright,
)

NOT_OUTRIGHT = "spread or option"
NO_SYMBOL = "no readable symbol"

# MetaTrader 4 names its files by pair and bar: EURUSD60.
_PAIR_AND_BAR = r"(?<=\b[A-Z]{6})(?=(?:1|5|15|30|60)\b)"
_DATED = r"[^\W_]+?(20\d{4}|[ _-]\d{4,8}|[ _-]\d{0,2} ?[A-Za-z]{3}[ -]?\d{2,4})"
_NOT_SYMBOLS = (
    r"(?i)\d+|\d*(s|m|h|sec|min|mins|minute|minutes|hour|hourly)|[mh]\d\d?|bars?|prices?|data|"
    r"quotes?|ticks?|trades?|ohlcv?|candles?|klines|history|historical|intraday|export|sample|"
    r"full|last|bid|ask|futures?|continuous|(un)?adjusted|utc|gmt|sheet\d*|book\d*|dat|ascii"
)


@dataclass(frozen=True)
class Listing:
    """What a symbol stands for, or why its rows are left out."""

    instrument: str | None = None
    contract: str = ""
    refusal: str | None = None


def fold(text: str) -> str:
    """Spell a name in one way, whatever its letter case, width, blanks and form of accents."""
    return " ".join(unicodedata.normalize("NFKC", text).upper().split())


def is_spread_or_option(symbol: str) -> bool:
    return is_not_outright(fold(symbol))


def codes_of(symbol: str) -> list[Code]:
    return contract_codes(fold(symbol))


def guess_symbol(name: str) -> str | None:
    """Pick the word of a file's name that is its symbol: the only one left, or one in capitals."""
    stem = re.sub(r"(\.[A-Za-z]{2,7})+$", "", name.rpartition("/")[2])
    if codes_of(stem) and not _is_dated(stem):
        return stem
    words = [w for w in _words(stem) if not re.fullmatch(_NOT_SYMBOLS, w[0])]
    names = list(dict.fromkeys(word[0] for word in words))
    capitals = [name for name in names if name.isupper() or codes_of(name)]
    return next((found[0] for found in (names, capitals) if len(found) == 1), None)


def _words(name: str) -> list[re.Match[str]]:
    return list(re.finditer(r"[^\W_]+", re.sub(_PAIR_AND_BAR, " ", name[-200:])))


class Symbols:
    """Matches symbols to the books' instruments and the aliases, in any letter case.

    A symbol such as ESH5 is taken apart if its root is known, or if `expect_contracts` is set.
    """

    def __init__(self, instruments: Iterable[str], aliases: Mapping[str, str]) -> None:
        self._exact = {name: name for name in instruments}
        self._instruments = set(map(fold, self._exact))
        spelt = {fold(name): name for name in self._exact}
        self._exact |= {
            symbol: name if name in self._exact else spelt.get(fold(name), name)
            for symbol, name in aliases.items()
        }
        self._folded = {fold(symbol): name for symbol, name in self._exact.items()}
        self.expect_contracts = False
        self._spelt: dict[str, str] = {}

    def known(self, symbol: str) -> str | None:
        return self._exact.get(symbol) or self._folded.get(fold(symbol))

    def resolve(self, symbol: str | None) -> Listing:
        text = unicodedata.normalize("NFC", " ".join((symbol or "").split()))
        unprintable = any(unicodedata.category(c) in ("Cc", "Cs") for c in text)
        if not 0 < len(text) <= limits.SYMBOL_CHARACTERS or unprintable:
            return Listing(refusal=NO_SYMBOL)
        folded = fold(text)
        if name := self.known(text):
            # An alias renames a contract's instrument. The contract stays apart from the others.
            renamed = folded not in self._instruments and folded != fold(name)
            return Listing(name, folded if renamed and self._codes(folded) else "")
        if is_not_outright(folded):
            return Listing(refusal=NOT_OUTRIGHT)
        if root := self._root(folded):
            return Listing(self.known(root) or root, contract=folded)
        if (root := continuous_root(folded)) and (name := self.known(root)):
            return Listing(name)
        return Listing(self._spelt.setdefault(folded, text))

    def _codes(self, folded: str) -> list[Code]:
        # DAX30 is not November's DA, and NQ1 is not August's N.
        stem = folded.rstrip("0123456789")
        return [
            c for c in contract_codes(folded) if c.root == stem.strip(" _") or not self.known(stem)
        ]

    def _root(self, folded: str) -> str | None:
        codes = self._codes(folded)
        for code in codes:
            if self.known(code.root):
                return code.root
        # SYM1 and SYM2 may be two instruments, and not two Junes of SY.
        for code in codes:
            long_enough = len(code.root) > 1 or folded[1:5].isdecimal()
            if code.unmistakable or (self.expect_contracts and long_enough):
                return code.root
        return None

    def in_name(self, name: str) -> str | None:
        """Find the symbol in a file's or a sheet's name, if it names one known instrument."""
        words = _words(name)
        runs = [a.string[a.start() : b.end()] for i, a in enumerate(words) for b in words[i:][:4]]
        found = {run: self.resolve(run) for run in sorted(runs, key=len)}
        # In ES_202503.csv and ES_Mar2025.csv, the date is more likely the prices' than an expiry.
        known = {
            run: hit
            for run, hit in found.items()
            if hit.instrument in self._exact.values() and not (hit.contract and _is_dated(run))
        }
        if len({hit.instrument for hit in known.values()}) != 1 or any(
            hit.refusal == NOT_OUTRIGHT for hit in found.values()
        ):
            return None
        return list(known)[-1]


def _is_dated(run: str) -> bool:
    return re.fullmatch(_DATED, run) is not None
