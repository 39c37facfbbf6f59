"""The layouts that vendors write: how each is recognised, and what its files leave unsaid."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import polars as pl

from rvcast.pipeline.common.errors import InputError
from rvcast.pipeline.sources.files.columns import databento
from rvcast.pipeline.sources.files.columns.shapes import in_range
from rvcast.pipeline.sources.files.columns.words import PRICES, key
from rvcast.pipeline.sources.files.reading import Reading
from rvcast.pipeline.sources.files.tables.cells import Row
from rvcast.pipeline.workspace.settings.ingest import DateOrder, LayoutName, ReadOptions, Stamp

_NEW_YORK = "America/New_York"
_OHLC = "open high low close"
_SIDES = (range(2, 6), range(6, 10))  # The cells of the bid and the ask in Kibot's bars of quotes.


@dataclass(frozen=True)
class FileLayout:
    """One shape of file. A zone, stamp or order of None means that the user must say.

    A file with a header is recognised by the `words` in it, or by `line`, which then matches the
    header and the first row with a line feed between them. A file with none is recognised by
    `line` matching its first row, and has the columns `fields`. Cells are joined by commas, and
    `fits` has the last word, on the first rows.

    With `wall_epochs`, an epoch counts the seconds on a wall clock and so names no instant.
    `contract_in_name` is a pattern that finds the expiry in a file's name. `roles` gives columns by
    their words, and an empty word says that no column has that role. `records` picks from a chunk
    of cells the rows that are prices, and `ticks` says that those are single trades.
    """

    name: LayoutName
    zone: str | None = None
    stamp: Stamp | None = None
    date_order: DateOrder | None = None
    words: str = ""
    line: str = ""
    fields: str = ""
    fits: Callable[[list[Row]], bool] = lambda rows: True
    roles: dict[str, str] = field(default_factory=dict)
    price_unit: float | None = None
    caution: str = ""
    wall_epochs: bool = False
    contract_in_name: str = r"(?<!\d)(20\d\d(?:0[1-9]|1[0-2])00)(?!\d)"  # A month, as 20250600.
    records: Callable[[pl.DataFrame, Row, Reading], pl.DataFrame] = lambda chunk, *_: chunk
    ticks: bool = False

    def matches(self, header: Row | None, rows: list[Row]) -> bool:
        if bool(self.fields) == bool(header):
            return False
        if header and self.words:
            return set(self.words.split()) <= set(map(key, header))
        text = "\n".join(",".join(row).rstrip(",") for row in (header, rows[0]) if row)
        return bool(self.line and re.fullmatch(self.line, text)) and self.fits(rows)


def _numbers(count: str) -> str:
    return rf"(,-?[\d.]+([eE][+-]?\d+)?){{{count}}}"


def _has_volume(rows: list[Row]) -> bool:
    return any(cell.strip("0.") for row in rows for cell in row[5:6])


def _bid_below_ask(rows: list[Row]) -> bool:
    """Tell price, bid, ask, size from open, high, low, close, whose high is never below."""
    try:
        return any(float(row[3]) < float(row[4]) for row in rows if len(row) > 4)
    except ValueError:
        return False


_COMPACT = r"\d{8} \d{6}" + _numbers("5")
_US_DATE = r"\d\d?/\d\d?/\d{4},\d\d?:\d\d(:\d\d)?"

_HISTDATA = FileLayout(
    "histdata",
    "Europe/London-5h",
    "start",
    caution="HistData states UTC-5 all year, but its files since 2019 follow London's clock "
    "less five hours, which was used. For the stated zone, give --tz UTC-5h.",
)
# Lean's files are known by their names. These match their rows once the date has been written in.
_LEAN = {
    r"\S+ \S+\.000" + _numbers("5"): f"time {_OHLC} volume",
    r"\S+ \S+\.000"
    + _numbers("10"): "time bid_open bid_high bid_low bid - ask_open ask_high ask_low ask",
}

_DATABENTO = FileLayout(
    "databento",
    "UTC",
    "start",
    words="tsevent rtype publisherid instrumentid",
    roles={"contract": "instrumentid"},
    price_unit=databento.PRICE_UNIT,
    records=databento.price_records,
)
# A sampled quote is stamped when it is taken, and repeats the last trade beside it.
_SAMPLED = {"time": "tsrecv", "bid": "bidpx00", "ask": "askpx00", "close": "", "volume": ""}

PLAIN = FileLayout("plain")
LAYOUTS = (
    replace(_DATABENTO, words=f"{_DATABENTO.words} action", ticks=True),
    replace(
        _DATABENTO,
        stamp="end",
        words=f"{_DATABENTO.words} tsrecv bidpx00 askpx00",
        roles=_DATABENTO.roles | _SAMPLED,
    ),
    _DATABENTO,
    FileLayout("ib", None, "start", words="date average barcount"),
    FileLayout("barchart", "America/Chicago", "start", "mdy", words="time change chg last"),
    FileLayout("barchart", "America/Chicago", "start", "mdy", words="time change chg latest"),
    *(
        FileLayout(
            "sierra", None, "start", words=f"date time last {trades}", roles={"close": "last"}
        )
        for trades in ("numberoftrades", "oftrades")
    ),
    FileLayout(
        "tradestation",
        None,
        "end",
        "mdy",
        words="date time close up down",
        roles={"volume": "up", "more_volume": "down"},
    ),
    FileLayout("metatrader", None, "start", words="date time close tickvol"),
    FileLayout("metatrader", None, "start", words="time close tickvolume spread", wall_epochs=True),
    FileLayout("metatrader", None, "start", words="time bid ask timemsc flags", wall_epochs=True),
    FileLayout("dukascopy", "UTC", "start", "dmy", line=r"(?i)gmt time,(open|ask),.*\n.*"),
    FileLayout(
        "dukascopy", None, "start", "dmy", line=r"(?i)local time,(open|ask),.*\n.* GMT[+-].*"
    ),
    FileLayout(
        "dukascopy", "UTC", "start", line=r"timestamp,open,high,low,close(,volume)?\n\d{13},.*"
    ),
    FileLayout("binance", "UTC", "start", words="opentime closetime close volume"),
    FileLayout(
        "deutsche-boerse",
        "UTC",
        "start",
        words="marketsegment securitytype maturitydate startprice endprice",
        roles={"symbol": "marketsegment", "volume": "numberofcontracts", "kind": "securitytype"},
    ),
    FileLayout(
        "yfinance", None, "start", line=r"Price(,(Adj Close|Close|High|Low|Open|Volume))+\n.*"
    ),
    # Only the capital V tells this header from a home-made one, whose stamp is not known.
    FileLayout(
        "tradingview",
        None,
        "start",
        line=r"time,open,high,low,close,(.*,)?Volume(,.*)?\n(\d{10}|\S+T\S+(Z|[+-]\d\d:\d\d)),.*",
    ),
    FileLayout("spreadsheets", words="dates"),
    FileLayout(
        "firstrate",
        _NEW_YORK,
        "start",
        line=r"\d{4}-\d\d-\d\d \d\d:\d\d(:00)?" + _numbers("4,5"),
        fields=f"time {_OHLC} volume",
    ),
    FileLayout(
        "kibot",
        _NEW_YORK,
        "start",
        "mdy",
        line=_US_DATE + _numbers("5"),
        fields=f"date time {_OHLC} volume",
    ),
    FileLayout(
        "kibot",
        _NEW_YORK,
        "start",
        "mdy",
        line=_US_DATE + _numbers("4"),
        fields="date time close bid ask volume",
        fits=_bid_below_ask,
    ),
    FileLayout(
        "kibot",
        _NEW_YORK,
        "start",
        "mdy",
        line=_US_DATE + _numbers("8"),
        fields="date time bid_open bid_high bid_low bid ask_open ask_high ask_low ask",
        fits=lambda rows: all(
            in_range(rows, dict(zip(PRICES, side, strict=True))) for side in _SIDES
        ),
    ),
    FileLayout("ninjatrader", "UTC", "end", line=_COMPACT, fields=f"time {_OHLC} volume"),
    replace(
        _HISTDATA, line=_COMPACT, fields=f"time {_OHLC} volume", fits=lambda r: not _has_volume(r)
    ),
    replace(_HISTDATA, line=r"\d{8} \d{9}" + _numbers("2") + ",0", fields="time bid ask"),
    *(
        FileLayout(
            "lean", None, "start", line=line, fields=fields, contract_in_name=r"_(\d{6,8})\.\w+$"
        )
        for line, fields in _LEAN.items()
    ),
    FileLayout(
        "metatrader",
        None,
        "start",
        line=r"\d{4}\.\d\d\.\d\d,\d\d:\d\d(:00)?" + _numbers("5"),
        fields=f"date time {_OHLC} volume",
    ),
    FileLayout(
        "binance", "UTC", "start", line=r"\d{13,16}" + _numbers("11"), fields=f"time {_OHLC} volume"
    ),
    FileLayout(
        "last-second",
        None,
        "end",
        "dmy",
        line=r"[^,]+,\d\d?[-/]\d\d?[-/]\d{4},\d\d?:\d\d:59" + _numbers("5,6"),
        fields=f"symbol date time {_OHLC} volume",
    ),
    PLAIN,
    # Most libraries for exchanges save their candles so, in JSON or CSV.
    FileLayout(
        "plain",
        line=r"(\d{10}|\d{13})" + _numbers("4,5"),
        fields=f"time {_OHLC} volume",
        fits=lambda rows: in_range(rows, {"open": 1, "high": 2, "low": 3, "close": 4}),
    ),
)


def choose_layout(header: Row | None, rows: list[Row], options: ReadOptions) -> FileLayout:
    """Return the layout that was named, else the one that the file's header and first rows show."""
    if options.layout:
        named = [layout for layout in LAYOUTS if layout.name == options.layout]
        fitting = [layout for layout in named if layout.matches(header, rows)]
        # A vendor's file may have gained or lost its header on the way here.
        alike = [layout for layout in named if bool(layout.fields) != bool(header)]
        if options.layout in ("plain", "lean"):
            return fitting[0] if fitting and not options.columns else replace(named[0], fields="")
        return (
            fitting[0]
            if fitting
            else min(alike or named, key=lambda one: len(one.roles) + one.ticks)
        )
    if options.columns and not header:
        return PLAIN
    found = [layout for layout in LAYOUTS if layout.name != "lean" and layout.matches(header, rows)]
    if not header and len(found) > 1:
        if options.tz and options.stamp:
            return FileLayout("plain", fields=found[0].fields)
        choices = " or ".join(f"--layout {layout.name}" for layout in found)
        raise InputError(
            f"Several vendors write this shape of file, with different zones and stamps. Give "
            f"{choices}."
        )
    return found[0] if found else PLAIN
