"""Read a file of positions into entries. What is not understood is refused, or named in a note."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import cast

from rvcast.pipeline.common.listing import first_few
from rvcast.pipeline.models.risk.portfolios import UNNAMED
from rvcast.pipeline.sources.files.columns.words import key
from rvcast.pipeline.sources.files.instruments.symbols import Symbols, fold
from rvcast.pipeline.sources.files.reading import quoted
from rvcast.pipeline.sources.positions.amounts import currency_of, is_amount
from rvcast.pipeline.sources.positions.columns import choose_columns
from rvcast.pipeline.sources.positions.entries import Kind, Listed, Note, PositionEntry
from rvcast.pipeline.sources.positions.expiry import Expiry, expiries_among, expiry_in
from rvcast.pipeline.sources.positions.headings import SIZES, first_match
from rvcast.pipeline.sources.positions.names import Name, describes_option, is_option, parse_name
from rvcast.pipeline.sources.positions.records import Record, parse_numbers
from rvcast.pipeline.sources.positions.sections import PositionsSection, read_sections
from rvcast.pipeline.sources.positions.snapshots import Dated, held_now

_TOTAL = r"(?i)((grand|sub|overall) ?)?totals?\b.*|sum:?|合计"
_SAYS_SHORT = r"(?i)\b(?:short|sold|sell)\b"
_FRACTION = r"[+-]?0?[.,]\d*[1-9]\d*"
_NOTHING = {"", "0", "00", "na", "nan", "none", "null", "f", "fut", "xx", "perp", "perpetual"}
_LEFT_OUT = {
    "option": "Options are left out, so the true risk may be far greater",
    "cash": "Cash is left out",
    "history": "Trades, orders and closed positions are left out",
}


def read_positions(path: Path, symbols: Symbols) -> Listed:
    """Read every position in a file, or raise a ConfigError that names the first fault.

    Portfolios whose names differ only in letter case or the like are one, as first spelt.
    """
    said: list[str] = []
    records, spelt = [], dict[str, str]()
    left_out: dict[tuple[str, str | None], list[str]] = {}
    for section in read_sections(path, symbols, said):
        for record, name in _named(section, symbols, said):
            portfolio = record.text("portfolio") if "portfolio" in record.columns else UNNAMED
            portfolio = spelt.setdefault(fold(portfolio), portfolio)
            if (kind := _kind(record, name)) in _LEFT_OUT:
                owner = portfolio if kind == "option" else None
                left_out.setdefault((kind, owner), []).append(record.label())
            else:
                records.append((record, name, portfolio, cast(Kind, kind)))
    parse_numbers([record for record, *_ in records])
    notes = [Note(text) for text in said]
    rows = [_dated(each[0], _entry(*each, notes)) for each in records]
    entries = held_now(rows, notes)
    holders = {entry.portfolio for entry in entries}
    problems = []
    for (kind, owner), labels in left_out.items():
        text = f"{_LEFT_OUT[kind]}: {first_few(list(dict.fromkeys(labels)), 5)} of {path}."
        if owner is None or owner in holders:
            notes.append(Note(text, owner))
        else:
            problems.append(f"Portfolio {quoted(owner)} has no forecast. {text}")
    return Listed(entries, list(dict.fromkeys(notes)), problems)


def _named(
    section: PositionsSection, symbols: Symbols, said: list[str]
) -> Iterator[tuple[Record, Name]]:
    """Yield the rows of a section that hold something, each with what its symbol names."""
    columns = choose_columns(section, said)
    records = [Record(line, section, columns) for line in section.lines]
    above: Name | None = None
    for record, below in zip(records, [*records[1:], None], strict=False):
        symbol = record.text("instrument")
        name = parse_name(symbol, symbols)
        first = symbol or next(cell for cell in record.line.cells if cell)
        if not name.is_known and (re.fullmatch(_TOTAL, first) or record.is_blank()):
            if re.match(r"(?i)total \w", symbol) and record.texts(*SIZES):
                said.append(f"{record.line.where}: {quoted(symbol)} is taken for a total.")
            continue
        if section.header.layout.nested and not _is_cash(first):
            if " " not in symbol:
                above = name
                if below and " " in (text := below.text("instrument")) and not _is_cash(text):
                    continue
            elif above:
                month = re.search(r"[A-Z][a-z]{2}-\d\d", symbol)
                expiry = month and expiry_in(month[0])
                name = above._replace(
                    expiry=expiry, kind="option" if is_option(symbol) else above.kind
                )
                record.symbol = symbol if name.kind == "option" else above.root
        yield record, name


def _is_cash(text: str) -> bool:
    return first_match("kinds", text) == "cash" or currency_of(text) is not None


def _kind(record: Record, name: Name) -> str:
    """Say what a row holds, by all that it and its title say."""
    title = record.line.titles.kind
    kinds = {name.kind, *(first_match("kinds", text) for text in record.texts("kind"))}
    marks = {
        key(text.rstrip("0") if "." in text else text) for text in record.texts("right", "strike")
    }
    described = record.texts("description") + record.texts("instrument")[1:]
    if marks - _NOTHING or any(describes_option(text, name.root) for text in described):
        kinds.add("option")
    if re.fullmatch(_FRACTION, record.text("delta")):
        kinds.add("option")
    if not name.is_known and (title == "cash" or _is_cash(record.label(plain=True))):
        kinds.add("cash")
    # "Cash" is also a word for shares and for a way of settling, and EUR is a future's symbol.
    is_dated = any(key(text) not in _NOTHING for text in record.texts("expiry"))
    if name.is_known or is_dated or "future" in kinds:
        kinds.discard("cash")
    if title in ("option", "history"):
        kinds.add(title)
    if any(key(column.heading) == "shares" for column in record.columns.get("quantity", ())):
        kinds.add("share")
    order = (*_LEFT_OUT, "inverse", "future", "share")
    return next((kind for kind in order if kind in kinds), record.section.header.layout.kind)


def _entry(
    record: Record, name: Name, portfolio: str, kind: Kind, notes: list[Note]
) -> PositionEntry:
    record.check_width()
    symbol = record.symbol or record.text("instrument")
    if not (symbol and portfolio):
        raise record.error(f"name the {'portfolio' if symbol else 'instrument'}, which is blank.")
    if unknown := [text for text in record.texts("kind") if not first_match("kinds", text)]:
        text = f"The type {quoted(unknown[0])} is taken to move in line with its price."
        notes.append(Note(text, portfolio))
    numbers = record.numbers
    role = "notional" if "notional" in numbers else "value"
    quantity, value, multiplier = map(numbers.get, ("quantity", role, "multiplier"))
    if "long" in numbers or "short" in numbers:
        quantity = numbers.get("long", 0) - abs(numbers.get("short", 0))
    if quantity is None and value is None:
        raise record.error("give a notional or a quantity.")
    if multiplier is not None:
        if multiplier <= 0 or numbers.get("magnifier", 1) <= 0:
            raise record.error("point_value must be above zero. A short has a negative quantity.")
        multiplier /= numbers.get("magnifier", 1)
    for size in (value or 0, (quantity or 0) * (multiplier or 1)):
        if not is_amount(size):
            raise record.error(f"{size:g} cannot be the size of a position. Correct it.")
    size = quantity if quantity is not None else value or 0
    if size and (sign := _sign(record, size, notes, portfolio)):
        quantity, value = (it and sign * abs(it) for it in (quantity, value))
    return PositionEntry(
        record.line.where,
        portfolio,
        symbol,
        name.instrument,
        name.root,
        _expiry(record, name),
        kind,
        quantity,
        multiplier,
        numbers.get("price"),
        value,
        role == "notional",
        record.currency_of("multiplier"),
        record.currency_of(role),
    )


def _sign(record: Record, size: float, notes: list[Note], portfolio: str) -> int | None:
    """Return the sign that a row's side or its title gives, if either gives one."""
    layout, side = record.section.header.layout, record.text("side")
    side = side or record.line.titles.side
    remarks = record.texts("description", "kind", "ignored") if size > 0 and not side else []
    if short := next((text for text in remarks if first_match("titles", text) == "short"), ""):
        notes.append(Note(f"{record.line.where} says {quoted(short)}, so it is short.", portfolio))
        return -1
    if not side or key(side) in ("net", "both"):
        if "side" in record.columns and size > 0 and not side:
            notes.append(Note(f"{record.line.where} has no side, and is taken as long.", portfolio))
        elif size > 0:
            # It is no sure side: Short Sterling is a contract's name.
            for text in record.texts("instrument", "description", "kind", "ignored"):
                if re.search(_SAYS_SHORT, text):
                    said = f"{record.line.where} says {quoted(text)}, but is taken as long."
                    notes.append(Note(f"{said} A short has a negative size.", portfolio))
        return None
    if (sign := layout.sign(side)) is None:
        raise record.error(f"the side is {quoted(side)}. Write long or short.")
    if sign > 0 > size:
        raise record.error(f"the side is {quoted(side)}, but the size is negative. Mend one.")
    return sign


def _expiry(record: Record, name: Name) -> Expiry | None:
    """Find a row's expiry: in its symbol, in a column of its own, or in its other names."""
    texts = [text for text in record.texts("expiry") if key(text) not in _NOTHING]
    stated = None
    if texts:
        year = record.text("year")
        month = f"{texts[0]}/{year}" if texts[0].isdecimal() else f"{texts[0]} {year}"
        stated = (expiry_in(month) if year else None) or expiry_in(texts[0], name.root)
        if not (stated or name.expiry):
            raise record.error(f"the expiry {quoted(texts[0])} is not clear. Write it as 2025-06.")
        if stated and not stated.year:
            fuller = filter(None, (expiry_in(text, name.root) for text in texts[1:]))
            stated = next(filter(stated.is_same, fuller), stated)
    if name.expiry and stated:
        # A last day of trading may lie two months before the contract's own.
        if (name.expiry.month - stated.month) % 12 > 2 * bool(stated.day):
            raise record.error(f"the symbol and the expiry {quoted(texts[0])} differ. Mend one.")
        return stated if stated.day and stated.is_same(name.expiry) else name.expiry
    if name.expiry or stated:
        return name.expiry or stated
    for text in record.texts("instrument")[1:] + record.texts("description"):
        if fold(text) != name.root and (named := expiries_among(text, name.root)):
            if len(named) > 1:
                raise record.error(f"{quoted(text)} names several expiries. Give each its own row.")
            return named[0]
    return None


def _dated(record: Record, entry: PositionEntry) -> Dated:
    detail = key(record.text("detail")) == "summary", record.remarks()
    if stamp := record.text("as_of") or record.line.titles.stamp:
        return Dated(entry, record.section.where, stamp, "", *detail)
    heading = record.columns["date"][0].heading if "date" in record.columns else ""
    return Dated(entry, record.section.where, record.text("date"), heading, *detail)
