"""Scheduled events, and where each falls in a book's sessions."""

from collections.abc import Sequence
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np

from rvcast.pipeline.market.hours.sessions import sessions
from rvcast.pipeline.workspace.settings import Book

# An event more than this long before the next step, as on the eve of a long holiday, is old news.
_STALE_MICROSECONDS = 5 * 86_400_000_000
_LEAD_IN = timedelta(days=7)


class ScheduledEvent(NamedTuple):
    """A release whose time, in microseconds, was known in advance.

    `prior` is the chance that events of this name move the book, before any of them is seen.
    """

    time: int
    name: str
    prior: float


class Event(NamedTuple):
    """A scheduled event, placed on the first step that ends after it."""

    date: date
    slot: int
    name: str
    during_hours: bool = True
    prior: float = 0.8
    time: int = 0


def place_events(
    scheduled: Sequence[ScheduledEvent], book: Book, first: date, last: date
) -> tuple[Event, ...]:
    """Place the events of the sessions from one date to another, in order of time."""
    days = sessions(book, first - _LEAD_IN, last) if scheduled else []
    closes = np.array([day.ends[-1] for day in days], dtype=np.int64)
    numbers = np.searchsorted(closes, [event.time for event in scheduled], "right")
    placed = []
    for event, number in zip(scheduled, numbers.tolist(), strict=True):
        if number < len(days) and (day := days[number]).date >= first:
            step = np.searchsorted(day.ends, event.time, "right")
            if (wait := day.starts[step] - event.time) < _STALE_MICROSECONDS:
                where = day.date, int(day.slots[step])
                placed.append(Event(*where, event.name, bool(wait <= 0), event.prior, event.time))
    return tuple(placed)
