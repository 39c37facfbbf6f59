"""JSON and JSON Lines as a table, in the shapes that exchanges' interfaces and pandas write."""

import json
import re
from collections.abc import Iterator
from itertools import zip_longest
from typing import Any

import polars as pl

from rvcast.pipeline.common.errors import InputError
from rvcast.pipeline.sources.files import limits
from rvcast.pipeline.sources.files.columns.words import meaning
from rvcast.pipeline.sources.files.tables.cells import CellTable, check_width, text_cells
from rvcast.pipeline.sources.files.tables.unpack import InputStream

_BLANKS = re.compile(r"\s*")


def is_json(start: bytes) -> bool:
    """Tell JSON from delimited text, which may also begin with a bracket: `[Date],[Open]`."""
    text = start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")
    return re.match(rb'\s*(\[\s*[\[{\]"\d]|\{\s*["}])', text) is not None


def json_table(stream: InputStream) -> CellTable:
    data = stream.whole(limits.JSON_BYTES)
    try:
        documents = list(_documents(data.decode(json.detect_encoding(data))))
        one_of_many = len(documents) > 1 or _is_row(documents[0])
        rows = _rows(documents if one_of_many else documents[0])
    except (ValueError, RecursionError) as error:
        raise InputError(f"It is not valid JSON ({error}). Download it again.") from None
    check_width(max(map(len, rows), default=0))
    columns = [[_text(cell) for cell in column] for column in zip_longest(*rows)]
    return text_cells(
        pl.DataFrame([pl.Series(str(i), c, pl.String) for i, c in enumerate(columns)])
    )


def _documents(text: str) -> Iterator[Any]:
    # Numbers stay as they were written, as they do in delimited text.
    decoder, at = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str), 0
    while (blanks := _BLANKS.match(text, at)) and blanks.end() < len(text):
        document, at = decoder.raw_decode(text, blanks.end())
        yield document


def _is_row(value: Any) -> bool:
    cells = value.values() if isinstance(value, dict) else value
    return bool(value) and not any(isinstance(cell, list | dict) for cell in cells)


def _rows(value: Any) -> list[list[Any]]:
    """Turn a document into rows. The first is a header wherever the document has names."""
    if isinstance(value, list):
        if all(isinstance(item, list) for item in value):
            return value
        records = [_flat(item) for item in value if isinstance(item, dict)]
        names = list(dict.fromkeys(name for record in records for name in record))
        check_width(len(names))
        return [names, *([record.get(name) for name in names] for record in records)]
    lists = {name: part for name, part in value.items() if isinstance(part, list)}
    parts = {name: part for name, part in value.items() if isinstance(part, dict)}
    if lists.keys() >= {"columns", "data"}:
        index = lists.get("index") or [None] * len(lists["data"])
        rows = ([at, *row] for at, row in zip(index, lists["data"], strict=True) if row)
        return [["", *lists["columns"]], *rows]
    if len(lists) > 1 and all(map(_is_row, lists.values())):
        return _with_symbol(value, [list(lists), *map(list, zip_longest(*lists.values()))])
    if parts and len(parts) == len(value) and all(map(_is_row, parts.values())):
        if any(map(meaning, parts)):  # Column by column, and not time by time.
            times = dict.fromkeys(at for part in parts.values() for at in part)
            return [["", *parts], *([at, *(p.get(at) for p in parts.values())] for at in times)]
        return _rows([{"": at, **part} for at, part in parts.items()])
    found = sorted((_rows(part) for part in (*lists.values(), *parts.values())), key=len)
    if len(found) > 1 and len(found[-2]) > max(len(found[-1]) / 10, 2) and not lists.get("data"):
        raise InputError("It holds several lists of rows. Save each in a file of its own.")
    return _with_symbol(value, found[-1]) if found else []


def _with_symbol(wrapper: dict[str, Any], rows: list[list[Any]]) -> list[list[Any]]:
    """Add the symbol that stands beside the rows as a column, if they have a header."""
    names = ("symbol", "ticker", "instrument")
    symbol = next((wrapper[name] for name in names if isinstance(wrapper.get(name), str)), None)
    if not (symbol and rows and any(meaning(str(cell)) for cell in rows[0])):
        return rows
    return [[*rows[0], "symbol"], *([*row, symbol] for row in rows[1:])]


def _flat(record: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in record.items():
        # Databento nests a record's first fields in "hd", and its quotes in "levels".
        if name == "levels" and isinstance(value, list) and value and isinstance(value[0], dict):
            flat |= {f"{side}_00": cell for side, cell in value[0].items()}
        elif isinstance(value, dict):
            flat |= _flat(value, "" if name == "hd" else f"{name} ")
        else:
            flat[prefix + name] = value
    return flat


def _text(cell: Any) -> str | None:
    # JSON can spell half of a surrogate pair, which is no text.
    text = cell if isinstance(cell, str) else None
    return text if text is None or text.isascii() else text.encode(errors="replace").decode()
