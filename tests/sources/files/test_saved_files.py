"""The same bars, as people and programs save them."""

import gzip
import io
import zipfile
from datetime import UTC, datetime, time

import polars as pl
import pytest
import xlsxwriter
import zstandard

from rvcast.pipeline.common.errors import InputError
from rvcast.pipeline.sources.files import find_files, limits
from rvcast.pipeline.sources.files.tables import unpack

CLOSES = [5600.25, 5601.5, 5599.75, 5602.0]
TIMES = [datetime(2025, 3, 13, 14, 5 * i) for i in range(4)]
BARS = [("ES", t.replace(tzinfo=UTC), close) for t, close in zip(TIMES, CLOSES, strict=True)]
GIVEN = {"tz": "UTC", "stamp": "end"}


def table(header="symbol,ts,close", row="ES,{t:%Y-%m-%d %H:%M},{c}"):
    rows = (row.format(t=t, c=c) for t, c in zip(TIMES, CLOSES, strict=True))
    return "\n".join([header, *rows]) + "\n"


def closes(bars):
    return bars.select("instrument", "ts", "close").rows()


def zipped(members):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return packed.getvalue()


def workbook(sheets):
    saved = io.BytesIO()
    with xlsxwriter.Workbook(saved, {"default_date_format": "yyyy-mm-dd hh:mm"}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for number, row in rows.items() if isinstance(rows, dict) else enumerate(rows):
                sheet.write_row(number, 0, row)
    return saved.getvalue()


def parquet(**columns):
    saved = io.BytesIO()
    pl.DataFrame(columns).write_parquet(saved)
    return saved.getvalue()


CLEAN = table()
SEMICOLONS = table("Symbol;Zeit;Schluss", "ES;{t:%d/%m/%Y %H:%M};{c:_}").replace(".", ",")
SHEET = [["symbol", "ts", "close"], *(["ES", t, c] for t, c in zip(TIMES, CLOSES, strict=True))]
SAVED = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "cp1252": table("Symbole,Heure,Clôture").encode("cp1252"),
    "spanish": table("Símbolo,Fecha,Hora,Último", "ES,{t:%d/%m/%Y,%H:%M},{c}"),
    "portuguese": table("Ativo,Data,Hora,Fechamento", "ES,{t:%d/%m/%Y,%H:%M},{c}"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "letter case": CLEAN.swapcase(),
    "quotes and blanks": table('"symbol", "ts", "close"', '"ES", "{t}", "{c}"'),
    "thousands": table(row='ES,{t},"{c:,}"'),
    "decimal comma": SEMICOLONS.replace("_", ""),
    "thousands points": SEMICOLONS.replace("_", "."),
    "thousands spaces": SEMICOLONS.replace("_", "\u00a0"),
    "sep line": "sep=|\n" + CLEAN.replace(",", "|"),
    "title and footer": f"Prices, by us\nFrom,2025-03-13,Rows,4\n\n{CLEAN}\n,,\nSource: us\n",
    "empty rows": CLEAN.replace("\n", "\n\n  \n"),
    "header repeated": CLEAN.replace("\nES", "\nsymbol,ts,close\nES"),
    "more columns": table("note,close,ts,symbol,", 'a "b,{c},{t},ES,'),
    "units": table("Symbol,Time (UTC),Close (USD)\n,,points"),
    "compact date and time": table("symbol,date,time,close", "ES,{t:%Y%m%d,%H%M},{c}"),
    "wide": table("ts,ES", "{t},{c}"),
    "wide, unnamed index": table(",ES,NQ", "{t},{c},#N/A"),
    "wide, with fields": table("ts,ES_open,ES_close", "{t},1,{c}"),
    "gzip": gzip.compress(CLEAN.encode()),
    "zstd in two frames": b"".join(
        zstandard.compress(p.encode()) for p in (CLEAN[:30], CLEAN[30:])
    ),
    "zip": zipped({"a/p.csv": CLEAN, "report.txt": "fine", "__MACOSX/a/._p.csv": "\1\2"}),
    "xlsx": workbook({"notes": [["Made up"]], "prices": [["A title"], [], *SHEET]}),
    "xlsx, date and time apart": workbook(
        {"ES": [["Date", "Time", "Last"], *([t.date(), t.time(), c] for _, t, c in SHEET[1:])]}
    ),
    "parquet": parquet(symbol="ES", ts=TIMES, close=CLOSES),
    "parquet, date and time apart": parquet(
        symbol="ES", date=TIMES[0].date(), time=[time(14, t.minute) for t in TIMES], close=CLOSES
    ),
    "parquet in gzip": gzip.compress(parquet(ts=TIMES, ES=pl.Series(CLOSES, dtype=pl.Float32))),
}


@pytest.mark.parametrize("block", [16 * 2**20, 1])
@pytest.mark.parametrize("form", SAVED)
def test_the_same_bars(read, monkeypatch, form, block):
    if block == 1:
        monkeypatch.setattr(unpack, "BLOCK_BYTES", block)
        monkeypatch.setattr(unpack, "PIECE_BYTES", 23)
    bars, reading = read(SAVED[form], bar="5m", **GIVEN)
    assert closes(bars) == BARS
    assert not reading.counts


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%dT%H:%M:%S", "%Y-%m-%d %H:%M:%S.000", "%Y/%m/%d %H:%M", "%d.%m.%Y %H:%M",
        "%d.%m.%y %H:%M", "%m/%d/%Y %I:%M:%S %p", "%m/%d/%y %I:%M%p", "%d %b %Y %H:%M",
        "%d-%b-%y %H:%M", "%B %d, %Y %H:%M", "%a, %d %b %Y %H:%M:%S GMT", "%d. März %Y %H:%M",
        "%d%b%Y:%H:%M:%S", "%Y%m%d%H%M%S", "%Y%m%d%H%M", "%Y%m%dT%H%M%SZ", "%Y-%m-%d %H:%M UTC",
        "%Y-%m-%d 15:%M:00+01", "%Y-%m-%d 19:%M:00 +0500", "%Y-%m-%d 10:%M America/New_York",
    ],
)  # fmt: skip
def test_dates_however_spelt(read, spelling):
    assert closes(read(table(row=f'ES,"{{t:{spelling}}}",{{c}}'), **GIVEN)[0]) == BARS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        ("symbol,ts,close\n", "no rows"),
        (table(row="ES,{t:03/04/%Y %H:%M},{c}"), "--date-order"),
        (table(row="ES,{t:%d/%m/%y %H:%M},{c}"), "--date-order"),
        (table(row='ES,{t},"5,600"'), "--decimal"),
        (table("symbol;ts;close", "ES;{t};5.600"), "--decimal"),
        (table(row="ES,{t},5600,25"), "wrong number of cells"),
        (table("symbol,ts,open,fim", "ES,{t},1,{c}"), "--columns close=NAME"),
        (table("ts,close,close", "{t},1,{c}"), "--columns close=5"),
        ("ts,ES\n2025-03-12,5600\n2025-03-13,5601\n", "intraday bars"),
        (table(row="ДАКС,{t},{c}").encode("cp1251"), "--encoding"),
        (CLEAN + "symbol,close,ts\nES,5600,2025-03-13 15:00\n", "another header"),
        (gzip.compress(CLEAN.encode())[:-12], "damaged"),
        (zstandard.compress(CLEAN.encode() * 9)[:-3], "damaged"),
        (SAVED["zip"][:-30], "damaged"),
        (SAVED["parquet"][:-30], "not a readable Parquet"),
        (bytes(range(256)) * 9, "not a kind of file"),
        ("x" * (limits.LINE_BYTES + 1), "longer than the limit"),
        ("1," * limits.COLUMNS + "1", "columns; the limit"),
        (workbook({"far": {0: ["a"], 1_000_000: [None] * 999 + [1]}}), "cells; the limit"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "bytes",
)
def test_a_refusal_names_the_file_and_the_cure(read, content, message):
    with pytest.raises(InputError, match=f"^prices.csv.*{message}"):
        read(content, **GIVEN)


@pytest.mark.parametrize(
    "pack", [gzip.compress, zstandard.compress, lambda b: zipped({"a.csv": b})]
)
def test_unpacking_stops_at_the_limit(read, monkeypatch, pack):
    monkeypatch.setattr(limits, "unpacked_bytes", lambda packed: 2**20)
    with pytest.raises(InputError, match="unpacks to more than 1 MB"):
        read(pack(CLEAN.encode() * 20_000), **GIVEN)


def test_options_settle_what_was_asked(read):
    text = table("Тикер;Когда;Цена", "ДАКС;{t:03/04/%Y %H:%M};5.600").encode("cp1251")
    columns = {"symbol": "тикер", "time": 2, "close": "Цена"}
    bars, _ = read(
        text, encoding="cp1251", date_order="dmy", decimal="comma", columns=columns, **GIVEN
    )
    assert closes(bars)[0] == ("ДАКС", datetime(2025, 4, 3, 14, tzinfo=UTC), 5600)


def test_a_date_late_in_the_file_settles_the_order(read, monkeypatch):
    monkeypatch.setattr(unpack, "BLOCK_BYTES", 1)
    monkeypatch.setattr(unpack, "PIECE_BYTES", 64)
    text = table(row="ES,{t:03/04/%Y %H:%M},{c}") + "ES,13/04/2025 14:00,5600\n"
    assert read(text, bar="5m", **GIVEN)[0]["ts"].dt.month().to_list() == [4] * 5


def test_bad_rows_are_set_aside_with_their_lines(read):
    bad = 'ES,soon,5600\nES,2025-03-13 15:00,ca. 5600\nES,2025-03-13 15:05,\nES,"2025-03-13 15:1'
    bars, reading = read(CLEAN + bad, **GIVEN)
    assert closes(bars) == BARS
    assert sorted((row.line, row.reason) for row in reading.set_aside) == [
        (6, "unreadable time"),
        (7, "unreadable price"),
        (8, "no price"),
        (9, "wrong number of cells"),
    ]


def test_each_ticker_of_a_sheet_keeps_its_own_times(read):
    rows = [[t, c, None, t.replace(hour=15), 2 * c] for _, t, c in SHEET[1:]]
    sheet = [["ES1 Index", None, None, "NQ1 Index"], ["Dates", "PX_LAST", None, "Dates", "PX_LAST"]]
    bars, _ = read(workbook({"data": sheet + rows}), **GIVEN)
    assert closes(bars) == BARS + [("NQ", t.replace(hour=15), 2 * c) for _, t, c in BARS]


def test_a_workbook_keeps_the_digits_of_tiny_prices(read):
    sheet = [SHEET[0], *([s, t, c * 1e-12] for s, t, c in SHEET[1:])]
    bars, _ = read(workbook({"data": sheet}), **GIVEN)
    assert bars["close"].to_list() == pytest.approx([c * 1e-12 for c in CLOSES], rel=1e-12, abs=0)


def test_members_of_an_archive_are_named_by_their_files(read):
    one = table("ts,close", "{t},{c}")
    bars, _ = read(zipped({"../ES_5m.csv": one, "NQH5.csv": one}), **GIVEN)
    assert set(bars.select("instrument", "contract").rows()) == {("ES", ""), ("NQ", "NQH5")}


def test_files_folders_and_globs(tmp_path):
    for name in ("a[1].csv", "sub/b.CSV.gz", "sub/.hidden.csv", "sub/notes.pdf"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    both = [tmp_path / "a[1].csv", tmp_path / "sub/b.CSV.gz"]
    assert find_files([tmp_path]) == find_files([both[0], tmp_path / "*/*.gz", both[1]]) == both
    with pytest.raises(InputError, match="no such file"):
        find_files([tmp_path / "*.txt"])
