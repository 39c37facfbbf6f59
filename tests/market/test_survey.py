"""Books are found again from nothing but simulated bars of their own sessions."""

from datetime import date

import numpy as np
import polars as pl
import pytest

from rvcast.pipeline.market.hours.sessions import sessions
from rvcast.pipeline.market.survey.books import find_books
from rvcast.pipeline.market.survey.presence import Presence, summarise
from tests.support import make_book

NEW_YORK, SHANGHAI, BRAZIL = "America/New_York", "Asia/Shanghai", "America/Sao_Paulo"
FIRST, LAST = date(2024, 1, 8), date(2025, 4, 30)
CHINESE_DAY = ["09:00-10:15", "10:30-11:30", "13:30-15:00"]
CME = {"timezone": NEW_YORK, "hours": ["18:00-17:00"], "calendars": ["CMES"]}
SHARES = {"timezone": NEW_YORK, "hours": ["09:30-16:00"], "calendars": ["XNYS"]}
MARKETS = {
    "CME": CME,
    "CME, hourly": CME | {"bar": "1h", "horizons": ["1h", "2h"]},
    "a break that ended": CME | {"hours_until": {"2024-06-25": ["18:00-16:15", "16:30-17:00"]}},
    "shares": SHARES,
    "grains": SHARES | {"timezone": "America/Chicago", "hours": ["19:00-07:45", "08:30-13:20"]},
    "currencies": {"timezone": NEW_YORK, "hours": ["17:00-17:00"]},
    "coins": {"timezone": "UTC", "hours": ["00:00-24:00"], "days": "all"},
    "a Chinese night that began and shortened": {
        "timezone": SHANGHAI,
        "hours": ["21:00-23:00", *CHINESE_DAY],
        "hours_until": {"2024-04-19": CHINESE_DAY, "2024-11-15": ["21:00-02:30", *CHINESE_DAY]},
        "calendars": ["XSHG"],
    },
    "Taiwan": {"timezone": "Asia/Taipei", "hours": ["15:00-05:00", "08:45-13:45"]},
    "a close that moves with the season": {
        "timezone": BRAZIL,
        "hours": ["09:00-18:25"],
        "summer_hours": {"zone": NEW_YORK, "hours": ["09:00-17:55"]},
        "calendars": ["BVMF"],
    },
    "a close that moved as the clocks did": {
        "timezone": "Asia/Tokyo",
        "hours": ["09:00-11:30", "12:30-15:30"],
        "hours_until": {"2024-11-01": ["09:00-11:30", "12:30-15:00"]},
    },
    "an unknown market with European clocks": {
        "timezone": "Europe/London",
        "hours": ["10:10-14:40"],
    },
    "Sunday to Thursday": {
        "timezone": "UTC",
        "hours": ["07:00-12:00"],
        "calendars": ["XSAU"],
    },
}


def bars_of(keys, first=FIRST, last=LAST, name="A"):
    book = make_book(**keys)
    ends = np.concatenate([session.ends for session in sessions(book, first, last)])
    close = 100 + np.random.default_rng(0).normal(0, 0.1, len(ends)).cumsum()
    return pl.DataFrame(
        {"ts": pl.Series(ends).cast(pl.Datetime("us", "UTC")), "close": close}
    ).with_columns(
        instrument=pl.lit(name),
        high=close + 1,
        low=close - 1,
        volume=5.0,
        bar_seconds=60 * book.bar_minutes,
    )


def found(*frames, own_zones=("UTC",), zone=None):
    presences = {bars["instrument"][0]: Presence.of(summarise(bars)) for bars in frames}
    return [one.book for one in find_books(presences, dict.fromkeys(presences, own_zones), zone)]


def stated(book):
    return book.model_dump(exclude={"instruments", "days"})


def grid(book):
    return np.concatenate([session.ends for session in sessions(book, FIRST, LAST)]).tolist()


@pytest.mark.parametrize("market", MARKETS)
def test_a_book_is_found_again_from_its_bars_in_utc(market):
    [book], true = found(bars_of(MARKETS[market])), make_book(**MARKETS[market])
    assert stated(book) == stated(true)
    assert grid(book) == grid(true)


@pytest.mark.parametrize(
    ("own_zones", "zone", "expected"),
    [
        (["America/Chicago"], None, ("America/Chicago", "17:00-16:00")),
        (["Europe/Berlin"], None, (NEW_YORK, "18:00-17:00")),
        (["UTC"], "America/Denver", ("America/Denver", "16:00-15:00")),
    ],
)
def test_the_zone_is_as_given_else_the_stillest_preferring_the_files(own_zones, zone, expected):
    [book] = found(bars_of(CME), own_zones=own_zones, zone=zone)
    assert (book.timezone, *book.hours) == expected


@pytest.mark.parametrize(
    ("first", "last"),
    [(FIRST, date(2025, 3, 11)), (date(2024, 12, 2), date(2025, 3, 19)), (date(2024, 3, 6), LAST)],
)
def test_a_season_is_found_though_the_file_has_only_days_of_it(first, last):
    keys = MARKETS["a close that moves with the season"]
    assert stated(found(bars_of(keys, first, last))[0]) == stated(make_book(**keys))


def test_a_known_market_gets_its_zone_from_a_fortnight():
    [book] = found(bars_of(CME, date(2025, 2, 3), date(2025, 2, 14)))
    assert stated(book) == stated(make_book(**CME))


@pytest.mark.parametrize("seed", range(3))
def test_thin_nights_outages_and_stray_prints_change_nothing(seed):
    rng, bars = np.random.default_rng(seed), bars_of(CME)
    hour = bars["ts"].dt.convert_time_zone(NEW_YORK).dt.hour().to_numpy()
    outage = np.repeat(rng.random(len(bars) // 60 + 1) < 0.02, 60)[: len(bars)]
    kept = (rng.random(len(bars)) > np.where((hour < 8) | (hour > 17), 0.45, 0.02)) & ~outage
    strays = bars_of(MARKETS["coins"]).sample(300, seed=seed)
    [book] = found(pl.concat([bars.filter(kept), strays]))
    assert stated(book) == stated(make_book(**CME))


@pytest.mark.parametrize(
    ("weekday", "hours", "expected"),
    [(7, [18], "19:00-17:00"), (5, [15, 16], "18:00-15:00"), (5, range(9, 17), "18:00-17:00")],
)
def test_a_short_end_that_one_day_of_each_week_lacks_is_left_out(weekday, hours, expected):
    start = pl.col("ts").dt.offset_by("-5m").dt.convert_time_zone(NEW_YORK).dt
    [book] = found(bars_of(CME).remove(start.weekday() == weekday, start.hour().is_in(hours)))
    assert (book.timezone, *book.hours) == (NEW_YORK, expected)


def test_quotes_from_before_sundays_open_do_not_move_the_close():
    start = pl.col("ts").dt.offset_by("-5m").dt.convert_time_zone(NEW_YORK).dt
    early = bars_of(MARKETS["coins"]).filter(start.weekday() == 7, start.hour().is_between(15, 16))
    [book] = found(pl.concat([bars_of(MARKETS["currencies"]), early]))
    assert (book.timezone, *book.hours) == (NEW_YORK, "17:00-17:00")


def test_a_day_session_is_not_taken_for_another_markets_night():
    keys = {"timezone": "Europe/Berlin", "hours": ["09:00-22:00"]}
    [book] = found(bars_of(keys, FIRST, date(2024, 1, 26)), own_zones=["Europe/Berlin"])
    assert (book.timezone, *book.hours) == ("Europe/Berlin", "09:00-22:00")


@pytest.mark.parametrize(
    ("keys", "short"),
    [
        (SHARES, ("09:30-12:45",)),
        (CME, ("18:00-13:15",)),
        (MARKETS["a close that moved as the clocks did"], ("09:00-11:30",)),
    ],
)
def test_half_days_that_the_calendar_lacks_become_special_hours(keys, short):
    special = {date(2024, 5, 15): short}
    bars = bars_of(keys | {"special_hours": special})
    cut_off = sessions(make_book(**keys), date(2024, 6, 12), date(2024, 6, 12))[0].ends[28:]
    [book] = found(bars.remove(pl.col("ts").dt.epoch("us").is_in(cut_off.tolist())))
    assert book.special_hours == special


def test_an_instrument_with_too_few_bars_costs_the_others_nothing():
    [book] = found(bars := bars_of(SHARES), bars.head(2).with_columns(instrument=pl.lit("B")))
    assert book.instruments == ("A",)


def test_flat_padding_is_no_trading():
    always = bars_of(MARKETS["coins"]).drop("close", "high", "low", "volume")
    padded = always.join(bars_of(SHARES)["ts", "close", "volume"], "ts", how="left").sort("ts")
    close = pl.col("close").forward_fill().backward_fill()
    [book] = found(padded.with_columns(close, high=close, low=close))
    assert stated(book) == stated(make_book(**SHARES))


def test_a_shares_extended_hours_are_left_out():
    bars = bars_of(SHARES | {"hours": ["04:00-20:00"]})
    busy = pl.col("ts").is_in(bars_of(SHARES)["ts"].implode())
    assert found(bars)[0].hours == ("04:00-20:00",)
    assert found(bars.with_columns(volume=1 + 40.0 * busy))[0].hours == ("09:30-16:00",)


def test_unlike_hours_get_separate_books_and_a_young_instrument_joins_its_like():
    young = bars_of(CME, first=date(2025, 4, 7), name="C")
    books = found(bars_of(CME), bars_of(SHARES, name="B"), young)
    assert {book.instruments: book.hours for book in books} == {
        ("A", "C"): ("18:00-17:00",),
        ("B",): ("09:30-16:00",),
    }


def test_two_exchanges_with_one_set_of_hours_share_a_book_and_keep_their_calendars():
    london = {"timezone": "Europe/London", "hours": ["08:00-16:30"]}
    frames = (bars_of(london | {"calendars": [name]}, name=name) for name in ("XLON", "XETR"))
    [book] = found(*frames)
    assert set(book.calendars) == {"XLON", "XETR"}
