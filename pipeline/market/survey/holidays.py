"""Find a market's trading week, and the calendars whose holidays it keeps."""

from collections import Counter
from dataclasses import dataclass
from datetime import date, timedelta
from itertools import pairwise

from rvcast.pipeline.market.hours.calendars import calendars_on
from rvcast.pipeline.market.hours.sessions import dates
from rvcast.pipeline.market.survey.venues import CALENDARS
from rvcast.pipeline.market.survey.zone import Place, zones_near
from rvcast.pipeline.workspace.settings import Book

_RECENT = timedelta(weeks=12)
_FRIDAY, _SATURDAY, _SUNDAY = 4, 5, 6
_FEWEST_WEEKS = 3
# A holiday that was traded loses its bars, which is worse than one that is missed.
_COST_OF_TRADED = 3
_MOST_TRIED = 6
_WORLDWIDE = ["XNYS", "CMES", "XLON", "XEUR"]


@dataclass(frozen=True)
class Match:
    """How a calendar's holidays compare with one instrument's days."""

    calendar: str | None
    kept: int  # Holidays that have no bars.
    traded: list[date]  # Holidays that have bars.
    missing: list[date]  # Other days that have none.

    @property
    def score(self) -> int:
        return self.kept - _COST_OF_TRADED * len(self.traded)


def trading_week(traded: set[date]) -> frozenset[int]:
    """Find the days of the week on which a market now trades, with Monday as 0."""
    span = list(dates(max(min(traded), max(traded) - _RECENT), max(traded)))
    met = Counter(day.weekday() for day in span)
    active = Counter(day.weekday() for day in span if day in traded)
    most = max(active[day] / met[day] for day in met)
    week = {day for day in met if active[day] >= 0.5 * most * met[day]}
    # In a short file, a weekday with no bars is more likely a holiday, and one not met is unknown.
    week |= {day for day in range(_SATURDAY) if met[day] < _FEWEST_WEEKS}
    if _SUNDAY in week and met[_FRIDAY] and not active[_FRIDAY]:
        return frozenset(week - {_FRIDAY})
    if week & {_SATURDAY, _SUNDAY}:
        week |= {day for day in (_SATURDAY, _SUNDAY) if not met[day]}
    return frozenset(week)


def match_calendars(book: Book, place: Place, traded: list[set[date]]) -> list[Match]:
    """Choose each instrument's calendar, or none. Each is slow to build, so few are tried."""
    likely = list(place.venue.calendars if place.venue else ())
    nearby, matches = (
        [name for zone in zones_near(book) for name in CALENDARS[zone]] or _WORLDWIDE,
        [],
    )
    for days in sorted(traded, key=len, reverse=True):
        best = _match(book, None, days)
        names = list(dict.fromkeys([*likely, *(nearby if best.missing else ())]))
        for name in names[:_MOST_TRIED] if len(book.weekdays) < 7 else ():
            match = _match(book, name, days)
            if best.calendar:
                is_better = match.score > best.score + 1
            elif name in likely:  # It needs no holiday in the file to vouch for it.
                is_better = match.score >= 0
            else:
                is_better = match.score > 0 and match.kept >= _lone(match.missing)
            best = match if is_better else best
            if best.calendar and not best.traded and _lone(best.missing) <= best.kept / 10:
                break
        likely = [*filter(None, [best.calendar]), *likely]
        matches.append(best)
    return matches


def _lone(days: list[date]) -> int:
    """Count the runs of days, since weeks without bars are an outage and not so many holidays."""
    return sum(b - a > timedelta(days=3) for a, b in pairwise([date.min, *days]))


def _match(book: Book, calendar: str | None, traded: set[date]) -> Match:
    trial = book.model_copy(update={"calendars": (calendar,) if calendar else ()})
    span = [day for day in dates(min(traded), max(traded)) if day.weekday() in book.weekdays]
    closed = {day for day in span if any(day in c.closed for c in calendars_on(trial, day))}
    missing = [day for day in span if day not in traded and day not in closed]
    return Match(calendar, len(closed - traded), sorted(closed & traded), missing)
