"""One row of a file of positions, with its cells by their meaning and its numbers parsed."""

from dataclasses import dataclass, field

import polars as pl

from rvcast.pipeline.common.errors import ConfigError
from rvcast.pipeline.sources.files.reading import quoted
from rvcast.pipeline.sources.files.values.numbers import decimal_evidence, is_missing, to_numbers
from rvcast.pipeline.sources.positions.amounts import (
    SHARED_SIGNS,
    currency_of,
    split_amount,
    unit_in,
)
from rvcast.pipeline.sources.positions.columns import Columns
from rvcast.pipeline.sources.positions.headings import SIZES
from rvcast.pipeline.sources.positions.sections import Line, PositionsSection
from rvcast.pipeline.sources.positions.snapshots import has_date
from rvcast.pipeline.workspace.settings.ingest import DecimalMark

_NUMBERS = (*SIZES, "multiplier", "magnifier", "price")
_MONEY = ("notional", "value")
_DESCRIPTIVE = ("instrument", "description", "kind", "ignored")
_HUNDREDTHS = ("GBp", "GBX", "USX", "USd", "ZAc", "ZAC")


@dataclass
class Record:
    """A row of a section. `parse_numbers` fills in `numbers` and `currencies`, by role."""

    line: Line
    section: PositionsSection
    columns: Columns
    symbol: str = ""  # That of the row above, where this one only describes its contract.
    numbers: dict[str, float] = field(default_factory=dict)
    currencies: dict[str, str | None] = field(default_factory=dict)

    def texts(self, *roles: str) -> list[str]:
        """Return the cells of these roles that are not blank, the best column's first."""
        cells = self.line.cells
        places = (column.place for role in roles for column in self.columns.get(role, ()))
        return [cells[place] for place in places if place < len(cells) and cells[place]]

    def text(self, role: str) -> str:
        """Return the cell of a role's best column, or ""."""
        place = self.columns[role][0].place if role in self.columns else len(self.line.cells)
        return "".join(self.line.cells[place : place + 1])

    def remarks(self) -> tuple[tuple[str, str], ...]:
        """Return the words and dates that could set the row apart, each after its heading."""
        columns = (c for role in _DESCRIPTIVE for c in self.columns.get(role, ()))
        cells = ((c, "".join(self.line.cells[c.place : c.place + 1])) for c in columns)
        return tuple(
            (column.heading, cell)
            for column, cell in cells
            if (has_date(cell) or any(map(str.isalpha, cell)))
            and (column != self.columns["instrument"][0] or "(" in cell)
        )

    def is_blank(self) -> bool:
        return not self.texts("portfolio", "instrument", *SIZES)

    def label(self, plain: bool = False) -> str:
        """Name the row in a message, or give just its symbol or else its first cell."""
        symbol = self.text("instrument") or next(cell for cell in self.line.cells if cell)
        return symbol if plain else f"{quoted(symbol)} ({self.line.where.rpartition(', ')[2]})"

    def currency_of(self, role: str) -> str | None:
        """Return an amount's currency: its own, the row's, a sign such as $, or else a title's."""
        text, own = self.text("currency"), self.currencies.get(role)
        if text in _HUNDREDTHS:
            raise self.error(
                f"{text} is a hundredth of a currency. Give amounts in the whole unit."
            )
        if own and own not in SHARED_SIGNS:
            return own
        is_name = sum(map(str.isalpha, text)) > 1 and text.upper() != "N/A"
        named = currency_of(text) or (None if (unit := unit_in(text)).words else unit.currency)
        of_title = self.line.titles.currency if role in _MONEY else ""
        return named or (text.upper() if is_name else own) or of_title or None

    def check_width(self) -> None:
        """Refuse a row that is longer than its header: an unquoted 5,000 would be read as 5."""
        if any(self.line.cells[len(self.section.header.columns) :]):
            raise self.error(
                "it has more cells than the header. Put quotes around a cell that holds the "
                "separator."
            )

    def error(self, message: str) -> ConfigError:
        return ConfigError(f"{self.line.where}: {message}")


def parse_numbers(records: list[Record]) -> None:
    """Parse the numbers of a file's rows, which share one decimal mark, into their own units."""
    cells = [
        (record, role, *split_amount(text))
        for record in records
        for role in _NUMBERS
        if (text := record.text(role))
    ]
    texts = pl.Series([digits for _, _, digits, _ in cells], dtype=pl.String)
    is_size = pl.Series([role != "price" for _, role, _, _ in cells], dtype=pl.Boolean)
    values = to_numbers(texts, _decimal_mark(texts, is_size, records))
    for (record, role, _, own), value, missing in zip(
        cells, values, is_missing(texts), strict=True
    ):
        if value is None:
            # A price is only a check, and a bond's may be in thirty-seconds.
            if missing or role == "price":
                continue
            record.check_width()
            heading, cell = record.columns[role][0].heading, record.text(role)
            cause = "a share, and not money" if "%" in cell else "not a number"
            raise record.error(f"{heading} is {quoted(cell)}, which is {cause}.")
        units = [own, record.columns[role][0].unit]
        if role in _MONEY:
            beside = unit_in(record.text("currency"))  # It may have a scale, as kUSD has.
            units += [beside] * (beside.is_money and beside.scale > 1) + [record.section.unit]
        if own.is_money and role in ("quantity", "long", "short"):
            raise record.error(f'{quoted(record.text(role))} is money. Head its column "notional".')
        record.numbers[role] = value * next((u.scale for u in units if u.scale != 1), 1)
        named = [unit.currency for unit in units if unit.currency]
        record.currencies[role] = min(named, key=SHARED_SIGNS.__contains__, default=None)


def _decimal_mark(texts: pl.Series, is_size: pl.Series, records: list[Record]) -> DecimalMark:
    points, commas, _ = decimal_evidence(texts)
    *_, either = decimal_evidence(texts.filter(is_size))
    if points or commas or either is None:
        return "comma" if commas > points else "point"
    # Where commas part the cells they are no decimal mark, so "500,000" is half a million.
    separator = records[0].section.separator
    if separator in (",", None) or (separator != ";" and "," in either):
        return "point"
    raise ConfigError(
        f"{records[0].section.where}: {quoted(either)} could have decimals or thousands. Write "
        "numbers without a thousands separator, and not with exactly three decimals."
    )
