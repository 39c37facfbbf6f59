"""The hours of well-known markets, by which a file's zone and a book's calendar are recognised."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from rvcast.pipeline.common.arrays import Flags, Ints
from rvcast.pipeline.workspace.settings import Book

DAY = 24 * 60
WEEK = 7 * DAY
_MONDAY = 4 * DAY  # 1970 began on a Thursday.
_DAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")


def minute_of_week(wall: Ints) -> Ints:
    """Turn minutes since 1970 into minutes since Monday's midnight."""
    return (wall - _MONDAY) % WEEK


def utc_offsets(minutes: Ints, zone: str) -> Ints:
    """Find the minutes by which a zone is ahead of UTC, at these minutes since 1970."""
    times = pl.Series(minutes * 60_000).cast(pl.Datetime("ms", "UTC")).dt.convert_time_zone(zone)
    return np.asarray(times.dt.replace_time_zone(None).dt.epoch("s").to_numpy() // 60 - minutes)


@dataclass(frozen=True)
class Venue:
    """A market's opens and closes, around breaks of 45 minutes or more, on the clock of `zone`.

    A time is `09:30` on any day, or `sun17:00` on that one. A `distinctive` market's week is like
    no other's, however it is shifted. `lunch` is a minute of the day on which it is always shut.
    """

    name: str
    zone: str
    opens: str
    closes: str
    calendars: tuple[str, ...] = ()
    distinctive: bool = False
    lunch: int | None = None

    @classmethod
    def of_book(cls, book: Book) -> Self:
        edges = [[f"{m % DAY // 60}:{m % 60}" for m in span] for span in book.spans]
        opens, closes = (" ".join(times) for times in zip(*edges, strict=True))
        if opens == closes:
            ahead = book.spans[0][0] < 0
            opens = f"{'sun' if ahead else 'mon'}{opens}"
            closes = f"{'fri' if ahead else 'sat'}{closes}"
        return cls("its book", book.timezone, opens, closes)

    @property
    def opens_weekly(self) -> bool:
        return self.opens[:3] in _DAYS and " " not in self.opens

    def admits(self, wall: Ints, bar: int, whole_days: bool) -> bool:
        """Tell whether bars that start at these minutes could be this market's at all.

        They keep its break at lunch. And every market here trades late in its morning, so whole
        days that lack that time match only a night session, by chance.
        """
        minute = wall % DAY
        at_lunch = self.lunch and bar <= 15 and (abs(minute - self.lunch) <= 10).mean() > 0.005
        by_day = self not in VENUES or self.opens[:3] in _DAYS
        by_day = by_day or bool(((minute >= 10 * 60) & (minute <= 11 * 60)).any())
        return bool(not at_lunch and (by_day or not whole_days))

    def near(self, times: str, before: int, after: int) -> Flags:
        """Flag the minutes of the week from so many before one of these times to so many after."""
        flags = np.zeros(WEEK, dtype=bool)
        for time in times.split():
            days = [_DAYS.index(time[:3])] if time[:3] in _DAYS else range(7)
            hour, minute = map(int, time[3 * (time[:3] in _DAYS) :].split(":"))
            centres = np.array(days) * DAY + 60 * hour + minute
            flags[(centres[:, None] + np.arange(-before, after + 1)) % WEEK] = True
        return flags


_NEW_YORK, _LONDON, _BERLIN = "America/New_York", "Europe/London", "Europe/Berlin"
_SHANGHAI, _TOKYO = "Asia/Shanghai", "Asia/Tokyo"
_NOON = 12 * 60
_GLOBEX_OPENS = " ".join(f"{day}18:00" for day in ("sun", *_DAYS[:4]))
_GLOBEX_CLOSES = " ".join(f"{day}17:00 {day}17:15" for day in _DAYS[:5])
VENUES = (
    Venue("the currency market", _NEW_YORK, "sun17:00", "fri17:00", distinctive=True),
    Venue("CME's futures", _NEW_YORK, _GLOBEX_OPENS, _GLOBEX_CLOSES, ("CMES",), True),
    Venue("CBOT's grains", "America/Chicago", "19:00 08:30", "07:45 13:20", ("XNYS",), True),
    Venue("New York's shares", _NEW_YORK, "09:30", "16:00 16:15", ("XNYS", "CMES")),
    Venue("New York's extended hours", _NEW_YORK, "04:00", "20:00", ("XNYS",)),
    Venue("ICE's oil", _NEW_YORK, "20:00 sun18:00", "18:00", ("IEPA",)),
    Venue(
        "São Paulo's futures",
        "America/Sao_Paulo",
        "09:00",
        "17:55 18:00 18:15 18:25 18:30",
        ("BVMF",),
    ),
    Venue("London's shares", _LONDON, "08:00", "16:30 16:35", ("XLON", "XETR")),
    Venue("London's futures", _LONDON, "01:00", "21:00", ("XLON",)),
    Venue("Europe's shares", _BERLIN, "09:00", "17:30 17:35", ("XETR", "XLON")),
    Venue("Eurex", _BERLIN, "01:10 01:15 02:10 02:15 08:00", "22:00", ("XEUR",)),
    Venue("Moscow", "Europe/Moscow", "07:00 09:00 10:00", "18:40 18:45 18:50 23:50", ("XMOS",)),
    Venue("India", "Asia/Kolkata", "09:15", "15:30", ("XBOM",), True),
    Venue(
        "China's commodities",
        _SHANGHAI,
        "09:00 13:30 21:00",
        "11:30 15:00 23:00 23:30 01:00 02:30",
        ("XSHG",),
        True,
        _NOON + 15,
    ),
    Venue(
        "China's shares", _SHANGHAI, "09:30 13:00", "11:30 15:00 15:15", ("XSHG",), True, _NOON + 15
    ),
    Venue(
        "Hong Kong",
        "Asia/Hong_Kong",
        "09:15 13:00 17:15",
        "12:00 16:30 03:00",
        ("XHKG",),
        lunch=_NOON + 30,
    ),
    Venue("Taiwan's futures", "Asia/Taipei", "08:45 15:00", "13:45 05:00", ("XTAI",)),
    Venue("Tokyo's shares", _TOKYO, "09:00 12:30", "11:30 15:00 15:30", ("XTKS",), True, _NOON),
    Venue("Osaka", _TOKYO, "08:45 16:30 17:00", "15:15 15:45 05:30 06:00", ("XTKS",)),
    Venue("Seoul", "Asia/Seoul", "08:45 09:00", "15:30 15:45", ("XKRX",)),
    Venue("Sydney's futures", "Australia/Sydney", "09:50", "07:00 08:00 16:30", ("XASX",)),
)

# The zones of the world's exchanges and their calendars. Of zones with one clock, the first is the
# likeliest.
CALENDARS = {
    _NEW_YORK: ("XNYS", "CMES", "IEPA", "XTSE"),
    "America/Chicago": ("CMES", "XNYS"),
    "America/Mexico_City": ("XMEX",),
    "America/Sao_Paulo": ("BVMF",),
    "America/Santiago": ("XSGO",),
    _LONDON: ("XLON", "XEUR"),
    _BERLIN: ("XEUR", "XETR", "XPAR", "XSWX", "XSTO"),
    "Europe/Paris": ("XPAR",),
    "Europe/Amsterdam": ("XAMS",),
    "Europe/Zurich": ("XSWX",),
    "Europe/Madrid": ("XMAD",),
    "Europe/Rome": ("XMIL",),
    "Europe/Stockholm": ("XSTO",),
    "Europe/Oslo": ("XOSL",),
    "Europe/Copenhagen": ("XCSE",),
    "Europe/Warsaw": ("XWAR",),
    "Europe/Athens": ("ASEX",),
    "Europe/Helsinki": ("XHEL",),
    "Europe/Moscow": ("XMOS",),
    "Europe/Istanbul": ("XIST",),
    "Africa/Johannesburg": ("XJSE",),
    "Asia/Jerusalem": ("XTAE",),
    "Asia/Riyadh": ("XSAU",),
    "Asia/Karachi": ("XKAR",),
    "Asia/Kolkata": ("XBOM",),
    "Asia/Bangkok": ("XBKK",),
    "Asia/Jakarta": ("XIDX",),
    _SHANGHAI: ("XSHG",),
    "Asia/Hong_Kong": ("XHKG",),
    "Asia/Taipei": ("XTAI",),
    "Asia/Singapore": ("XSES",),
    "Asia/Kuala_Lumpur": ("XKLS",),
    _TOKYO: ("XTKS",),
    "Asia/Seoul": ("XKRX",),
    "Australia/Sydney": ("XASX",),
    "Pacific/Auckland": ("XNZE",),
}
