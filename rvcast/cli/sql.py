"""`rvcast sql`."""

import sys
from datetime import date
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rvcast.cli.common import WorkspaceOption, warn
from rvcast.cli.formats import Format, FormatOption, print_rows
from rvcast.pipeline.common.errors import UsageError

if TYPE_CHECKING:
    from rvcast.pipeline.store.query import QueryResult

_MOST_TABLE_ROWS = 1000


def sql(
    query: Annotated[str, typer.Argument(help="One query, or - to read it from standard input.")],
    output: FormatOption = Format.TABLE,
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
        if output is Format.TABLE:
            _table(answer)
        elif output is Format.CSV:
            print_rows(answer.columns, ([*map(_as_written, row)] for row in answer.rows), output)
        else:
            print_rows(answer.columns, answer.rows, output)


def _table(answer: "QueryResult") -> None:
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


def _as_written(value: object) -> object:
    """Write a list, a struct or a time in Python's own form, as this command's CSV has them."""
    return str(value) if isinstance(value, list | dict | date) else value
