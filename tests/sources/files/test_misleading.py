"""Inputs that parse without an error, and would give wrong bars if they were taken as they are."""

from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pandas as pd
import pytest

import rvcast
from rvcast.pipeline.common.errors import InputError, UsageError
from rvcast.pipeline.market.hours.times import parse_time

ZONE = "America/Chicago"
ENDS = pd.date_range("2025-03-12 08:35", periods=240, freq="5min", tz=ZONE, name="bar_end")
RETURNS = np.random.default_rng(0).normal(0, 1e-3, len(ENDS))
WIDE = pd.DataFrame({"ES": 5000 * np.exp(RETURNS.cumsum())}, ENDS)
SOLAR = timezone(-timedelta(hours=5, minutes=51))


def assert_same(bars, wide=WIDE):
    assert bars["bar_end"].to_list() == list(wide.index)
    assert bars["close"].to_numpy() == pytest.approx(wide["ES"].to_numpy())


@pytest.mark.parametrize("side", ["bid", "ask"])
@pytest.mark.parametrize("placeholder", [0, -1, 0.01, 4000, 999_999, np.nan])
def test_a_one_sided_quote_has_no_middle(side, placeholder):
    quotes = pd.DataFrame({"bid": WIDE["ES"] - 0.125, "ask": WIDE["ES"] + 0.125})
    quotes.loc[ENDS[100:160], side] = placeholder
    with pytest.warns(UserWarning, match="one-sided quote: 60"):
        assert_same(rvcast.read_bars(quotes, symbol="ES"), WIDE.drop(ENDS[100:160]))


@pytest.mark.parametrize("stamp", ["bar_end", "bar_start"])
@pytest.mark.parametrize(("least", "most"), [(0.04, 0.04), (-0.04, -0.04), (-2, 3), (0, 0.9)])
def test_a_stamp_just_off_the_grid_is_that_bars(stamp, least, most):
    delays = pd.to_timedelta(np.random.default_rng(1).uniform(least, most, len(ENDS)), "s")
    times = ENDS + delays - pd.Timedelta("5min") * int(stamp == "bar_start")
    assert_same(rvcast.read_bars(WIDE.set_axis(times.rename(stamp))))


def test_a_lone_late_bar_is_no_tick_and_fine_bars_keep_their_seconds():
    assert_same(rvcast.read_bars(WIDE[:1].shift(freq="40ms"), bar="5m"), WIDE[:1])
    fine = WIDE.set_axis(pd.date_range(ENDS[0], periods=len(ENDS), freq="5s", name="bar_end"))
    assert_same(rvcast.read_bars(fine.shift(freq="40ms")), fine)


def test_bars_well_off_the_grid_are_named():
    with pytest.warns(UserWarning, match="off the grid"):
        rvcast.read_bars(WIDE.shift(freq="-9min"))


def test_mean_solar_time_is_refused(read):
    solar = WIDE.tz_localize(None).tz_localize(SOLAR)
    with pytest.raises(InputError, match=r"-05:51.*pytz"):
        rvcast.read_bars(solar)
    with pytest.raises(InputError, match=r"-05:51.*pytz"):
        read(solar.to_csv())
    book = rvcast.Book(instruments=["ES"], timezone=ZONE, hours=["08:30-15:00"])
    with pytest.raises(UsageError, match="pytz"):
        parse_time(datetime(2025, 3, 12, 12, tzinfo=SOLAR), book)


@pytest.mark.parametrize("naive", [slice(150), slice(90, None)])
def test_tz_is_for_the_naive_times_among_zoned_ones(naive):
    times = list(ENDS.tz_convert("Asia/Tokyo"))
    times[naive] = ENDS.tz_localize(None)[naive]
    mixed = WIDE.set_axis(pd.Index(times, name="bar_end"))
    assert_same(rvcast.read_bars(mixed, tz=ZONE))
    with pytest.raises(InputError, match="--tz"):
        rvcast.read_bars(mixed)


@pytest.mark.parametrize("direction", [1, -1])
def test_the_last_of_tied_ticks_is_the_close(direction):
    times = pd.date_range("2025-03-12 08:30:40", periods=30, freq="1min", tz=ZONE).repeat(50)
    trades = pd.DataFrame({"time": times, "price": 5000.0 + np.arange(1500)})
    bars = rvcast.read_bars(trades[::direction], symbol="ES", bar="ticks")
    assert bars["close"].to_list() == list(trades["price"][49::50])


@pytest.mark.parametrize("values", [RETURNS, 100 * RETURNS, 5000 * RETURNS, abs(RETURNS)])
def test_returns_are_no_prices(values):
    with pytest.raises(InputError, match="look like returns"):
        rvcast.read_bars(WIDE.assign(close=values)[["close"]], symbol="ES")


def test_gross_returns_are_doubted():
    with pytest.warns(UserWarning, match="gross returns"):
        rvcast.read_bars(WIDE.assign(ES=1 + RETURNS))


def test_a_period_is_a_bar():
    starts = (ENDS - pd.Timedelta("5min")).tz_localize(None).rename(None)
    assert_same(rvcast.read_bars(WIDE.set_axis(starts.to_period("5min")), tz=ZONE))


@pytest.mark.parametrize(
    "text",
    [
        "Date,Time,Close\n45728,09:30,1\n45728,09:35,2",
        "Date,Time,Close\n45728.0,930,1\n45728.0,935,2",
        "Date,Time,Close\n45728,0.395833,1\n45728,0.399306,2",
        "Date,Time,Close\n2025-03-12,0.395833,1\n2025-03-12,0.399306,2",
        "Time,Close,Time zone\n2025-03-12 10:30,1,Europe/Paris\n2025-03-12 18:35,2,Asia/Tokyo",
    ],
)
def test_a_time_in_several_columns(read, text):
    bars, _ = read(text, symbol="ES", tz="UTC", stamp="end")
    assert bars["ts"].to_list() == [datetime(2025, 3, 12, 9, m, tzinfo=UTC) for m in (30, 35)]


def test_a_point_that_may_part_thousands_is_never_passed_over(read):
    def closes(*cells, **options):
        rows = (f"2025-03-12 09:3{i}Z\t{cell}" for i, cell in enumerate(cells))
        bars, reading = read("\n".join(["bar_end\tclose", *rows]), symbol="ES", **options)
        return bars["close"].to_list(), " ".join(reading.warnings)

    assert "--decimal comma" in closes("22.500", "22.510")[1]
    assert closes("22.500", "22.510", decimal="comma") == ([22_500, 22_510], "")
    assert closes("998", "1.002") == ([998, 1002], "")
    assert closes("22.500", "22.51") == ([22.5, 22.51], "")


def test_an_alias_merges_no_two_instruments(read):
    both = WIDE.assign(NQ=4 * WIDE["ES"]).to_csv()
    with pytest.raises(InputError, match='both "ES" and "NQ"'):
        read(both, aliases={"ES": "NQ"})
    swapped, _ = read(both, aliases={"ES": "NQ", "NQ": "ES"})
    assert swapped.filter(instrument="NQ")["close"][0] == pytest.approx(WIDE["ES"].iloc[0])
