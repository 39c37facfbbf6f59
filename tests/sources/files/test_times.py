"""Zones, stamps and bar sizes."""

from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from rvcast.pipeline.common.errors import InputError
from rvcast.pipeline.market.clock import instant
from rvcast.pipeline.market.hours.sessions import sessions
from rvcast.pipeline.sources.files import Known
from rvcast.pipeline.sources.files.tables import unpack
from tests.support import make_book

START = datetime(2025, 3, 12, 10, tzinfo=UTC)


def every(minutes, count, start=START):
    return [start + timedelta(minutes=minutes * i) for i in range(count)]


def file_of(times, header="symbol,ts,close"):
    return header + "".join(f"\nES,{t},{100 + i}" for i, t in enumerate(times))


def wall(times, zone):
    return [t.astimezone(ZoneInfo(zone)).replace(tzinfo=None) for t in times]


@pytest.mark.parametrize("direction", [1, -1])
def test_the_repeated_autumn_hour_is_told_by_the_order_of_rows(read, direction):
    times = every(15, 24, datetime(2025, 10, 25, 22, tzinfo=UTC))[::direction]
    bars, _ = read(file_of(wall(times, "Europe/Berlin")), tz="Europe/Berlin", stamp="end")
    assert bars["ts"].to_list() == times


def test_a_time_with_no_one_instant_is_set_aside(read):
    times = ["2025-03-30 01:55", "2025-03-30 02:30", "2025-10-26 02:30"]
    bars, reading = read(file_of(times), tz="Europe/Berlin", stamp="end", bar="5m")
    assert bars.height == 1
    assert [row.line for row in reading.set_aside] == [3, 4]


def test_an_abbreviation_in_the_cells_is_refused_until_the_zone_is_given(read):
    text = file_of(f"{t} EDT" for t in wall(every(5, 4), "America/New_York"))
    with pytest.raises(InputError, match=r"America/New_York.*--tz"):
        read(text, stamp="end")
    assert read(text, stamp="end", tz="America/New_York")[0]["ts"].to_list() == every(5, 4)


def test_offsets_in_the_cells_are_kept_and_that_is_said(read):
    bars, reading = read(file_of(every(5, 4)), tz="Asia/Tokyo", stamp="end")
    assert bars["ts"].to_list() == every(5, 4)
    assert "own zone" in reading.notes[0]


def test_a_start_stamp_moves_by_one_bar_however_many_are_missing(read):
    times = [START + timedelta(minutes=m) for m in (0, 5, 15, 20, 35, 40, 50, 55, 65)]
    bars, reading = read(file_of(times[1::2] + times[::2]), stamp="start")
    assert sorted(bars["ts"]) == [t + timedelta(minutes=5) for t in times]
    assert reading.bar == "5m (from the spacing)"


def test_instruments_may_differ_in_bar_size(read):
    text = file_of(every(1, 30)) + file_of(every(5, 6), header="").replace("ES", "NQ")
    bars, _ = read(text, stamp="start")
    assert set(bars.select("instrument", "bar_seconds").rows()) == {("ES", 60), ("NQ", 300)}


def test_start_stamps_of_two_sizes_are_refused(read):
    with pytest.raises(InputError, match="on 2025-03-13 they are 300 s apart"):
        read(file_of(every(1, 300) + every(5, 60, START + timedelta(days=1))), stamp="start")


def test_one_row_takes_the_usual_bar_and_says_so(read):
    known = Known(("ES",), {"ES": (300, "its history")}.get)
    bars, reading = read(file_of([START]), known=known, stamp="start")
    assert bars["ts"].to_list() == [START + timedelta(minutes=5)]
    assert "its history" in reading.bar
    for times, usual in (([START], Known()), ([START + timedelta(minutes=1)], known)):
        with pytest.raises(InputError, match="--bar"):
            read(file_of(times), known=usual, stamp="start")


@pytest.mark.parametrize("direction", [1, -1])
def test_ticks_make_the_minute_that_they_fall_in(read, monkeypatch, direction):
    monkeypatch.setattr(unpack, "BLOCK_BYTES", 1)
    monkeypatch.setattr(unpack, "PIECE_BYTES", 120)
    ticks = [(0, 5), (0, 7), (12.5, 9), (31, 4), (58, 8), (58, 6), (60, 3), (73, 2), (74, 2)]
    rows = [f"\n{START + timedelta(seconds=s)},{price},1" for s, price in ticks][::direction]
    bars, _ = read("time,price,size" + "".join(rows), symbol="ES")
    assert bars.drop("instrument", "contract").rows() == [
        (START + timedelta(minutes=1), 5, 9, 4, 6, 6, 60),
        (START + timedelta(minutes=2), 3, 3, 2, 2, 3, 60),
    ]


@pytest.mark.parametrize(
    "cells",
    [
        "45728.9931 45728.9965 45729",
        "45728,0.993056 45728,0.996528 45729,0",
        "20250312,23:50 20250312,23:55 20250312,24:00",
    ],
)
def test_rough_day_numbers_and_the_end_of_a_day(read, cells):
    header = "symbol,date,time,close" if "," in cells else "symbol,ts,close"
    bars, _ = read(file_of(cells.split(), header), tz="UTC", stamp="end")
    assert bars["ts"].to_list() == every(5, 3, START.replace(hour=23, minute=50))


def test_even_seconds_are_bars_and_not_ticks(read):
    assert read(file_of(every(0.5, 9)), stamp="end")[0]["bar_seconds"].to_list() == [30] * 9


@pytest.mark.parametrize("books", [(), (make_book(instruments=["ES"], hours=["09:00-10:00"]),)])
def test_a_trade_exactly_at_the_close_is_the_sessions_last(read, books):
    ticks = [(-300, 1), (-290, 2), (-7, 3), (0, 4), (0, 5), (3000, 6), (3007, 7)]
    rows = "".join(f"\n{START + timedelta(seconds=s)},{price}" for s, price in ticks)
    bars, _ = read("time,price" + rows, known=Known(("ES",), books=books), symbol="ES")
    minutes = (bars["ts"] - START).dt.total_minutes()
    assert list(zip(minutes, bars["close"], strict=True)) == [(-4, 2), (0, 5), (51, 7)]


@pytest.mark.parametrize("by_trading_day", [True, False])
def test_nights_dated_by_their_trading_day_are_moved_back(read, by_trading_day):
    book = make_book(timezone="Asia/Shanghai", hours=["21:00-01:00", "09:00-15:00"], bar="30m")
    days = sessions(book, date(2025, 3, 10), date(2025, 3, 18))
    ends = [(day.date, instant(end)) for day in days for end in day.ends]
    times = wall([end for _, end in ends], book.timezone)
    if by_trading_day:
        times = [datetime.combine(day, t.time()) for (day, _), t in zip(ends, times, strict=True)]
    bars, _ = read(file_of(times), tz=book.timezone, stamp="end")
    assert bars["ts"].to_list() == [end for _, end in ends]
