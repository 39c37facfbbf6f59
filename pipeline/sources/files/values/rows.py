"""Parse a table's cells to rows of values, setting aside those that cannot be parsed."""

from collections.abc import Iterator
from functools import reduce
from itertools import chain, islice
from operator import and_

import polars as pl

from rvcast.pipeline.common.errors import InputError
from rvcast.pipeline.sources.files.columns.header import ColumnPlan, roles_in
from rvcast.pipeline.sources.files.columns.series import PriceColumns
from rvcast.pipeline.sources.files.columns.words import PRICES, WHEN, ZONE_WORDS, key, quote_role
from rvcast.pipeline.sources.files.reading import ROWS_LISTED, Reading, SetAside, quoted
from rvcast.pipeline.sources.files.tables.cells import LINE, MISSHAPEN, CellTable, as_rows
from rvcast.pipeline.sources.files.timing.zones import check_offsets, zones_shown
from rvcast.pipeline.sources.files.values.fractions import Fractions
from rvcast.pipeline.sources.files.values.numbers import (
    decimal_evidence,
    is_missing,
    passes_a_thousand,
    to_numbers,
)
from rvcast.pipeline.sources.files.values.quotes import ONE_SIDED, SIDES, middles
from rvcast.pipeline.sources.files.values.times import (
    join_date_and_time,
    parse_times,
    possible_orders,
)
from rvcast.pipeline.workspace.settings.ingest import DateOrder, DecimalMark, ReadOptions

NO_PRICE = "no price"
_BAD_TIME = "unreadable time"
_BAD_PRICE = "unreadable price"
_BAD_SHAPE = "wrong number of cells"
_CURES = {
    _BAD_TIME: "Check --date-order and --columns, or write times as 2025-03-12 09:30.",
    _BAD_PRICE: "Check --decimal and --columns.",
    _BAD_SHAPE: "Put quotes around cells that hold the separator.",
}
_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
# The close is first, since its cells settle how fractions are written.
_PRICED = (*reversed(PRICES), *(quote_role(side, price) for side in SIDES for price in PRICES))
_SAMPLE = 2_000
_ROW_AS_TEXT = pl.concat_str(
    pl.exclude(LINE, MISSHAPEN).cast(pl.String).fill_null(""), separator=","
)


class Rows:
    """Streams chunks of `line, symbol, contract, kind, micros, zone`, the prices and `volume`.

    `questions` names the options that the user must give. While there are any, the values rest on
    a guess, and serve only to find out what else to ask.
    """

    def __init__(
        self, table: CellTable, plan: ColumnPlan, options: ReadOptions, reading: Reading
    ) -> None:
        self._table, self._plan, self._options, self._reading = table, plan, options, reading
        self._rest: Iterator[pl.DataFrame] | None = table.chunks(plan.skip, plan.width)
        self._first = next(self._rest, None)
        self._seen = 0
        self._passed_text = False
        self.questions: list[str] = []
        self.fractions = Fractions(options.fractions, reading)
        self.date_order = self._date_order()
        self._decimal = options.decimal or self._decimal_mark()

    def __iter__(self) -> Iterator[pl.DataFrame]:
        empty = self._plan.series
        for chunk in self._chunks():
            if self._table.separator:
                chunk = self._well_shaped(chunk)
            chunk = self._plan.layout.records(chunk, self._plan.header, self._reading)
            times: dict[tuple[int | None, ...], pl.DataFrame] = {}
            parts = []
            for series in self._plan.series:
                place = (series.columns.get("date"), series.columns.get("time"))
                if place not in times:
                    cells = _time_cells(chunk, series)
                    times[place] = parse_times(cells, self.date_order)
                    if times[place]["zone"].eq("").any():
                        check_offsets(cells)
                        if not self._seen:
                            self._reading.own_zones = zones_shown(cells, times[place]["micros"])
                    times[place] = self._with_zones(times[place], chunk)
                parts.append(self._values(chunk, series, times[place]))
            self._check_mostly_readable()
            empty = [
                s
                for s, part in zip(self._plan.series, parts, strict=True)
                if s in empty and part.is_empty()
            ]
            yield pl.concat(parts)
        if names := [series.symbol for series in empty if series.symbol]:
            self._reading.warn(f"There are no prices under {quoted(', '.join(names))}.")

    def symbols(self, role: str) -> set[str]:
        """List every distinct cell of a column, in a pass of its own over the file."""
        column = str(self._plan.series[0].columns[role])
        found = (chunk[column].cast(pl.String).drop_nulls().unique() for chunk in self._chunks())
        return set(chain.from_iterable(found))

    def set_aside(self, rows: pl.DataFrame, reason: str, text: pl.Expr) -> None:
        if rows.height:
            self._reading.counts[reason] += rows.height
            listed = rows.head(ROWS_LISTED - len(self._reading.set_aside)).select(LINE, text=text)
            self._reading.set_aside += [
                SetAside(line, reason, quoted(cells, most=200)) for line, cells in listed.rows()
            ]

    def _chunks(self) -> Iterator[pl.DataFrame]:
        if self._first is not None:
            yield self._first
            # The first pass that gets this far goes on from where the first chunk was taken.
            rest, self._rest = self._rest, None
            yield from rest or islice(
                self._table.chunks(self._plan.skip, self._plan.width), 1, None
            )

    def _date_order(self) -> DateOrder | None:
        """Take the order given, else the layout's if it fits, else the only one that fits."""
        if self._options.date_order:
            return self._options.date_order
        orders: set[DateOrder] = {"dmy", "mdy", "ymd"}
        example = None
        for chunk in self._chunks():
            cells = _time_cells(chunk, self._plan.series[0])
            found = possible_orders(cells) if cells.dtype == pl.String else None
            if found is None:
                break
            orders, example = orders & found[0], example or found[1]
            if len(orders) < 2:
                break
        if example is None:
            return None
        usual = self._plan.layout.date_order
        order = usual if usual in orders else orders.pop() if len(orders) == 1 else None
        if order is None:
            self.questions.append(
                f"Its dates, such as {quoted(example)}, do not show one order of day and month. "
                "Give --date-order dmy, mdy or ymd."
            )
            return min(orders, default="dmy")
        self._reading.note(f"Dates such as {example} were read {_ORDER_NAMES[order]}.")
        return order

    def _decimal_mark(self) -> DecimalMark:
        """Take the mark that the prices show. Where they read both ways, ask or warn."""
        names = {str(i) for s in self._plan.series for r, i in s.columns.items() if r in _PRICED}
        doubt = None
        for chunk in self._chunks():
            columns = [chunk[name] for name in sorted(names) if chunk[name].dtype == pl.String]
            if not columns:
                break
            sample = pl.concat(c.gather_every(len(c) // _SAMPLE + 1) for c in columns)
            points, commas, either = decimal_evidence(sample)
            if commas > points or (not points and passes_a_thousand(sample)):
                self._reading.note("Numbers were read with a decimal comma.")
                return "comma"
            # No vendor parts thousands with a point, and a workbook's numbers have no format.
            is_plain = self._plan.layout.stamp or not self._table.separator
            if points or either is None or (is_plain and "," not in either):
                return "point"
            doubt = either
            if "," not in doubt and self._table.separator != ";":
                self._reading.warn(
                    f"Its prices, such as {quoted(doubt)}, were read as having three decimals. If "
                    "the point parts thousands, give --decimal comma, and else --decimal point."
                )
                return "point"
        if doubt is not None:
            self.questions.append(
                f"Its prices, such as {quoted(doubt)}, could have decimals or thousands. Give "
                "--decimal point or --decimal comma."
            )
        return "point"

    def _with_zones(self, times: pl.DataFrame, chunk: pl.DataFrame) -> pl.DataFrame:
        """Give the times that name no zone the one in their row, if a column holds zones."""
        for i, heading in enumerate(self._plan.header):
            if key(heading) in ZONE_WORDS.split():
                named = chunk[str(i)].cast(pl.String).str.strip_chars().replace("", None)
                return times.with_columns(pl.coalesce("zone", named))
        return times

    def _well_shaped(self, chunk: pl.DataFrame) -> pl.DataFrame:
        if chunk[MISSHAPEN].null_count() == chunk.height:
            return chunk
        odd = chunk.filter(pl.col(MISSHAPEN).is_not_null())
        when = [str(i) for role, i in self._plan.series[0].columns.items() if role in WHEN]
        is_data = odd.select(
            pl.any_horizontal(pl.col(when).str.contains(r"^\W*\d").fill_null(False))
            | pl.col(MISSHAPEN).str.contains(r"\d:\d\d.*[,;\t]\d")
        ).to_series()
        self._skip_text(odd.filter(~is_data))
        self._seen += int(is_data.sum())
        self.set_aside(odd.filter(is_data), _BAD_SHAPE, pl.col(MISSHAPEN))
        return chunk.filter(pl.col(MISSHAPEN).is_null())

    def _values(
        self, chunk: pl.DataFrame, series: PriceColumns, times: pl.DataFrame
    ) -> pl.DataFrame:
        def cells(role: str) -> pl.Series:
            return chunk[str(series.columns[role])]

        numeric = [r for r in (*_PRICED, "volume", "more_volume") if r in series.columns]
        rows = times.with_columns(
            chunk[LINE],
            *(
                to_numbers(cells(r), self._decimal, self.fractions if r in _PRICED else None).alias(
                    r
                )
                for r in numeric
            ),
            *(pl.lit(None, pl.Float64).alias(r) for r in (*PRICES, "volume") if r not in numeric),
            *(
                cells(role).cast(pl.String).alias(role)
                if role in series.columns
                else pl.lit(default, pl.String).alias(role)
                for role, default in (("symbol", series.symbol), ("contract", ""), ("kind", None))
            ),
        )
        sides = [side for side in SIDES if side in numeric and "close" not in numeric]
        if sides:
            rows = rows.with_columns(middles(sides, numeric))
            said = "the middle of bid and ask" if len(sides) > 1 else f"the {sides[0]}"
            self._reading.note(f"The price is {said}.")
        if "more_volume" in numeric:
            rows = rows.with_columns(pl.col("volume") + pl.col("more_volume"))
        whole = rows["micros"].is_not_null() & rows["close"].is_not_null()
        for role in {"open", "high", "low", "volume"}.intersection(numeric):
            if rows[role].has_nulls():
                lost = cells(role).filter(whole & rows[role].is_null())
                if not is_missing(lost).all():
                    self._reading.warn(
                        f"Some cells of {role} are not numbers, and were left empty."
                    )
        self._seen += int(whole.sum())
        if not whole.all():
            price, odd = cells(sides[0] if sides else "close"), ~whole
            if len(sides) > 1:
                numbers = (rows[side].is_not_null() | is_missing(cells(side)) for side in sides)
                quoted_once = rows["bid"].is_not_null() | rows["ask"].is_not_null()
                lone = odd & rows["micros"].is_not_null() & quoted_once & reduce(and_, numbers)
                self.set_aside(chunk.filter(lone), ONE_SIDED, _ROW_AS_TEXT)
                odd &= ~lone
            self._explain(chunk.filter(odd), rows.filter(odd), price.filter(odd), series)
            rows = rows.filter(whole)
        return rows.select(LINE, "symbol", "contract", "kind", "micros", "zone", *PRICES, "volume")

    def _explain(
        self, chunk: pl.DataFrame, rows: pl.DataFrame, price: pl.Series, series: PriceColumns
    ) -> None:
        """Say why each of these rows gave no bar."""
        dated, priced, blank = (
            rows["micros"].is_not_null(),
            rows["close"].is_not_null(),
            is_missing(price),
        )
        self._skip_text(chunk.filter(~dated & ~priced))
        self._seen += int((dated ^ priced).sum())
        self.set_aside(chunk.filter(~dated & priced), _BAD_TIME, _ROW_AS_TEXT)
        self.set_aside(chunk.filter(dated & ~blank), _BAD_PRICE, _ROW_AS_TEXT)
        # Side by side, a blank only means that another instrument traded.
        if len(self._plan.series) == 1:
            self.set_aside(chunk.filter(dated & blank), NO_PRICE, _ROW_AS_TEXT)

    def _skip_text(self, chunk: pl.DataFrame) -> None:
        """Pass over titles, footers and repeated headers, but not a header that moves columns."""
        cells = chunk.drop(LINE, MISSHAPEN).cast(pl.String)
        ours = roles_in(self._plan.header)
        for row in as_rows(cells.unique(maintain_order=True).head(100)):
            theirs = roles_in(row)
            if any(row) and not self._passed_text:
                self._passed_text = True
                example = quoted(",".join(filter(None, row)))
                self._reading.note(f"Lines with no time and no price were skipped: {example}.")
            if ours and "close" in theirs and theirs.keys() & WHEN and theirs != ours:
                raise InputError(
                    f"Further down it has another header, {quoted(','.join(row))}, with other "
                    "columns. Split the file there."
                )

    def _check_mostly_readable(self) -> None:
        """Refuse a file with many bad rows. A few are the vendor's fault; many are a misreading."""
        counts = self._reading.counts
        reason = max(_CURES, key=lambda reason: counts[reason])
        if counts[reason] > max(self._seen / 5, 2) or 0 < counts[reason] == self._seen:
            if self.questions:
                raise InputError("\n".join(self.questions))
            row = next((row for row in self._reading.set_aside if row.reason == reason), None)
            where = f" Line {row.line} reads {row.text}." if row else ""
            raise InputError(
                f"{counts[reason]:,} of {self._seen:,} rows have this fault: {reason}.{where} "
                f"{_CURES[reason]}"
            )


def _time_cells(chunk: pl.DataFrame, series: PriceColumns) -> pl.Series:
    found = [chunk[str(series.columns[r])] for r in WHEN if r in series.columns]
    return join_date_and_time(*found) if len(found) == 2 else found[0]
