"""Turn the times that people give into checkpoints and sessions."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, date, datetime, timedelta

import numpy as np

from rvcast.pipeline.common.errors import RvcastError, UsageError
from rvcast.pipeline.market import clock
from rvcast.pipeline.market.hours.sessions import Session, next_session, session_at
from rvcast.pipeline.market.hours.typed_times import AmbiguousTime, split_typed, typed_date
from rvcast.pipeline.workspace.settings import Book

_YEARS = range(1900, 2200)
_FIRST_STANDARD = 1980  # Since then every zone has been whole quarters of an hour from UTC.


def parse_time(
    given: str | datetime | np.datetime64,
    book: Book,
    latest: Callable[[], datetime] | None = None,
) -> datetime:
    """Parse an instant, and return it in UTC. A time that names no zone is the book's.

    A time of day alone is placed in the session of the instant that `latest` returns.
    """
    example = 'Write it as "2018-03-27 12:00"' + (', or as "12:00"' if latest else "")
    with _refusing(f'"{given}" is not a date and time. {example}.'):
        time = _typed_time(given, book, latest) if isinstance(given, str) else _plain(given)
        if not isinstance(time, datetime) or time.year not in _YEARS:
            raise ValueError(given)
    if time.tzinfo is None:
        time = time.replace(tzinfo=book.zone)
    if (time.utcoffset() or timedelta()) % timedelta(minutes=15) and time.year >= _FIRST_STANDARD:
        raise UsageError(solar_offset(f"{time:%z}"))
    is_wall_time = isinstance(given, str) or getattr(given, "tzinfo", None) is None
    if is_wall_time and time.utcoffset() != time.replace(fold=1 - time.fold).utcoffset():
        raise UsageError(
            f'The clocks of {time.tzinfo} change at "{given}", so it comes twice or never. '
            f'Add an offset, as in "{time.isoformat(" ", "minutes")}".'
        )
    return time.astimezone(UTC)


def solar_offset(offset: str) -> str:
    """Explain an offset from UTC that is no whole quarter of an hour."""
    return (
        f"The offset {offset} is that of no time zone, so the times are minutes out. pytz gives a "
        "city's mean solar time when it is passed as tzinfo. Use zoneinfo.ZoneInfo or tz_localize."
    )


def parse_date(given: str | date | np.datetime64) -> date:
    """Parse a date. Of a date with a time, the date on its own clock is taken."""
    with _refusing(f'"{given}" is not a date. Write it as 2018-03-27.'):
        day = typed_date(given) if isinstance(given, str) else _plain(given)
        if day.year not in _YEARS:
            raise ValueError(given)
    return date(day.year, day.month, day.day)


@contextmanager
def _refusing(message: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise UsageError(str(error) if isinstance(error, AmbiguousTime) else message) from None


def _plain(given: object) -> date:
    """Turn NumPy's and pandas' times into Python's own. Their NaT raises ValueError."""
    value = given.astype("datetime64[us]").item() if isinstance(given, np.datetime64) else given
    if not isinstance(value, date) or not isinstance(value.year, int):
        raise ValueError(given)
    return datetime.combine(value.date(), value.timetz()) if isinstance(value, datetime) else value


def _typed_time(text: str, book: Book, latest: Callable[[], datetime] | None) -> datetime:
    if ":" in text:
        with suppress(ValueError):
            return datetime.fromisoformat(text.strip())
    day, time = split_typed(text)
    if day is not None:
        return datetime.combine(day, time)
    if latest is None:
        raise ValueError(text)
    # The latest bar may end its session.
    session = next_session(book, latest() - timedelta(microseconds=1))
    time = time.replace(tzinfo=time.tzinfo or book.zone)
    first, last = (at.astimezone(time.tzinfo).date() for at in (session.opens, session.closes))
    days = [first + timedelta(days=n) for n in range((last - first).days + 1)]

    def distance(at: datetime) -> int:
        return int(np.abs(session.grid_times() - clock.micros(at)).min())

    return min((datetime.combine(day, time) for day in days), key=distance)


def local(at: datetime, book: Book) -> str:
    return f"{at.astimezone(book.zone):%Y-%m-%d %H:%M}"


def grid_time(name: str, book: Book, at: datetime) -> tuple[Session, datetime]:
    """Find the session under way at an instant, and its last grid time at or before then."""
    session = session_at(book, at)
    if session is None:
        hours = book.on(at.astimezone(book.zone).date()).hours
        raise RvcastError(
            f'Book "{name}" is closed at {local(at, book)} {book.timezone}, so no variance is to '
            f"come. It trades {', '.join(hours)}, and next opens at "
            f"{local(next_session(book, at).opens, book)}. Give a time within a session."
        )
    times = session.grid_times()
    return session, clock.instant(times[np.searchsorted(times, clock.micros(at), "right") - 1])
