from datetime import date, timedelta

import numpy as np
import pytest

from rvcast.pipeline.market.clock import instant
from rvcast.pipeline.market.hours.calendars import calendar_warning, calendars_on
from rvcast.pipeline.market.hours.sessions import (
    checkpoints,
    next_session,
    session_at,
    session_on,
    sessions,
)
from tests.support import at, make_book

NEW_YORK = "America/New_York"


def wall(book, times):
    return [f"{instant(t).astimezone(book.zone):%H:%M}" for t in times]


def test_hours_follow_the_wall_clock_across_a_change():
    before, after = sessions(make_book(), date(2025, 3, 28), date(2025, 3, 31))
    assert (before.opens.hour, after.opens.hour) == (9, 8)
    assert before.regular and after.regular


def test_a_session_over_midnight_is_dated_by_its_end():
    book = make_book(timezone=NEW_YORK, hours=["18:00-17:00"])
    session = session_at(book, at("2026-03-08 19:00", NEW_YORK))
    assert (session.date, len(session.ends)) == (date(2026, 3, 9), 276)
    assert session_at(book, at("2026-03-06 19:00", NEW_YORK)) is None
    assert next_session(book, at("2026-03-06 19:00", NEW_YORK)).date == date(2026, 3, 9)


@pytest.mark.parametrize(("day", "hours"), [(date(2025, 3, 30), 23), (date(2025, 10, 26), 25)])
def test_a_market_that_never_closes_has_a_short_and_a_long_day(day, hours):
    book = make_book(hours=["00:00-24:00"], days="all")
    session = session_on(book, day)
    assert len(session.ends) == 12 * hours and not session.regular
    assert wall(book, session.starts) == [f"{s // 12:02d}:{s % 12 * 5:02d}" for s in session.slots]
    assert len(checkpoints(book, session, "60m")) == hours


def test_no_step_crosses_a_break_and_both_its_ends_are_checkpoints():
    book = make_book(hours=["09:00-11:30", "12:30-15:00"])
    session = session_on(book, date(2025, 6, 2))
    assert set(np.diff([session.starts, session.ends], axis=0).ravel()) == {300_000_000}
    assert wall(book, checkpoints(book, session, "30m"))[4:8] == [
        "11:00",
        "11:30",
        "12:30",
        "13:00",
    ]
    assert session.steps_done(at("2025-06-02 12:00")) == 30


def test_checkpoints_are_the_open_and_the_clocks_multiples():
    book = make_book(timezone="Asia/Kolkata", hours=["09:20-15:30"])
    times = wall(book, checkpoints(book, session_on(book, date(2018, 3, 27)), "60m"))
    assert times == ["09:20", "10:00", "11:00", "12:00", "13:00", "14:00", "15:00"]


def test_calendars_give_holidays_and_early_closes():
    book = make_book(calendars=["XLON"])
    found = {s.date.day: s for s in sessions(book, date(2025, 12, 22), date(2025, 12, 29))}
    assert list(found) == [22, 23, 24, 29]
    assert found[24].closes == at("2025-12-24 12:30") and not found[24].regular


def test_a_book_closes_when_any_of_its_exchanges_does():
    may_day = date(2025, 5, 1)
    assert session_on(make_book(calendars=["XLON"]), may_day)
    assert not session_on(make_book(calendars=["XLON", "XEUR"]), may_day)


def test_years_that_a_calendar_does_not_cover_have_no_holidays():
    book = make_book(timezone="Asia/Shanghai", calendars=["XSHG"])
    assert len(sessions(book, date(2090, 1, 2), date(2090, 1, 6))) == 5


CHINA = {"timezone": "Asia/Shanghai", "hours": ["21:00-02:30", "09:00-11:30", "13:30-15:00"]}
JAPAN = {"timezone": "Asia/Tokyo", "hours": ["17:00-06:00", "08:45-15:45"]}
GRAINS = {"timezone": "America/Chicago", "hours": ["19:00-07:45", "08:30-13:20"]}


@pytest.mark.parametrize(
    ("keys", "day", "opens"),
    [
        (CHINA, "2025-09-01", "2025-08-29 21:00"),
        (CHINA, "2025-09-02", "2025-09-01 21:00"),
        (CHINA | {"calendars": ["XSHG"]}, "2025-09-01", "2025-08-29 21:00"),
        (CHINA | {"calendars": ["XSHG"]}, "2025-10-09", "2025-10-09 09:00"),
        (CHINA | {"closed": ["2025-09-01"]}, "2025-09-02", "2025-09-02 09:00"),
        (CHINA | {"night": "day_before"}, "2025-09-01", "2025-08-31 21:00"),
        (CHINA | {"timezone": "UTC", "calendars": ["XSHG"]}, "2025-09-01", "2025-08-29 21:00"),
        (JAPAN | {"closed": ["2025-09-15"]}, "2025-09-16", "2025-09-12 17:00"),
        (GRAINS, "2025-09-08", "2025-09-07 19:00"),
        (GRAINS | {"night": "last_session"}, "2025-09-08", "2025-09-05 19:00"),
        (GRAINS | {"hours": ["17:00-17:00"]}, "2025-09-08", "2025-09-07 17:00"),
    ],
)
def test_a_night_opens_on_the_evening_that_its_exchange_has_it(keys, day, opens):
    book = make_book(**keys)
    session, opens = session_on(book, date.fromisoformat(day)), at(opens, book.timezone)
    assert session.opens == opens
    assert session.regular == (opens.date() != session.date)
    assert session_at(book, opens).date == next_session(book, opens).date == session.date
    assert wall(book, session.starts) == [f"{m // 60:02d}:{m % 60:02d}" for m in session.minutes]


def test_the_eve_of_a_chinese_holiday_has_no_night():
    book = make_book(**CHINA, calendars=["XSHG"])
    assert session_at(book, at("2025-09-30 22:00", book.timezone)) is None


def test_a_change_of_the_clocks_over_the_weekend_leaves_monday_regular():
    book = make_book(timezone="Australia/Sydney", hours=["17:10-07:00", "09:50-16:30"])
    session = session_on(book, date(2025, 10, 6))
    assert session.regular and session.opens == at("2025-10-03 17:10", book.timezone)


@pytest.mark.parametrize(
    "keys", [{"days": ["Sun", "mon", "tue", "wed", "thu"]}, {"calendars": ["XSAU"]}]
)
def test_a_week_can_run_from_sunday_to_thursday(keys):
    book = make_book(timezone="Asia/Riyadh", hours=["10:00-15:00"], **keys)
    week = sessions(book, date(2025, 7, 5), date(2025, 7, 12))
    assert [session.date.weekday() for session in week] == [6, 0, 1, 2, 3]
    assert book.sessions_per_year == 252


def test_hours_change_by_date_and_by_season():
    book = make_book(
        timezone="Asia/Kolkata",
        hours=["09:00-23:55"],
        summer_hours={"zone": NEW_YORK, "hours": ["09:00-23:30"]},
        hours_until={"2018-12-31": ["10:00-23:30"], "2010-06-30": ["10:00-17:00"]},
    )
    expected = {
        date(2010, 6, 30): "10:00-17:00",
        date(2010, 7, 1): "10:00-23:30",
        date(2025, 3, 7): "09:00-23:55",
        date(2025, 3, 10): "09:00-23:30",
    }
    for day, hours in expected.items():
        session = session_on(book, day)
        assert book.on(day).hours == (hours,)
        assert "-".join(wall(book, [session.starts[0], session.ends[-1]])) == hours
        assert session.regular and len(session.slots) == book.on(day).bars_per_session


def test_a_books_own_dates_override_its_calendar():
    special = {"2025-12-23": ["10:00-12:00"], "2025-12-24": ["09:00-14:00"]}
    book = make_book(
        calendars=["XLON"],
        closed=["2025-12-22"],
        special_hours=special | {"2025-12-26": ["18:00-19:00"]},
    )
    found = {s.date.day: s for s in sessions(book, date(2025, 12, 22), date(2025, 12, 28))}
    assert list(found) == [23, 24, 26]
    assert (found[23].slots[0], book.on(date(2025, 12, 23)).hours) == (12, book.hours)
    assert found[24].closes == at("2025-12-24 14:00")
    assert (found[26].slots[0], book.on(date(2025, 12, 26)).hours) == (0, ("18:00-19:00",))
    assert not any(session.regular for session in found.values())


def test_a_warning_comes_before_a_calendar_runs_out():
    book = make_book(timezone="Asia/Shanghai", calendars=["XSHG"])
    last = calendars_on(book, date(2025, 1, 1))[0].last_day
    assert calendar_warning(book, last - timedelta(31)) is None
    assert f"XSHG ends on {last}" in calendar_warning(book, last - timedelta(29))
    assert calendar_warning(book, last, notice=timedelta(0)) is None
    assert f"XSHG ended on {last}" in calendar_warning(book, last + timedelta(5))
    for count in (1, 18):
        days = [last + timedelta(n + 1) for n in range(count)]
        warning = calendar_warning(make_book(calendars=["XSHG"], closed=days), last + timedelta(5))
        assert (warning is None) == (count == 18)
    assert calendar_warning(make_book(calendars=["XLON"]), last + timedelta(5)) is None


@pytest.mark.parametrize("name", ["XIDX", "XKAR"])
def test_a_calendar_ends_where_most_of_its_holidays_stop(name):
    [calendar] = calendars_on(make_book(calendars=[name]), date(2025, 1, 1))
    last = calendar.last_day.year
    recorded, lacking = (sum(day.year == y for day in calendar.holidays) for y in (2024, last + 1))
    assert last < 2029 and lacking < 2 / 3 * recorded


@pytest.mark.parametrize(
    ("day", "close"), [("2025-11-27", "12:00"), ("2025-11-28", "12:15"), ("2025-12-24", "12:15")]
)
def test_cme_trades_until_a_quarter_past_noon_on_half_days(day, close):
    book = make_book(timezone="America/Chicago", hours=["08:30-15:00"], calendars=["CMES"])
    assert session_on(book, date.fromisoformat(day)).closes == at(f"{day} {close}", book.timezone)
