"""The same bars under other headers, in other containers, and with other spellings of time."""

import io
import json
from datetime import UTC, datetime, timedelta
from itertools import pairwise

import numpy as np
import pandas as pd
import polars as pl
import pytest

from rvcast.pipeline.common.errors import InputError
from rvcast.pipeline.sources.files import Known
from tests.sources.files.test_saved_files import zipped

GIVEN = {"tz": "UTC", "stamp": "end", "symbol": "ES"}
PATH = (5600 + np.random.default_rng(1).integers(-9, 10, 13).cumsum()).tolist()
VOLUMES = [130, 20, 510, 75, 300, 41, 880, 64, 220, 12, 97, 405]
ROWS = [
    {"t": datetime(2025, 3, 13, 14) + timedelta(minutes=5 * i), "o": o, "h": max(o, c) + 1}
    | {"l": min(o, c) - 1, "c": c, "v": v}
    for i, (o, c, v) in enumerate(zip(PATH, PATH[1:], VOLUMES, strict=False))
]
BARS = [(row["t"].replace(tzinfo=UTC), *list(row.values())[1:]) for row in ROWS]
NAMES = ["time", "open", "high", "low", "close", "volume"]
FRAME = pl.DataFrame(BARS, NAMES, orient="row")
EPOCHS = FRAME.with_columns(pl.col("time").dt.epoch("ms"))
PLAIN = ",".join(NAMES)


def table(header=PLAIN, row="{t},{o},{h},{l},{c},{v}"):
    return "\n".join([*filter(None, [header]), *(row.format(**cells) for cells in ROWS)]) + "\n"


def timed(spelling):
    return table(row=f'"{{t:{spelling}}}",{{o}},{{h}},{{l}},{{c}},{{v}}')


def arrow(write):
    write(saved := io.BytesIO())
    return saved.getvalue()


def values(bars):
    return bars["ts", "open", "high", "low", "close", "volume"].rows()


APART = "{t:%Y-%m-%d,%H:%M},{o},{h},{l},{c},{v}"
PANDAS = pd.DataFrame(BARS, columns=NAMES).set_index("time")
FORMS = {
    "Chinese": table("时间,开盘价,最高价,最低价,收盘价,成交量（手）").encode("gbk"),
    "Taiwanese": table("日期,時間,開盤價,最高價,最低價,收盤價,成交量", APART).encode("big5"),
    "Japanese": table("日付,時刻,始値,高値,安値,終値,出来高", APART).encode("cp932"),
    "Korean": table("일자,시간,시가,고가,저가,종가,거래량", APART).encode("cp949"),
    "Russian": table("Время,Откр.,Макс.,Мин.,Цена закрытия,Объём").encode("cp1251"),
    "Italian": table("Data e ora,Apertura,Massimo,Minimo,Prezzo di chiusura,Volumi"),
    "shortened": table("Hora,Apert.,Máx.,Mín.,Últ.,Vol.").encode("cp1252"),
    "a unit of volume": table("Unix Time,Open,High,Low,Close,Volume BTC,Volume USD",
                              "{t},{o},{h},{l},{c},{v},7"),
    "a filler": table("time,open,high,low,lastPrice,lastVolume"),
    "a study on the right": table("time,Open,High,Low,Last,Volume,Open,Close",
                                  "{t},{o},{h},{l},{c},{v},1,2"),
    "bids alone": table("time,Bid Open,Bid High,Bid Low,Bid Close,tickqty"),
    "no heading for the time of day": table("Date,Open,High,Low,Close,Volume", APART),
    "no heading for the first column": table("open,high,low,close,volume"),
    "no heading for row names": table(row="r,{t},{o},{h},{l},{c},{v}"),
    "no heading for the last column": table(row="{t},{o},{h},{l},{c},{v},9"),
    "HHMMSSmmm apart": table("date," + PLAIN, "{t:%Y%m%d,%H%M%S000},{o},{h},{l},{c},{v}"),
    "a weekday in GBK": timed("%Y/%m/%d 星期四 下午%I:%M").encode("gbk"),
    **{
        spelling: timed(spelling)
        for spelling in (
            "%Y%m%d %H%M%S000", "%Y%m%d %H%M%S 0000000", "%Y-%m-%d %H:%M:%S:000",
            "%Y年%m月%d日(木) %H時%M分", "%Y. %m. %d. 오후 %I:%M", "%d.%m.%Y Do %H:%M",
            "jue. %d/%m/%Y %I:%M p. m.", "%d марта %Y %H:%M",
        )
    },
    "JSON rows": json.dumps(EPOCHS.rows()),
    "JSON records, indented": json.dumps(EPOCHS.to_dicts(), indent=2).encode("utf-16"),
    "JSON, wrapped": json.dumps({"errors": [], "result": {"candles": EPOCHS.rows()}}),
    "JSON columns": json.dumps({"s": "ok"} | dict(zip("tohlcv", map(list, EPOCHS), strict=True))),
    "JSON Lines": FRAME.write_ndjson(),
    **{
        f"pandas' {orient}": PANDAS.to_json(orient=orient, date_format="iso")
        for orient in ("columns", "index", "split", "table")
    },
    "feather": arrow(lambda file: FRAME.write_ipc(file, compression="lz4")),
    "Arrow stream": arrow(FRAME.write_ipc_stream),
}  # fmt: skip


@pytest.mark.parametrize("form", FORMS)
def test_the_same_bars(read, form):
    bars, reading = read(FORMS[form], **GIVEN)
    assert values(bars) == BARS
    assert not reading.counts


def test_each_price_is_the_middle_of_its_bid_and_ask(read):
    quotes = FRAME.select(
        "time",
        *(
            (pl.col(NAMES[1:5]) + half).name.prefix(side)
            for side, half in (("bid", -1), ("ask", 1))
        ),
        tickqty="volume",
    )
    assert values(read(quotes.write_csv(), **GIVEN)[0]) == BARS


def test_the_date_may_be_in_the_name_alone(read):
    text = table(row="{t:%H:%M},{o},{h},{l},{c},{v}")
    assert values(read(text, "ES_2025-03-13.csv", **GIVEN)[0]) == BARS
    with pytest.raises(InputError, match="night session"):
        read(text.replace("14:00", "20:55").replace("14:05", "21:00"), "ES_20250313.csv", **GIVEN)


def test_leans_archive_keeps_its_expiries_apart(read):
    text = "0,5,6,4,5,1\n60000,5,6,4,5,1\n"
    files = {f"20250313_es_minute_trade_{month}.csv": text for month in (202503, 202506)}
    bars, _ = read(zipped(files), "20250313_trade.zip", tz="UTC")
    assert bars["contract"].to_list() == ["202503", "202503", "202506", "202506"]
    assert bars["ts"][1] == datetime(2025, 3, 13, 0, 2, tzinfo=UTC)


def test_a_bare_hour(read):
    text = "date,ES\n2025-03-13 11-AM,5\n2025-03-13 12-PM,6\n2025-03-13 01-PM,7"
    assert read(text, **GIVEN)[0]["ts"].dt.hour().to_list() == [11, 12, 13]


def test_metatraders_epochs_are_on_its_servers_clock(read):
    text = EPOCHS.rename({"volume": "tick_volume"}).with_columns(spread=1).write_csv()
    bars, reading = read(text, symbol="ES", tz="America/Sao_Paulo")
    assert (bars["ts"][0], reading.warnings) == (datetime(2025, 3, 13, 17, 5, tzinfo=UTC), [])
    assert "--tz" in read(text, symbol="ES")[1].warnings[0]


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (table("Aika,Avaus,Ylin,Alin,Päätös,Vaihto"), "time=1,open=2,high=3,low=4,close=5"),
        (table("Aika,Avaus,Päätös,Ylin,Alin", "{t},{o},{c},{h},{l}"), "high=4,low=5,close=3"),
        (table("Aika,Hinta,Määrä", "{t},{c},{v}"), "--columns time=1,close=2"),
        (table("", "X;{t:%d/%m/%Y;%H:%M};{c},5;{v}"),
         '1 "X", .* 4 "5599,5"'),
        (table("time,close", "{t},{v},{c}"), "3 under a header of 2"),
        ('[[1741770000000, 5], [17', "not valid JSON"),
    ],
    ids=range(6),
)  # fmt: skip
def test_unknown_columns_are_asked_about_and_never_become_instruments(read, content, said):
    with pytest.raises(InputError, match=said):
        read(content, tz="UTC", stamp="end")


def test_a_known_instrument_heads_a_column_whatever_else_it_means(read):
    text = table("time,LOW,ES,trades", "{t},{o},{c},{v}")
    bars, _ = read(text, tz="UTC", stamp="end", aliases={"LOW": "NQ"})
    assert set(bars["instrument"]) == {"ES", "NQ"}


def test_everything_missing_is_asked_at_once(read):
    text = table("Zeit;Schluss", "{t:03/04/%Y %H:%M};5.{c:.0f}").replace(";5.5", ";5.")
    with pytest.raises(InputError, match=r"(?s)--date-order.*--decimal.*--tz.*--symbol.*--stamp"):
        read(text)
    with pytest.raises(InputError, match=r"(?s)--columns.*--tz.*--symbol.*--stamp"):
        read(table("a,b,c2,d,e,f"))


def test_other_fields_of_an_instrument_are_no_instruments(read):
    header = "bar_end,ES.close,ES.turnover,NQ,open_interest\n"
    rows = (f"2025-03-12T09:0{n}:00Z,500{n},90000{n},2000{n},21000{n}\n" for n in range(8))
    assert set(read(header + "".join(rows))[0]["instrument"]) == {"ES", "NQ"}


@pytest.mark.parametrize("order", [1, -1], ids=["oldest first", "newest first"])
def test_a_close_before_the_open_is_known_by_its_stem_or_its_values(read, order):
    path = [100, 103, 101, 104, 102, 107, 105, 108, 106]
    rows = [
        f"12/03/2025;09:0{n};{close};{min(open_, close) - 1};{max(open_, close) + 1};{open_}\n"
        for n, (open_, close) in enumerate(pairwise(path))
    ][::order]
    given = {"symbol": "ES", "tz": "UTC", "stamp": "end"}
    bars, _ = read("Data;Hora;Últ;Mín;Máx;Abe\n" + "".join(rows), **given)
    assert bars.sort("ts").select(pl.col("ts").dt.month(), "open", "close").row(0) == (3, 100, 103)
    with pytest.raises(InputError, match="open=6,high=5,low=4,close=3"):
        read("Data;Hora;Aa;Bb;Cc;Dd\n" + "".join(rows), **given)


def test_a_symbol_that_is_given_keeps_its_spelling(read):
    text, known = "bar_end,close\n2025-03-12T09:00:00Z,5\n", Known(guess_symbols=True)
    assert read(text, "es_5m.csv", known, symbol="ES", bar="5m")[0]["instrument"][0] == "ES"
