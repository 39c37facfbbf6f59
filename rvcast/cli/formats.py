"""Print rows for programs, as CSV or JSON at full precision."""

import csv
import json
import math
import sys
from collections.abc import Iterable, Sequence
from decimal import Decimal
from enum import StrEnum
from itertools import count
from typing import Annotated

import typer

from rvcast.pipeline.common.csv_text import as_text


class Format(StrEnum):
    TABLE = "table"
    CSV = "csv"
    JSON = "json"


FormatOption = Annotated[Format, typer.Option("--format", help="csv and json have full precision.")]


def print_rows(columns: Sequence[str], rows: Iterable[Sequence[object]], output: Format) -> None:
    """Print a JSON array of objects, or else CSV, in which a list or a struct is a cell of JSON."""
    if output is Format.JSON:
        keys = _distinct(columns)
        print("[", end="")
        for number, row in enumerate(rows):
            record = dict(zip(keys, map(_plain, row), strict=True))
            print("," * (number > 0), json.dumps(record), sep="\n", end="")
        print("\n]")
    else:
        writer = csv.writer(sys.stdout, lineterminator="\n")
        writer.writerow(map(as_text, columns))
        writer.writerows(map(_csv_cell, row) for row in rows)


def _distinct(columns: Sequence[str]) -> list[str]:
    """An object holds a key once, so a second `a` becomes `a_1`."""
    keys: list[str] = []
    for name in columns:
        others = (f"{name}_{n}" for n in count(1) if f"{name}_{n}" not in {*keys, *columns})
        keys.append(next(others) if name in keys else name)
    return keys


def _csv_cell(value: object) -> object:
    match value:
        case str():
            return as_text(value)
        case bool() | list() | dict():
            return json.dumps(_plain(value), ensure_ascii=False)
    return value.isoformat() if hasattr(value, "isoformat") else value


def _plain(value: object) -> object:
    """Return the value in types that JSON has."""
    match value:
        case float() | Decimal():
            return float(value) if math.isfinite(value) else None
        case list() | tuple():
            return [_plain(item) for item in value]
        case dict():
            return {str(key): _plain(item) for key, item in value.items()}
        case None | int() | str():
            return value
    return value.isoformat() if hasattr(value, "isoformat") else str(value)
