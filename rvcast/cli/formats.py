"""Print rows for programs, as CSV or JSON at full precision."""

import csv
import json
import math
import sys
from collections.abc import Iterable, Sequence
from decimal import Decimal
from enum import StrEnum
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
        print("[", end="")
        for number, row in enumerate(rows):
            record = dict(zip(columns, map(_plain, row), strict=True))
            print("," * (number > 0), json.dumps(record), sep="\n", end="")
        print("\n]")
    else:
        writer = csv.writer(sys.stdout, lineterminator="\n")
        writer.writerow(map(as_text, columns))
        writer.writerows(map(_csv_cell, row) for row in rows)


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
