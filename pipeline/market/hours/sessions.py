"""A book's sessions: when each step of the return grid starts and ends, day by day."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import date, datetime, time, timedelta
from functools import cache, lru_cache
from zoneinfo import ZoneInfo

import numpy as np

from rvcast.pipeline.common.arrays import Ints
from rvcast.pipeline.common.errors import ConfigError
from rvcast.pipeline.market.clock import MINUTE, instant, micros
from rvcast.pipeline.market.hours.calendars import calendars_on
from rvcast.pipeline.market.hours.week import DAY, LONGEST_CLOSURE, night_opens_on, trades_on
from rvcast.pipeline.workspace.settings import Book
from rvcast.pipeline.workspace.settings.hours import (
    MINUTES_PER_DAY,
    Spans,
    night_spans,
    spans_of,
    step_starts,
)
from rvcast.pipeline.workspace.settings.values import minutes

OLD_SESSIONS = 5
"""Bars are old once more than this many sessions have passed without any."""
_SEARCHED = timedelta(days=366)


@dataclass(frozen=True, eq=False)
class Session:
    """A session is one trading day, dated by the day on which it ends.

    Arrays have one entry per step. A step's slot is its place in the hours of `book.on(date)`. An
    early close lacks the last slots, and a change of the clocks during trading drops or repeats an
    hour of them. Sessions are cached, so their arrays must not be written to.
    """

    date: date
    starts: Ints
    ends: Ints
    slots: Ints
    regular: bool
    minutes: Ints  # The minute of the day on the book's wall clock at which each step starts.

    @property
    def opens(self) -> datetime:
        return instant(self.starts[0])

    @property
    def closes(self) -> datetime:
        return instant(self.ends[-1])

    def steps_done(self, at: datetime) -> int:
        return int(np.searchsorted(self.ends, micros(at), side="right"))

    def grid_times(self) -> Ints:
        """List the instants at which a forecast can be made: all edges of steps but the close."""
        return np.union1d(self.starts, self.ends[:-1])


def sessions(book: Book, first: date, last: date) -> list[Session]:
    """List the book's sessions from one date to another, both included."""
    return [session for day in dates(first, last) if (session := session_on(book, day))]


def sessions_between(book: Book, start: datetime, end: datetime) -> list[Session]:
    """List the sessions that are under way at some time from one instant to another.

    A session can open days before its date: Friday's night belongs to Monday in much of Asia.
    """
    day, found = start.astimezone(book.zone).date() - DAY, []
    last = end.astimezone(book.zone).date() + LONGEST_CLOSURE
    for session in filter(None, (session_on(book, each) for each in dates(day, last))):
        if session.opens > end:
            break
        if session.closes >= start:
            found.append(session)
    return found


def session_on(book: Book, day: date) -> Session | None:
    """Return the session of a date, or None if the book is closed on it."""
    if not trades_on(book, day):
        return None
    hours, special = book.on(day).hours, book.special_hours.get(day)
    nights = night_spans(spans_of(special or hours))
    evening = night_opens_on(book, day) if nights else day - DAY
    session = _lay_out(book.timezone, special or hours, book.bar_minutes, day, evening)
    if session is None:
        return None
    if special:
        usual, own = (step_starts(spans_of(h), book.bar_minutes) for h in (hours, special))
        return replace(session, slots=np.searchsorted(usual, own)[session.slots], regular=False)
    calendars = calendars_on(book, day)
    opens = [calendar.late_opens[day] for calendar in calendars if day in calendar.late_opens]
    closes = [calendar.early_closes[day] for calendar in calendars if day in calendar.early_closes]
    if not (opens or closes):
        return session
    at_night = session.slots < len(step_starts(spans_of(hours)[:nights], book.bar_minutes))
    kept = at_night | (session.starts >= max(opens, default=session.starts[0]))
    kept &= session.ends <= min(closes, default=session.ends[-1])
    if not kept.any():
        return None
    steps = session.starts[kept], session.ends[kept], session.slots[kept]
    return Session(day, *steps, session.regular and bool(kept.all()), session.minutes[kept])


def usual_hours(book: Book, day: date) -> Session | None:
    """Return the session that a date would have by the book's hours, were no day closed."""
    return _lay_out(book.timezone, book.on(day).hours, book.bar_minutes, day, day - DAY)


def session_at(book: Book, at: datetime) -> Session | None:
    """Return the session that has opened by an instant and not closed. A break is part of it."""
    return next((s for s in sessions_between(book, at, at) if at < s.closes), None)


def next_session(book: Book, after: datetime) -> Session:
    """Return the first session that closes after an instant: the one under way, if there is one."""
    day = after.astimezone(book.zone).date()
    for each in dates(day, day + _SEARCHED):
        if (session := session_on(book, each)) and session.closes > after:
            return session
    raise ConfigError(
        f"The book has no session in the year from {day}. Check that its days, calendars and "
        "closed dates leave some day open."
    )


def dates(first: date, last: date) -> Iterator[date]:
    return (first + n * DAY for n in range((last - first).days + 1))


@lru_cache(maxsize=4096)
def _lay_out(
    timezone: str, hours: tuple[str, ...], bar: int, day: date, evening: date | None
) -> Session | None:
    """Place hours on a date, with their night opening on `evening`, or left out if that is None."""
    zone, spans, step = ZoneInfo(timezone), spans_of(hours), bar * MINUTE
    nights, walls = night_spans(spans), _walls(spans, bar)
    starts, slots = [], []
    for number, (start, end) in enumerate(spans):
        if number < nights and evening is None:
            continue
        anchor = evening + DAY if evening and number < nights else day
        midnight = datetime.combine(anchor, time(), zone)
        opens, closes = (micros(midnight + timedelta(minutes=edge)) for edge in (start, end))
        starts.append(np.arange(opens, closes - step + 1, step))
        wall = np.arange(start, end, bar)
        if closes - opens != (end - start) * MINUTE:  # The clocks change during this span.
            local = [instant(t).astimezone(zone) - midnight for t in starts[-1].tolist()]
            wall = np.array([since // timedelta(minutes=1) for since in local], dtype=np.int64)
        slots.append(np.maximum(np.searchsorted(walls, wall, side="right") - 1, 0))
    if not sum(map(len, starts)):
        return None
    begin, slot = np.concatenate(starts), np.concatenate(slots)
    regular = np.array_equal(slot, np.arange(len(walls)))
    return Session(day, begin, begin + step, slot, regular, walls[slot] % MINUTES_PER_DAY)


@cache
def _walls(spans: Spans, bar: int) -> Ints:
    return np.array(step_starts(spans, bar))


def checkpoints(book: Book, session: Session, every: str | None = None) -> Ints:
    """List the open, and the grid times that are multiples of `every` on the book's wall clock.

    Where the grid is off the clock's multiples (hours from 09:02), each multiple takes the last
    grid time at or before it.
    """
    length, times = minutes(every or book.checkpoint_every), session.grid_times()

    def offset(at: int) -> int:
        return (instant(at).astimezone(book.zone).utcoffset() or timedelta()) // timedelta(
            minutes=1
        )

    steady = offset(times[0]) == offset(times[-1])
    wall = times // MINUTE + (offset(times[0]) if steady else np.array([offset(t) for t in times]))
    due = -(wall % MINUTES_PER_DAY) % length < book.bar_minutes
    due[0] = True
    return np.asarray(times[due])
