"""A table of cells, whatever kind of file it came from."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import polars as pl

from rvcast.pipeline.common.errors import InputError
from rvcast.pipeline.sources.files import limits

HEAD_ROWS = 300

LINE = "line"
MISSHAPEN = "misshapen"

Row = list[str]


@dataclass
class CellTable:
    """A table whose first rows are in `head`, and that `chunks(skip, width)` streams.

    A chunk has the columns "0", "1", ... (text, unless the file types them), `LINE`, and
    `MISSHAPEN`: the text of a line that does not have `width` cells, else null.
    """

    head: list[Row]
    chunks: Callable[[int, int], Iterator[pl.DataFrame]]
    separator: str | None = None
    sheet: str | None = None
    guessed_code_page: Callable[[], bool] = lambda: False
    dated_by_name: bool = False


def check_width(columns: int) -> None:
    if columns > limits.COLUMNS:
        raise InputError(
            f"It has {columns:,} columns; the limit is {limits.COLUMNS:,}. Split the file, or "
            "write one row per instrument and bar."
        )


def numbered(cells: pl.DataFrame, first_line: int) -> pl.DataFrame:
    """Make a chunk of rows that all have the right shape."""
    by_position = cells.rename({name: str(i) for i, name in enumerate(cells.columns)})
    return by_position.with_columns(
        (pl.int_range(pl.len()) + first_line).alias(LINE), pl.lit(None, pl.String).alias(MISSHAPEN)
    )


def text_cells(cells: pl.DataFrame, sheet: str | None = None) -> CellTable:
    """Make a table of cells that are all in memory, with any header as a row among them."""

    def chunks(skip: int, width: int) -> Iterator[pl.DataFrame]:
        yield numbered(cells.slice(skip), skip + 1)

    return CellTable(as_rows(cells.head(HEAD_ROWS)), chunks, sheet=sheet)


def as_rows(cells: pl.DataFrame) -> list[Row]:
    return [["" if cell is None else str(cell).strip() for cell in row] for row in cells.rows()]
