"""`rvcast sql`."""

import csv
import json
import math
import sys
from enum import StrEnum
from itertools import count, islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rvcast.cli.common import WorkspaceOption, warn
from rvcast.pipeline.common.csv_text import as_text
from rvcast.pipeline.common.errors import UsageError

if TYPE_CHECKING:
    from rvcast.pipeline.store.query import Answer

_MOST_TABLE_ROWS = 1000


class Format(StrEnum):
    TABLE = "table"
    CSV = "csv"
    JSON = "json"


def sql(
    query: Annotated[str, typer.Argument(help="One query, or - to read it from standard input.")],
    output: Annotated[
        Format, typer.Option("--format", help="csv and json have full precision.")
    ] = Format.TABLE,
    tz: Annotated[
        str, typer.Option(metavar="ZONE", help="The zone in which times are read and shown.")
    ] = "UTC",
    workspace: WorkspaceOption = None,
) -> None:
    """Query the views, read-only: rvcast sql "FROM latest_forecasts"."""
    from rvcast.pipeline.store.query import ask
    from rvcast.pipeline.workspace.paths import find_root

    if tz != "UTC":
        from rvcast.pipeline.workspace.settings.values import check_zone

        try:
            check_zone(tz)
        except ValueError as error:
            raise UsageError(f"--tz: {error}") from None
    text = sys.stdin.read() if query == "-" else query
    with ask(find_root(workspace or Path()), text, tz) as answer:
        {Format.TABLE: _table, Format.CSV: _csv, Format.JSON: _json}[output](answer)


def _table(answer: "Answer") -> None:
    """Plain aligned text, however wide: a wrapped or cut number misleads."""
    rows = [[_cell(value) for value in row] for row in islice(answer.rows, _MOST_TABLE_ROWS)]
    header = [_cell(name) for name in answer.columns]
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    for row in (header, ["-" * width for width in widths], *rows):
        cells = zip(row, widths, answer.is_text, strict=True)
        print("  ".join(c.ljust(w) if text else c.rjust(w) for c, w, text in cells).rstrip())
    if next(answer.rows, None) is not None:
        warn(f"Only the first {_MOST_TABLE_ROWS} rows are shown. --format csv gives them all.")


def _cell(value: object) -> str:
    if value is None:
        return "NULL"
    if isinstance(value, bool):
        return str(value).lower()
    text = f"{value:.7g}" if isinstance(value, float) else str(value)
    return text if text.isprintable() else repr(text)[1:-1]


def _csv(answer: "Answer") -> None:
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(map(as_text, answer.columns))
    for row in answer.rows:
        writer.writerow(
            [
                as_text(v) if type(v) is str else str(v).lower() if type(v) is bool else v
                for v in row
            ]
        )


def _json(answer: "Answer") -> None:
    keys: list[str] = []
    for name in answer.columns:  # An object holds a key once, so a second `a` becomes `a_1`.
        others = (f"{name}_{n}" for n in count(1) if f"{name}_{n}" not in {*keys, *answer.columns})
        keys.append(next(others) if name in keys else name)
    print("[", end="")
    for number, row in enumerate(answer.rows):
        record = dict(zip(keys, map(_plain, row), strict=True))
        print("," * (number > 0), json.dumps(record), sep="\n", end="")
    print("\n]")


def _plain(value: object) -> object:
    """The value in types that JSON has."""
    from decimal import Decimal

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
