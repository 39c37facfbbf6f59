"""What a position's symbol names: an instrument, perhaps one expiry of it, or an option."""

import re
from typing import NamedTuple

from rvcast.pipeline.sources.files.instruments.codes import continuous_root
from rvcast.pipeline.sources.files.instruments.symbols import Symbols, codes_of, fold
from rvcast.pipeline.sources.positions.entries import Kind
from rvcast.pipeline.sources.positions.expiry import Expiry, expiries_among, expiry_in, parse_expiry

# What brokers put after a symbol: ES Jun'25 @CME, /ESM25:XCME, ES FUT 202506.
_TRIMMINGS = r" @\w+$|:X[A-Z]{3}$| \(.*\)| FUT(?:URES?)?\b"
_OPTION = (
    r"\b(?:CALLS?|PUTS?|OPTIONS?|FOP|OPT)\b|\d ?(?:[CP]E|[CP])$|\d-[CP]$|\d[ -]?[CP][ -]?\d{2,}"
    r"|\d [CP]\b"
)
_INVERSE = r"XBTUSD|[A-Z]+USD_(?:PERP|\d{6})|[A-Z]+-USD-(?:SWAP|\d{6})|PI_[A-Z]+USD"


class Name(NamedTuple):
    """A symbol taken apart. If no book has it, `instrument` is the symbol itself."""

    instrument: str
    root: str
    expiry: Expiry | None = None
    kind: Kind = ""
    is_known: bool = True


def parse_name(symbol: str, symbols: Symbols) -> Name:
    """Match a symbol as `ingest` does, or as a known name followed by a month."""
    name, brackets = _parse_outside_brackets(symbol, symbols), re.search(r" \((.*)\)", symbol)
    if not (brackets and name.is_known) or symbols.known(symbol):
        return name
    expiries = expiries_among(brackets[1], name.root)
    if (is_an_option := describes_option(brackets[1], name.root)) or len(expiries) > 1:
        return Name(symbol, fold(symbol), None, "option" if is_an_option else "", False)
    return name._replace(expiry=name.expiry or next(iter(expiries), None))


def _parse_outside_brackets(symbol: str, symbols: Symbols) -> Name:
    folded = fold(symbol)
    kind: Kind = "inverse" if re.fullmatch(_INVERSE, folded) else ""
    kind = "future" if folded.startswith("/") else kind
    trimmed = re.sub(_TRIMMINGS, "", folded)
    for text in (symbol, trimmed):
        listing = symbols.resolve(text)
        if not (listing.instrument and symbols.known(listing.instrument)):
            continue
        if listing.contract:
            roots = [code.root for code in codes_of(listing.contract)]
            root = next(filter(symbols.known, roots), roots[0])
            return Name(listing.instrument, root, expiry_in(listing.contract, root), kind)
        # A book may list one expiry as an instrument. Its root still gives the point value.
        codes = codes_of(text) if symbols.known(text) else []
        root = codes[0].root if codes else continuous_root(fold(text)) or fold(text)
        return Name(listing.instrument, root, None, kind)
    root, _, month = trimmed.lstrip("/").partition(" ")
    if (instrument := symbols.known(root)) and (expiry := parse_expiry(month)):
        return Name(instrument, root, expiry, kind)
    return Name(symbol, folded, None, "option" if is_option(symbol) else kind, False)


def is_option(text: str) -> bool:
    """Tell whether a symbol or a description is that of an option."""
    return re.search(_OPTION, fold(text)) is not None


def describes_option(text: str, root: str) -> bool:
    """Tell whether another name of a position in `root` is an option's. 6C or an ISIN is none."""
    is_legible = " " in text or text.isalpha() or root in fold(text)
    return is_legible and is_option(re.sub(rf"\b{re.escape(root)}\b", "", fold(text)))
