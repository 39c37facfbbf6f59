"""Databento's records, of which only the exchange's own bars, trades and quotes are prices."""

import polars as pl

from rvcast.pipeline.sources.files.columns.words import PRICES, key
from rvcast.pipeline.sources.files.reading import NoPrices, Reading, quoted
from rvcast.pipeline.sources.files.tables.cells import Row
from rvcast.pipeline.sources.files.values.numbers import to_numbers

PRICE_UNIT = 1e-9
NULL_PRICE = 2**63 - 1
# The publishers of block trades and other deals off the order book, at ICE, Eurex and CFE.
OFF_MARKET = (84, 85, 98, 100, 103, 104, 106)
OFF_THE_BOOK = "off-market trade"

# By `rtype`: the seconds of a bar or between quotes, and what the records of no use are.
_SECONDS = {"32": 1, "33": 60, "34": 3600, "192": 1, "193": 60, "195": 1, "196": 60}
_OTHERS = {
    "18": "trading status",
    "19": "definitions",
    "20": "auction imbalances",
    "24": "statistics",
    "35": "daily bars",
    "36": "daily bars",
}
_PRICED = (*PRICES, "price", "bidpx00", "askpx00")
_DAY = 86_400_000_000


def stated_bar(header: Row, rows: list[Row]) -> int | None:
    """Return the seconds of a bar by `rtype`, if it gives any. Refuse records with no prices."""
    at = [key(cell) for cell in header].index("rtype") if "rtype" in map(key, header) else None
    rtype = "" if at is None else "".join(rows[0][at : at + 1]).partition(".")[0]
    if rtype in _OTHERS:
        raise NoPrices(
            f"It holds Databento's {_OTHERS[rtype]} (rtype {quoted(rtype)}). Download ohlcv-1m."
        )
    return _SECONDS.get(rtype)


def price_records(chunk: pl.DataFrame, header: Row, reading: Reading) -> pl.DataFrame:
    """Drop orders, cancels and off-market trades from a chunk of cells, and blank null prices."""
    places = {key(name): str(i) for i, name in enumerate(header)}

    def text(word: str) -> pl.Expr:
        return pl.col(places[word]).cast(pl.String).str.strip_chars()

    if "action" in places:
        # A fill repeats its trade, from the side of the resting order.
        chunk = chunk.filter(text("action") == "T")
        reading.note("Only the records of trades were read.")
    if "publisherid" in places:
        off = (
            to_numbers(chunk[places["publisherid"]], "point")
            .cast(pl.Int64, strict=False)
            .is_in(OFF_MARKET)
        )
        if count := int(off.sum()):
            reading.counts[OFF_THE_BOOK] += count
            chunk = chunk.filter(~off.fill_null(False))
    for name in (places[word] for word in _PRICED if word in places):
        cells = chunk[name]
        if cells.dtype == pl.String:
            null = cells.str.contains(r"^\s*9\.?223372036")
        else:
            size = cells.cast(pl.Float64)
            null = (size > 0.999 * NULL_PRICE) | ((size - NULL_PRICE * PRICE_UNIT).abs() < 0.01)
        if null.any():
            chunk = chunk.with_columns(pl.when(~null).then(name).alias(name))
    return chunk


def symbols_by_day(csv: bytes) -> pl.DataFrame | None:
    """Parse a download's `symbology.csv` to the `symbol` of each `contract` id on each `day`."""
    try:
        columns = ["raw_symbol", "instrument_id", "date"]
        cells = pl.read_csv(csv, columns=columns, infer_schema=False)
    except pl.exceptions.PolarsError:
        return None
    day = pl.col("date").str.to_date("%F", strict=False).cast(pl.Int64)
    return cells.select(symbol="raw_symbol", contract="instrument_id", day=day).unique(
        ["contract", "day"]
    )


def with_symbols(rows: pl.DataFrame, symbols: pl.DataFrame) -> pl.DataFrame:
    """Give rows that have only an id the symbol that it stood for on their day."""
    dated = rows.drop("symbol").with_columns(day=pl.col("micros") // _DAY)
    return dated.join(symbols, ["contract", "day"], "left", maintain_order="left").drop("day")
