"""Open an input stream as tables: Parquet, Arrow, JSON, a workbook's sheets, or delimited text."""

import io
import re
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial

import polars as pl
import polars.selectors as cs

from rvcast.pipeline.common.errors import InputError
from rvcast.pipeline.sources.files import limits
from rvcast.pipeline.sources.files.reading import NoPrices, quoted
from rvcast.pipeline.sources.files.tables.cells import (
    HEAD_ROWS,
    CellTable,
    as_rows,
    check_width,
    numbered,
    text_cells,
)
from rvcast.pipeline.sources.files.tables.json_rows import is_json, json_table
from rvcast.pipeline.sources.files.tables.text import text_table
from rvcast.pipeline.sources.files.tables.unpack import ZIP_MARK, InputStream, open_zip, unzipped
from rvcast.pipeline.workspace.settings.ingest import ReadOptions

CHUNK_CELLS = 4_000_000

_ARROW_STREAM_MARK = b"\xff\xff\xff\xff"
_UNREADABLE = (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError)


def open_tables(stream: InputStream, options: ReadOptions) -> list[CellTable]:
    start = stream.start()
    if not start:
        raise NoPrices("It is empty. Export it again.")
    if start.startswith(b"PAR1"):
        return [_parquet(stream)]
    if start.startswith((b"ARROW1", _ARROW_STREAM_MARK)):
        return [_arrow(stream)]
    if is_json(start):
        return [json_table(stream)]
    if start.startswith(ZIP_MARK):
        return _sheets(stream.whole(), options.sheet)
    if start[257:262] == b"ustar":
        raise InputError("It is a tar archive. Unpack it, and name its folder.")
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("It is an old or a password-protected workbook. Save it as xlsx or CSV.")
    return [text_table(stream, options.encoding)]


@contextmanager
def _reporting_damage(kind: str, *more: type[Exception]) -> Iterator[None]:
    faults: tuple[type[BaseException], ...] = (*_UNREADABLE, *more)
    try:
        yield
    except faults as error:
        raise InputError(
            f"It is not a readable {kind} file ({quoted(error)}). Export it again."
        ) from None


def _parquet(stream: InputStream) -> CellTable:
    with _reporting_damage("Parquet"):
        scan = pl.scan_parquet(stream.path or stream.whole(), glob=False, hive_partitioning=False)
    return typed_table(scan, "Parquet")


def _arrow(stream: InputStream) -> CellTable:
    is_stream = stream.start().startswith(_ARROW_STREAM_MARK)
    with _reporting_damage("Arrow"):
        frame = (pl.read_ipc_stream if is_stream else pl.read_ipc)(io.BytesIO(stream.whole()))
    return typed_table(frame.lazy(), "Arrow")


def typed_table(scan: pl.LazyFrame, kind: str) -> CellTable:
    """Make a table of a frame whose columns have names and types. `kind` names its format."""
    with _reporting_damage(kind):
        check_width(len(scan.collect_schema()))
        scan = scan.select(~(cs.nested() | cs.binary() | cs.object()))
        # pandas holds a time of day as the time since midnight.
        scan = scan.with_columns(cs.duration().dt.total_nanoseconds().cast(pl.Time, strict=False))
        first = scan.head(HEAD_ROWS).collect()
        head = as_rows(first.cast(pl.String))

    def chunks(skip: int, width: int) -> Iterator[pl.DataFrame]:
        # The column names are the head's first row, and lines count the rows of data.
        done, rows = max(skip - 1, 0), CHUNK_CELLS // width
        with _reporting_damage(kind):
            while (cells := scan.slice(done, rows).collect()).height:
                yield numbered(cells, done + 1)
                done += rows

    return CellTable([[name.strip() for name in first.columns], *head], chunks)


def _sheets(data: bytes, wanted: str | None) -> list[CellTable]:
    import fastexcel

    _check_workbook(data)
    with _reporting_damage("xlsx", fastexcel.FastExcelError):
        book = fastexcel.read_excel(data)
        names = [n for n in book.sheet_names if wanted is None or n.lower() == wanted.lower()]
        if not names:
            raise InputError(
                f"It has no sheet {quoted(wanted)}. Give --sheet one of "
                f"{', '.join(map(quoted, book.sheet_names))}."
            )
        tables = []
        for name in names:
            load = partial(book.load_sheet, name, header_row=None, skip_rows=0)
            cells = _exact(load(dtypes="string").to_polars(), load(dtypes="float").to_polars())
            tables.append(text_cells(cells, sheet=name))
    return tables


def _exact(text: pl.DataFrame, numbers: pl.DataFrame) -> pl.DataFrame:
    """Restore to the text of cells the digits that fastexcel rounds off at nine decimals."""
    return text.with_columns(
        pl.when(pl.col(name).str.contains(r"^\d+\.\d{4,}$"))
        .then(pl.coalesce(numbers[name].cast(pl.String), name))
        .otherwise(name)
        .alias(name)
        for name in text.columns
    )


def _check_workbook(data: bytes) -> None:
    """Refuse a vast sheet. It is loaded as a rectangle, so one far-off cell makes it vast."""
    limit = min(limits.unpacked_bytes(len(data)), limits.WHOLE_BYTES)
    with closing(open_zip(io.BytesIO(data), limit)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError("It is an archive inside an archive. Unpack the outer one first.")
        cells = 0
        for member in archive.infolist():
            rows, columns, tail = 0, 0, b""
            for block in InputStream("", partial(unzipped, archive, member), limit).blocks():
                # A cell that closes its own tag has a format and no value.
                places = re.findall(rb"""c [^<>]*?\br=["']([A-Z]+)(\d+)[^<>/]*>""", tail + block)
                rows = max([rows, *(int(row[:9]) for _, row in places)])
                columns = max([columns, *map(_column_number, {column for column, _ in places})])
                tail = block[-200:]
            check_width(columns)
            cells += rows * columns
    if cells > limits.SHEET_CELLS:
        raise InputError(
            f"Its sheets span {cells:,} cells; the limit is {limits.SHEET_CELLS:,}. Save the "
            "prices as CSV."
        )


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters[:4])))
