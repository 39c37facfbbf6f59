"""Holidays, late opens and early closes, from exchange-calendars."""

from calendar import FRIDAY
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from functools import cache
from itertools import count, groupby
from statistics import median_low
from typing import Any, cast

from rvcast.pipeline.market.clock import micros
from rvcast.pipeline.workspace.settings import Book

# A desk is told this long before a calendar's last day.
NOTICE = timedelta(days=30)
# A book's own dates stand in for a calendar if they reach this share of its usual holidays.
_MOST = 2 / 3
# Every calendar of the oldest release of the library that is allowed has these years in full.
_RECORDED_YEARS = range(2020, 2025)
_FEWEST_LISTED = 5  # Fewer listed days a year are closures that no one could have foreseen.


@dataclass(frozen=True)
class Calendar:
    """This is ten years of an exchange's calendar. Instants are in microseconds."""

    zone: str
    last_day: date  # No holidays are recorded beyond it.
    closed: frozenset[date]  # Weekends are included, also in years that it does not cover.
    holidays: frozenset[date]  # These are the closed days that the usual week has open.
    late_opens: dict[date, int]
    early_closes: dict[date, int]


def calendars_on(book: Book, day: date) -> list[Calendar]:
    """Return the book's calendars, for the decade that holds a day."""
    return [_decade(name, day.year // 10 * 10) for name in book.calendars]


def calendar_warning(book: Book, day: date, notice: timedelta = NOTICE) -> str | None:
    """Word a warning if one of the book's calendars runs out before `day + notice`."""
    for name, calendar in zip(book.calendars, calendars_on(book, day), strict=True):
        last = calendar.last_day
        years = range(max(last.year + 1, day.year), (day + notice).year + 1)
        if unknown := [year for year in years if not _is_listed(book, name, year)]:
            year, usual = unknown[0], _usual_holidays(name)
            return (
                f"The calendar {name} {'ended' if last < day else 'ends'} on {last}, so the "
                f"holidays of {year} are taken for trading days. Upgrade exchange-calendars, or "
                f"list all of them, usually {usual}, in the book: closed = [{year}-01-01, ...]."
            )
    return None


def may_be_holidays(book: Book, days: Sequence[date]) -> bool:
    """Tell whether these sessions in a row could be a closure that a calendar has not recorded.

    They must lie past its end, and be no more than it has ever closed for at one time.
    """
    for name, calendar in zip(book.calendars, calendars_on(book, days[-1]), strict=True):
        if days[0] > calendar.last_day and not _is_listed(book, name, days[0].year):
            return len(days) <= _longest_closure(_last_recorded(name))
    return False


def _is_listed(book: Book, name: str, year: int) -> bool:
    """Tell whether the book's `closed` dates make up most of a year that a calendar lacks."""
    known = {*book.closed, *_decade(name, year // 10 * 10).holidays}
    listed = any(day.year == year for day in book.closed)
    return listed and sum(day.year == year for day in known) >= _MOST * _usual_holidays(name)


def _last_recorded(name: str) -> Calendar:
    return _decade(name, _decade(name, _RECORDED_YEARS.start).last_day.year // 10 * 10)


def _usual_holidays(name: str) -> int:
    calendar = _last_recorded(name)
    years = Counter(day.year for day in calendar.holidays if day <= calendar.last_day)
    return median_low(years.values() or [0])


def _longest_closure(calendar: Calendar) -> int:
    """Count the most holidays that have come with no session between them."""
    runs = groupby(enumerate(sorted(calendar.closed)), lambda pair: pair[1].toordinal() - pair[0])
    return max(sum(day in calendar.holidays for _, day in run) for _, run in runs)


def _last_day(exchange: Any) -> date:
    """Find where a calendar ends: where it says so, or where most of its holidays stop.

    Holidays that follow the moon or a decree are listed year by year, and some calendars go on
    without them when the list runs out.
    """
    import pandas as pd

    if bound := exchange.bound_max():
        return cast(date, bound.date())
    listed = Counter(pd.Timestamp(day).year for day in exchange.adhoc_holidays)
    usual = median_low(listed[year] for year in _RECORDED_YEARS)
    if usual >= _FEWEST_LISTED:
        first_lacking = next(y for y in count(_RECORDED_YEARS.stop) if listed[y] < usual / 3)
        return date(first_lacking - 1, 12, 31)
    return date.max


def _exchange(name: str, first_year: int) -> Any:
    """Open the library's calendar for as much of a decade as it allows."""
    # Imported here: with pandas it takes most of a second, and many books name no calendar.
    import exchange_calendars
    import pandas as pd

    start, end = pd.Timestamp(first_year, 1, 1), pd.Timestamp(first_year + 9, 12, 31)
    try:
        return exchange_calendars.get_calendar(name, start=start, end=end)
    except ValueError:
        exchange = exchange_calendars.get_calendar(name)
    start = max(start, exchange.bound_min() or start)
    end = min(end, exchange.bound_max() or end)
    if start < min(end, exchange.first_session) or max(start, exchange.last_session) < end:
        return exchange_calendars.get_calendar(
            name, **({"start": start, "end": end} if start < end else {})
        )
    return exchange


@cache
def _decade(name: str, first_year: int) -> Calendar:
    import pandas as pd

    exchange = _exchange(name, first_year)
    days = pd.date_range(pd.Timestamp(first_year, 1, 1), pd.Timestamp(first_year + 9, 12, 31))
    start, end = exchange.bound_min() or days[0], exchange.bound_max() or days[-1]
    in_week = days.day_of_week.isin([k for k, flag in enumerate(exchange.weekmask) if flag == "1"])
    covered = (days >= start) & (days <= end)
    closed = (covered & ~days.isin(exchange.sessions)) | (~covered & ~in_week)
    return Calendar(
        zone=str(exchange.tz),
        last_day=_last_day(exchange),
        closed=frozenset(days[closed].date),
        holidays=frozenset(days[closed & in_week].date),
        late_opens={day.date(): micros(exchange.opens[day]) for day in exchange.late_opens},
        early_closes={day.date(): _early_close(exchange, day) for day in exchange.early_closes},
    )


def _early_close(exchange: Any, day: Any) -> int:
    """Give an early close. CME stops at noon on a holiday, and at 12:15 on the half day by one."""
    is_half_day = (day.month, day.day) == (12, 24) or (day.month, day.weekday()) == (11, FRIDAY)
    close = exchange.closes[day].tz_convert(exchange.tz)
    if exchange.name == "CMES" and is_half_day and (close.hour, close.minute) == (12, 0):
        close += timedelta(minutes=15)
    return micros(close)
