"""Databento's files, as its own library writes them from made-up records."""

import io
import zipfile
from datetime import UTC, datetime

import databento_dbn as dbn
import polars as pl
import pytest
import zstandard

from rvcast.pipeline.common.errors import InputError

MINUTE, UNIT = 60 * 10**9, 10**9
NINE = int(datetime(2025, 3, 12, 9, tzinfo=UTC).timestamp()) * UNIT
TRADE, ADD, CANCEL, FILL = dbn.Action.TRADE, dbn.Action.ADD, dbn.Action.CANCEL, dbn.Action.FILL


class Mapped:
    def __init__(self, raw_symbol, number):
        self.raw_symbol, self.symbol, self.intervals = raw_symbol, str(number), [self]
        self.start_date, self.end_date = datetime(2025, 3, 1).date(), datetime(2025, 4, 1).date()


def encoded(schema, records):
    stypes, mappings = (dbn.SType.PARENT, dbn.SType.INSTRUMENT_ID), [Mapped("ESH5", 1)]
    mappings.append(Mapped("ESH5-ESM5", 2))
    head = dbn.Metadata(
        "GLBX.MDP3", NINE, *stypes, dbn.Schema(schema), ["ES.FUT"], mappings=mappings
    )
    return head.encode() + b"".join(map(bytes, records))


def transcoded(content, encoding="csv", **options):
    text = io.BytesIO()
    writer = dbn.Transcoder(text, dbn.Encoding(encoding), dbn.Compression.NONE, **options)
    writer.write(content)
    writer.flush()
    return text.getvalue()


def bar(minute, price, publisher=57, number=1, rtype=33):
    prices = [price if price == dbn.UNDEF_PRICE else price * UNIT] * 4
    return dbn.OHLCVMsg(rtype, publisher, number, NINE + minute * MINUTE, *prices, 7)


def in_zip(files):
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return packed.getvalue()


FORMS = {
    "dbn": lambda content: content,
    "zstd in a zip": lambda content: in_zip({"a.dbn.zst": zstandard.compress(content)}),
    "csv": transcoded,
    "csv of integers": lambda content: transcoded(content, pretty_px=False, pretty_ts=False),
    "csv saved again": lambda content: transcoded(content).replace(b",84,", b", 84.0,"),
    "json": lambda content: transcoded(content, "json", pretty_px=False),
}
BARS = encoded(
    "ohlcv-1m",
    [
        *(bar(0, 5000), bar(0, 4000, publisher=84), bar(0, 50, number=2)),
        *(bar(3, dbn.UNDEF_PRICE), bar(6, 5001)),
    ],
)


def minutes_and(bars, *names):
    return bars.select(pl.col("ts").dt.minute(), *names).rows()


@pytest.mark.parametrize("form", FORMS)
def test_only_the_exchanges_own_bars_of_outrights_are_read(read, form):
    bars, reading = read(FORMS[form](BARS))
    assert minutes_and(bars, "contract", "close") == [(1, "ESH5", 5000), (7, "ESH5", 5001)]
    assert reading.counts == {"off-market trade": 1, "spread or option": 1, "no price": 1}


@pytest.mark.parametrize("form", ["dbn", "csv of integers"])
@pytest.mark.parametrize("schema", ["mbo", "mbp-1"])
def test_orders_cancels_and_fills_are_not_trades(read, schema, form):
    events = [(ADD, dbn.UNDEF_PRICE), (TRADE, 5000 * UNIT), (FILL, 5000 * UNIT)]
    events += [(ADD, 4000 * UNIT), (TRADE, 5002 * UNIT), (CANCEL, 6000 * UNIT)]
    records = [
        dbn.MBOMsg(1, 1, at, 9, price, 3, action, dbn.Side.BID, at)
        if schema == "mbo"
        else dbn.MBP1Msg(1, 1, at, price, 3, action, dbn.Side.BID, 0, at)
        for n, (action, price) in enumerate(events, 1)
        for at in [NINE + n * UNIT]
    ]
    bars, _ = read(FORMS[form](encoded(schema, records)))
    assert minutes_and(bars, "low", "high", "close", "volume") == [(1, 5000, 5002, 5002, 6)]


def test_sampled_quotes_give_their_middle_when_they_were_taken(read):
    levels = dbn.BidAskPair(4999 * UNIT, 5000 * UNIT)
    quote = dbn.BBOMsg(
        196, 1, 1, NINE, 4000 * UNIT, 3, dbn.Side.BID, NINE + 5 * MINUTE, levels=levels
    )
    bars, _ = read(encoded("bbo-1m", [quote]))
    assert minutes_and(bars, "close", "volume", "bar_seconds") == [(5, 4999.5, None, 60)]


def test_bars_that_were_resampled_keep_their_spacing(read):
    bars, _ = read(transcoded(encoded("ohlcv-1m", [bar(5 * n, 5000) for n in range(6)])))
    assert minutes_and(bars, "bar_seconds")[0] == (5, 300)


def test_a_downloads_symbology_names_its_ids_and_other_schemas_are_passed_over(read):
    files = {
        "a.ohlcv-1m.csv": transcoded(BARS, map_symbols=False),
        "a.ohlcv-1d.dbn": encoded("ohlcv-1d", [bar(-540, 5000, rtype=35)]),
        "symbology.csv": "raw_symbol,instrument_id,date\nNQH5,1,2025-03-11\nESH5,1,2025-03-12\n"
        "ESH5-ESM5,2,2025-03-12\n",
    }
    bars, reading = read(in_zip(files), "batch.zip")
    assert set(bars["contract"]) == {"ESH5"}
    assert "a.ohlcv-1d.dbn: It holds Databento's daily bars" in " ".join(reading.passed_over)


@pytest.mark.parametrize("length", [20, len(BARS) - 9])
def test_a_dbn_file_that_is_cut_short_is_refused(read, length):
    with pytest.raises(InputError, match="incomplete"):
        read(BARS[:length])
