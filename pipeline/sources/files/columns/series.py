"""Find the columns of each series of prices below a header: one, or several side by side."""

from collections.abc import Collection
from dataclasses import dataclass

from rvcast.pipeline.common.errors import InputError
from rvcast.pipeline.sources.files.columns.layouts import FileLayout
from rvcast.pipeline.sources.files.columns.shapes import (
    Columns,
    bar_columns,
    could_be_price,
    is_number,
    likely_columns,
    values_of,
)
from rvcast.pipeline.sources.files.columns.words import (
    PRICES,
    WHEN,
    is_open_interest,
    key,
    meaning,
    symbol_and_role,
)
from rvcast.pipeline.sources.files.reading import quoted
from rvcast.pipeline.sources.files.tables.cells import Row

Labels = dict[int, tuple[str, str]]
"""The symbol and the role of each column, by its place."""


class UnknownColumns(InputError):
    """The user must say what the columns hold. `likely` is what their values suggest."""

    def __init__(self, fault: str, rows: list[Row], example: str) -> None:
        self.likely: dict[str, int | str] = {r: i + 1 for r, i in likely_columns(rows).items()}
        numbers = ",".join(f"{role}={number}" for role, number in self.likely.items())
        hint = f" Their values suggest --columns {numbers}." if numbers else ""
        super().__init__(f"{fault} Name or number the columns, as in --columns {example}.{hint}")


@dataclass(frozen=True)
class PriceColumns:
    """The columns of one series, by role. `symbol` is set where the header names it."""

    columns: Columns
    symbol: str | None = None


def with_a_close(
    header: Row, columns: Columns, neighbours: list[Row], layout: FileLayout
) -> list[PriceColumns]:
    """Make the series of a header that names a close. `neighbours` are the rows next to it."""
    closes = [cell for cell in header if key(cell) == key(header[columns["close"]])]
    if "close" in layout.roles or (len(closes) == 1 and layout.name != "yfinance"):
        return [PriceColumns(columns)]
    if series := _under_tickers(header, columns, neighbours):
        return series
    if len(closes) == 1:
        return [PriceColumns(columns)]
    raise InputError(
        f"It has {len(closes)} columns headed {quoted(closes[0])}, and no row that says whose "
        "each is. Pick one by number, as in --columns close=5."
    )


def side_by_side(
    header: Row, columns: Columns, rows: list[Row], instruments: Collection[str]
) -> list[PriceColumns]:
    """Make a series of each instrument's column, or of its fields (`ES_open`, `ES_close`).

    `instruments` has the keys of the symbols that are known. No other header is taken for a symbol
    if its column behaves as a volume, or as a part of one series' bars.
    """
    labels: Labels = {}
    for i, name in enumerate(header) if columns.keys() <= {*WHEN, "volume"} else ():
        cells = [row[i] for row in rows if i < len(row) and row[i] and row[i][0] != "#"]
        # A column that is still empty may belong to an instrument that starts later.
        numeric = not cells or any(map(is_number, cells))
        is_word = (meaning(name) or is_open_interest(name)) and len(name) > 1
        is_word = is_word and key(name) not in instruments
        if name and numeric and not is_word and i not in columns.values():
            labels[i] = symbol_and_role(name) or (name, "close")
    # Beside ES.close, a header such as ES.turnover is another field of ES.
    owners = [symbol for i, (symbol, _) in labels.items() if symbol != header[i]]
    prefixes = tuple(symbol + mark for symbol in owners for mark in " _.:")
    for i in [i for i, (symbol, _) in labels.items() if symbol == header[i]]:
        if header[i].startswith(prefixes) and key(header[i]) not in instruments:
            del labels[i]
    if len(set(labels.values())) < len(labels):
        raise InputError(f"Its header ({listed(header)}) names a column twice. Remove one.")
    strangers = [i for i, (s, _) in labels.items() if s == header[i] and key(s) not in instruments]
    values = values_of(rows, strangers).T
    fields = {i for i, column in zip(strangers, values, strict=True) if not could_be_price(column)}
    fields |= set(bar_columns(rows, strangers).values())
    # With no known symbol among them, the other headers are more likely unknown words than symbols.
    readable = not fields or len(strangers) < len(labels)
    series = _grouped({i: labels[i] for i in labels if i not in fields}, header, columns)
    if not (series and readable):
        fault = f"No column of its header ({listed(header)}) is known to hold the closing price."
        raise UnknownColumns(fault, rows, "close=NAME")
    return series


def _under_tickers(header: Row, columns: Columns, neighbours: list[Row]) -> list[PriceColumns]:
    """Match fields in one row with tickers in a row beside it, over each field or each group."""
    spelt = {key(header[i]): role for role, i in columns.items() if role in (*PRICES, "volume")}
    fields = {i: spelt[key(cell)] for i, cell in enumerate(header) if key(cell) in spelt}
    for row in neighbours:
        cells, ticker, labels = row + [""] * len(header), "", {}
        for i in range(len(header)):
            ticker = (
                cells[i] if (cells[i] and not meaning(cells[i])) or len(cells[i]) == 1 else ticker
            )
            if i in fields:
                labels[i] = (ticker, fields[i])
        if all(ticker for ticker, _ in labels.values()) and len({*labels.values()}) == len(labels):
            return _grouped(labels, header, columns)
    return []


def _grouped(labels: Labels, header: Row, columns: Columns) -> list[PriceColumns]:
    """Make one series per symbol. Where the time column repeats, each takes the one to its left."""
    groups: dict[str, Columns] = {}
    for i, (symbol, role) in labels.items():
        groups.setdefault(symbol, {})[role] = i
    for group in groups.values():
        left = range(min(group.values()))
        for role in columns.keys() & WHEN:
            same = [i for i in left if key(header[i]) == key(header[columns[role]]) != ""]
            group[role] = same[-1] if same else columns[role]
    return [PriceColumns(group, symbol) for symbol, group in groups.items() if "close" in group]


def listed(header: Row) -> str:
    return quoted(", ".join(filter(None, header)) or "it has none", most=200)
