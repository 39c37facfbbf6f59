"""Find the days on which a market closed early, though its calendars do not say so."""

from collections.abc import Sequence
from datetime import date

import numpy as np

from rvcast.pipeline.common.arrays import Flags, Ints
from rvcast.pipeline.market.clock import MINUTE, instant
from rvcast.pipeline.market.hours.sessions import Session, session_on
from rvcast.pipeline.market.survey.presence import SLOT, Presence
from rvcast.pipeline.workspace.settings import Book
from rvcast.pipeline.workspace.settings.hours import spans_of

# A half day ends on a quarter hour and at least an hour early, and is as busy as usual until then.
# An outage of the feed seldom does all three.
_QUARTER, _LEAST_MINUTES_SHORT, _LEAST_MINUTES_OPEN, _FULL = 15, 60, 120, 0.9
_LEAST_SHARE_SHORT = 1 / 8  # A long session that lacks only its last hour or two is no half day.
# Beyond this share of the days, short ones are a thin market's way, or that of its feed.
_MOST_DAYS = 0.06


def half_days(
    book: Book, presences: Sequence[Presence], days: list[date]
) -> dict[date, tuple[str, ...]]:
    """Give the `special_hours` of those of these sessions on which all the bars stop early.

    The last session is not judged, since the file may simply end within it.
    """
    live = np.unique(np.concatenate([presence.live for presence in presences]))
    plain = book.model_copy(update={"calendars": ()})
    sessions = [session for day in days[:-1] if (session := session_on(plain, day))]
    traded = [_traded(session, live) for session in sessions]
    usual = np.median([steps.mean() for steps in traded]) if traded else 0
    found = {}
    for session, steps in zip(sessions, traded, strict=True):
        close = _early_close(book, session, steps, usual) if usual >= _FULL else None
        known = session_on(book, session.date) if close else None
        if close and not (known and known.closes < session.closes):
            hours = book.on(session.date).hours
            found[session.date] = tuple(
                text
                if end <= close
                else f"{text.partition('-')[0]}-{close // 60:02}:{close % 60:02}"
                for text, (start, end) in zip(hours, spans_of(hours), strict=True)
                if start < close
            )
    return found if len(found) <= 2 + _MOST_DAYS * len(days) else {}


def _traded(session: Session, live: Ints) -> Flags:
    first, last = (
        live.searchsorted(at // (SLOT * MINUTE)) for at in (session.starts, session.ends)
    )
    return np.asarray(last > first)


def _early_close(book: Book, session: Session, traded: Flags, usual: float) -> int | None:
    """Return the minute of its own date at which a session's bars stop, if it is a half day."""
    bar, steps = book.bar_minutes, int(np.flatnonzero(traded).max(initial=0)) + 1
    # The closing auction may fall in the five minutes after a close on the half hour.
    steps -= bar == SLOT and steps > 1 and session.minutes[steps - 1] % (2 * _QUARTER) == 0
    close = int(session.minutes[steps - 1]) + bar
    is_half_day = (
        len(traded) - steps >= max(_LEAST_MINUTES_SHORT / bar, _LEAST_SHARE_SHORT * len(traded))
        and steps * bar >= _LEAST_MINUTES_OPEN
        and close % _QUARTER == 0
        and traded[:steps].mean() >= _FULL * usual
        and instant(session.starts[steps - 1]).astimezone(book.zone).date() == session.date
    )
    return close if is_half_day else None
