"""A book's sessions and events, from the start of its history to the end of its longest horizon."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime, time
from typing import Self

import numpy as np
import polars as pl

from rvcast.pipeline.common.arrays import Flags, Floats, Ints
from rvcast.pipeline.market.grid import Dates
from rvcast.pipeline.market.hours.events import Event, ScheduledEvent, place_events
from rvcast.pipeline.market.hours.sessions import Session, next_session, sessions
from rvcast.pipeline.market.measures.continuous import ContinuousSeries
from rvcast.pipeline.workspace.settings import Book
from rvcast.pipeline.workspace.settings.horizons import Horizon

_DAY = 86_400_000_000


@dataclass(frozen=True, eq=False)
class TradingDays:
    """D consecutive sessions of a book, as its hours and calendars give them."""

    dates: Dates
    opens: Ints
    closes: Ints
    steps: Ints
    share: Floats  # Its length as a share of a regular session's: about a half for a half day.
    weekend: Flags  # The night before it holds a weekend,
    holidays: Ints  # and this many closed days on which the book usually trades.
    events: tuple[Event, ...]
    week: int  # The days of a week on which the book trades.

    @classmethod
    def of(
        cls,
        book: Book,
        first: date,
        last: date,
        horizons: Sequence[Horizon],
        scheduled: Sequence[ScheduledEvent] = (),
    ) -> Self:
        """List the sessions from `first` to the end of the horizons that start on `last`."""
        days = sessions(book, first, last_session(book, last, horizons).date)
        dates = np.array([day.date for day in days], dtype="datetime64[D]")
        opens, closes, steps = np.array([(s.starts[0], s.ends[-1], len(s.ends)) for s in days]).T
        usual = [len(s.ends) if s.regular else book.on(s.date).bars_per_session for s in days]
        week = [day in book.weekdays for day in range(7)]
        holidays = np.append(0, np.busday_count(dates[:-1] + 1, dates[1:], week))
        closed = np.append(0, (opens[1:] - closes[:-1]) // _DAY)
        events = place_events(scheduled, book, first, days[-1].date)
        nights = closed > holidays, holidays
        return cls(dates, opens, closes, steps, steps / usual, *nights, events, sum(week))

    def finals(self, dates: Dates, horizons: Sequence[Horizon]) -> Ints:
        """Give the sessions (S, H) in which horizons end, given those in which they start."""
        nights: Ints = np.array([horizon.nights for horizon in horizons])
        return self.dates.searchsorted(dates)[:, None] + nights

    def horizon_ends(self, dates: Dates, horizons: Sequence[Horizon]) -> Ints:
        """Give the ends (S, H) of the horizons that start in these sessions, in microseconds."""
        final = self.finals(dates, horizons)
        at_open = [horizon.ends_at_open for horizon in horizons]
        return np.where(at_open, self.opens[final], self.closes[final])


@dataclass(frozen=True, eq=False)
class PastTheClose:
    """What a book's horizons past the close need beyond its grid."""

    days: TradingDays
    prices: ContinuousSeries

    @classmethod
    def of(
        cls, rows: pl.DataFrame, book: Book, scheduled: Sequence[ScheduledEvent], last: date
    ) -> Self | None:
        """Serve forecasts up to a date, from rows of the grid. It is None if none are needed."""
        if not book.past_close:
            return None
        days = TradingDays.of(book, min(rows["session_date"]), last, book.past_close, scheduled)
        return cls(days, ContinuousSeries.of(rows, book.spreads))


def last_session(book: Book, day: date, horizons: Sequence[Horizon]) -> Session:
    """Find the session in which the longest of the horizons that start on a date ends."""
    session = next_session(book, datetime.combine(day, time(), book.zone))
    for _ in range(max(horizon.nights for horizon in horizons)):
        session = next_session(book, session.closes)
    return session
