"""A short list that a person keeps in a spreadsheet, such as events or positions.

It is opened as a price file is, so it may have any encoding, separator or title rows, or be a
workbook. Unlike a price file it loses no row: a cell that cannot be parsed is a ConfigError.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from rvcast.pipeline.common.errors import ConfigError, InputError
from rvcast.pipeline.sources.files.columns.words import key, without_unit
from rvcast.pipeline.sources.files.reading import quoted
from rvcast.pipeline.sources.files.tables.cells import LINE, MISSHAPEN, CellTable, Row
from rvcast.pipeline.sources.files.tables.formats import open_tables
from rvcast.pipeline.sources.files.tables.unpack import unpack
from rvcast.pipeline.sources.files.values.numbers import decimal_evidence, to_numbers
from rvcast.pipeline.workspace.settings.ingest import DecimalMark, ReadOptions


@dataclass(frozen=True)
class SmallTable:
    """The rows below a header. `cells` has trimmed text for each column found, and `line`."""

    path: Path
    headings: dict[str, str]  # Each column's header, as the file spells it.
    cells: pl.DataFrame
    separator: str | None

    def __contains__(self, column: str) -> bool:
        return column in self.cells.columns

    def __len__(self) -> int:
        return self.cells.height

    def text(self, column: str) -> list[str]:
        """Return a column's cells. A blank cell, or any cell of an absent column, is ""."""
        return self.cells[column].to_list() if column in self else [""] * len(self)

    def numbers(self, *columns: str) -> list[list[float | None]]:
        """Parse these columns, which share one decimal mark. A blank cell is None."""
        texts = [pl.Series(self.text(column), dtype=pl.String) for column in columns]
        mark = self._decimal_mark(pl.concat(texts))
        parsed = [to_numbers(text, mark) for text in texts]
        for column, text, values in zip(columns, texts, parsed, strict=True):
            for row in (values.is_null() & (text != "")).arg_true():
                raise self.error(row, f"{column} is {quoted(text[row])}, which is not a number.")
        return [values.to_list() for values in parsed]

    def error(self, row: int, message: str) -> ConfigError:
        """Make an error that names the file and the line of this row."""
        return ConfigError(f"{self.path}, line {self.cells[LINE][row]}: {message}")

    def _decimal_mark(self, text: pl.Series) -> DecimalMark:
        points, commas, either = decimal_evidence(text)
        if points or commas or either is None:
            return "comma" if commas > points else "point"
        if "," in either or self.separator not in (",", None):
            raise ConfigError(
                f"{self.path}: {quoted(either)} could have decimals or thousands. Write numbers "
                "without a thousands separator, and not with exactly three decimals."
            )
        return "point"


def parse_small_table(
    path: Path,
    columns: Mapping[str, str],
    required: Collection[str],
    *,
    surplus_cells: bool = False,
) -> SmallTable:
    """Find the header in a file, and take the rows below it.

    `columns` gives, for each column's name, the other words that may head it, with blanks between
    them and the best first. A row with more cells than the header is refused, since an unquoted
    5,000 would be read as 5, unless `surplus_cells` allows it.
    """
    words = {name: [key(name), *map(key, more.split())] for name, more in columns.items()}
    if not path.exists():
        raise ConfigError(f"Cannot read {path}: there is no such file. Check the path.")
    try:
        for stream in unpack(path):
            for table in open_tables(stream, ReadOptions()):
                found = [_places(row, words) for row in table.head]
                headers = [i for i, places in enumerate(found) if places.keys() >= {*required}]
                if headers:
                    at = max(headers, key=lambda i: len(found[i]))
                    cells = _rows_below(table, at, found[at], surplus_cells)
                    headings = {name: table.head[at][i] for name, i in found[at].items()}
                    return SmallTable(path, headings, cells, table.separator)
    except InputError as error:
        raise ConfigError(f"{path}: {error}") from None
    raise ConfigError(f'{path} must start with the header "{",".join(required)}". Add it.')


def _places(row: Row, words: Mapping[str, list[str]]) -> dict[str, int]:
    """Find where each column is, were this row the header. A cell heads one column at most."""
    keys, places = [key(without_unit(cell)) for cell in row], {}
    for name, choices in words.items():
        if word := next((word for word in choices if word in keys), None):
            places[name] = keys.index(word)
            keys[places[name]] = ""
    return places


def _rows_below(
    table: CellTable, at: int, places: dict[str, int], surplus_cells: bool
) -> pl.DataFrame:
    header = table.head[at]
    empty = pl.DataFrame(schema={**dict.fromkeys(places, pl.String), LINE: pl.Int64})
    frames = [empty]
    for chunk in table.chunks(at + 1, len(header)):
        # A short row ends in nulls, so a misshapen row that does not is a long one.
        long = chunk.drop_nulls([MISSHAPEN, str(len(header) - 1)])
        if long.height and not surplus_cells:
            raise InputError(
                f"Line {long[LINE][0]}, {quoted(long[MISSHAPEN][0])}, has more cells than the "
                "header. Put quotes around a cell that holds the separator."
            )
        text = {name: pl.col(str(i)).cast(pl.String).fill_null("") for name, i in places.items()}
        cells = chunk.select(*(t.str.strip_chars().alias(n) for n, t in text.items()), LINE)
        blank = pl.all_horizontal(pl.col(name) == "" for name in places)
        repeated = pl.all_horizontal(pl.col(name) == header[i] for name, i in places.items())
        frames.append(cells.filter(~blank & ~repeated))
    return pl.concat(frames)
