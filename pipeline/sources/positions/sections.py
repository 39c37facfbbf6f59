"""Part a file of positions into sections: each header with its rows, on every sheet.

No line is dropped unnoticed. It is a position, a total, or named in a note.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, Self

import polars as pl

from rvcast.pipeline.common.errors import ConfigError, InputError
from rvcast.pipeline.common.listing import first_few
from rvcast.pipeline.sources.files.columns.words import key
from rvcast.pipeline.sources.files.instruments.symbols import Symbols
from rvcast.pipeline.sources.files.reading import quoted
from rvcast.pipeline.sources.files.tables.cells import HEAD_ROWS, LINE, CellTable, Row, as_rows
from rvcast.pipeline.sources.files.tables.formats import open_tables
from rvcast.pipeline.sources.files.tables.unpack import unpack
from rvcast.pipeline.sources.positions.amounts import SCALED_MONEY, Unit, unit_in
from rvcast.pipeline.sources.positions.headings import Header, first_match, parse_header
from rvcast.pipeline.sources.positions.names import parse_name
from rvcast.pipeline.sources.positions.snapshots import has_date
from rvcast.pipeline.workspace.settings.ingest import ReadOptions

_SAYS_SCALE = (
    r"(?i)thousands|millions|billions|lakhs|crores|000'?s\b|['’$£€]000\b|[千万亿]元"
    rf"|\bin (?:thousand|million|billion|k|m[mn]?|mio|bn)\b|{SCALED_MONEY}"
)
# Most lines above the first header are a statement's name and address. These may say more.
_MAY_MATTER = r"(?i)\b(?:short|sold|sell|option|put|call|currency|ccy|amount|scale|unit)s?\b"
_OF_CURRENCY = {
    "ALL",
    "AMOUNTS",
    "ARE",
    "BASE",
    "CCY",
    "CURRENCY",
    "FIGURES",
    "REPORTING",
    "VALUES",
}
_SPARE_CELLS = 8  # A late row may be longer than the first ones, and must be seen to be.


class Titles(NamedTuple):
    """What the titles above a row say of it. `kind` and `side` are names in layouts.toml, or ""."""

    kind: str = ""
    side: str = ""
    stamp: str = ""  # The last title that had a date.
    currency: str = ""  # That of the last title that named nothing else.
    is_used: bool = False  # A header or a row has come since the last kind or side.

    def after(self, text: str, sheet: Self | None = None) -> Self:
        """Add a title. One that follows rows ends theirs, unless it is the next side of a kind."""
        meaning, own = first_match("titles", text), self
        is_side = meaning in ("long", "short")
        if meaning and sheet and self.is_used and not (is_side and self.side):
            own = sheet
        if meaning:
            own = own._replace(side=meaning) if is_side else own._replace(kind=meaning)
        return own._replace(
            stamp=text if has_date(text) else self.stamp,
            currency=_currency_named(text) or self.currency,
            is_used=self.is_used and not meaning,
        )

    def at_header(self, sheet: Self) -> Self:
        """End the titles that were those of the section above."""
        own = sheet if self.is_used else self
        return own._replace(stamp=self.stamp, currency=self.currency, is_used=True)


class Line(NamedTuple):
    """A row of cells, with its place for messages, and what the titles or the sheet above say."""

    where: str
    cells: Row
    titles: Titles


@dataclass
class PositionsSection:
    """A header and the rows below it. `unit` is what a title or a footnote says of its amounts."""

    where: str
    header: Header
    separator: str | None
    lines: list[Line] = field(default_factory=list)
    unit: Unit = field(default_factory=Unit)


def read_sections(path: Path, symbols: Symbols, notes: list[str]) -> list[PositionsSection]:
    """Find the sections that list positions, and add to `notes` what else the file has."""
    try:
        tables = [table for stream in unpack(path) for table in open_tables(stream, ReadOptions())]
        sections = []
        for table in tables:
            place = f"{path}, sheet {quoted(table.sheet)}" if len(tables) > 1 else str(path)
            sections += _sections(table, place, symbols, notes)
    except InputError as error:
        raise ConfigError(f"{path}: {error}") from None
    if not sections:
        raise ConfigError(
            f'{path} has no header that names an "instrument", and a "notional" or a "quantity". '
            "Add one."
        )
    if alone := [section for section in sections if section.header.layout.alone]:
        if others := [quoted(s.header.columns[0].heading) for s in sections if s not in alone]:
            listed = first_few(list(dict.fromkeys(others)), 4)
            notes.append(f"{path}: only the open positions are read, and not {listed}.")
        return alone
    return sections


def _sections(
    table: CellTable, place: str, symbols: Symbols, notes: list[str]
) -> list[PositionsSection]:
    sections: list[PositionsSection] = []
    titles = sheet = Titles().after(table.sheet or "")
    unit, has_cells = Unit(), False
    for number, cells in _rows(table):
        where, filled = f"{place}, line {number}", [cell for cell in cells if cell]
        has_cells = True
        if header := parse_header(cells):
            titles = titles.at_header(sheet)
            sections.append(PositionsSection(where, header, table.separator))
            continue
        text = " ".join(filled)
        if sections and not _is_kept(cells, sections[-1].header):
            continue
        is_named = any(
            parse_name(cell, symbols).is_known for cell in filled[:1] + filled[1:] * (not sections)
        )
        if sections and (len(filled) > 1 or is_named):
            if not sections[-1].lines:
                sections[-1].unit = unit
            titles = titles._replace(is_used=True)
            sections[-1].lines.append(Line(where, cells, titles))
        elif re.search(_SAYS_SCALE, text) and (said := unit_in(_scale_words(text))).scale > 1:
            unit = said
            notes.append(f"{where}: amounts are multiplied by {unit.scale:,.0f}, as it says.")
        elif is_named and len(filled) > 1 and key(cells[1]) != "data":
            notes.append(f"{where} is not read, since no header of positions comes before it.")
        else:
            titles = titles.after(text, sheet)
            is_doubtful = (sections and not has_date(text)) or _may_matter(cells, text)
            if currency := _currency_named(text):
                notes.append(f"{where}: amounts below it that name no currency are in {currency}.")
            elif is_doubtful and not first_match("titles", text):
                notes.append(f"{where}: {quoted(text)} is taken for a title, and changes nothing.")
    if has_cells and not sections and table.sheet:
        notes.append(f"{place} is not read, since it has no header of positions.")
    for section in sections:
        section.unit = section.unit if section.unit.scale > 1 else unit
    return sections


def _currency_named(text: str) -> str | None:
    """Return the currency of a title that says no more, as "All amounts in EUR" does."""
    unit = unit_in(text)
    return unit.currency if {*unit.words} <= _OF_CURRENCY and unit.scale == 1 else None


def _may_matter(cells: Row, text: str) -> bool:
    return re.search(_MAY_MATTER, text) is not None and "data" not in map(key, cells[1:2])


def _scale_words(text: str) -> str:
    """Keep the word of a title that gives its scale, and any currency, but no date or stray M."""
    said = re.search(_SAYS_SCALE, text)
    assert said is not None
    return f"{said[0]} {unit_in(text).currency or ''}"


def _is_kept(cells: Row, header: Header) -> bool:
    """Tell whether a row passes its layout's tests of what is a position."""
    layout = header.layout
    if layout.skip and re.search(layout.skip, key(cells[0])):
        return False
    under = {key(column.heading): cell for column, cell in zip(header.columns, cells, strict=False)}
    return all(key(under.get(heading, "")) == word for heading, word in layout.keep.items())


def _rows(table: CellTable) -> Iterator[tuple[int, Row]]:
    """Yield the rows that are not blank, each after the number of its line."""
    rows = list(enumerate(table.head, 1))
    if len(rows) >= HEAD_ROWS:
        width = max(map(len, table.head)) + _SPARE_CELLS
        for chunk in table.chunks(len(rows), width):
            cells = chunk.select(pl.col(r"^\d+$").cast(pl.String))
            rows += zip(chunk[LINE].to_list(), as_rows(cells), strict=True)
    return ((number, cells) for number, cells in rows if any(cells))
