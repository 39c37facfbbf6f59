"""Write a timetable as Prefect's schedules: cron lines for the usual week, and other dates.

Each line starts its runs `LEAD` before they are due. Its sixth field is the second.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

from rvcast.pipeline.market.hours.sessions import Session, sessions_between
from rvcast.pipeline.serving.timetable import Job, jobs, session_jobs, timeouts
from rvcast.pipeline.workspace.folder import Workspace
from rvcast.pipeline.workspace.settings import Book

# A run needs this long to load a hundred books' fits before their bars come.
LEAD = timedelta(seconds=20)
DATES = "RDATE:"  # A line that starts so lists instants, as iCalendar does.
_DATES_PER_LINE = 300  # Prefect takes 6,500 characters.
# Every day of the week has a regular session within this time, even around a long holiday.
_USUAL_WITHIN, _DATES_WITHIN = timedelta(weeks=5), timedelta(days=8)


Lines = tuple[tuple[str, str, bool], ...]
"""Each line comes with its time zone, and whether it is switched on."""


class Timetables:
    """The lines of a workspace's books as of `now`. A time that `off` covers stays switched off."""

    def __init__(self, workspace: Workspace, now: datetime) -> None:
        self._books = workspace.settings.books
        self._usual: dict[str, list[Job]] = {}
        self._other: dict[str, list[Job]] = {}
        for name, book in self._books.items():
            delay = timeouts(workspace, book).closing_delay
            self._usual[name] = _usual_week(book, delay, now)
            weekly = {_weekly(job, book.zone) for job in self._usual[name]}
            coming = jobs(book, delay, now, now + _DATES_WITHIN)
            self._other[name] = [job for job in coming if _weekly(job, book.zone) not in weekly]

    def usual(self, flow: str, name: str, off: Sequence[str] = ()) -> Lines:
        """Return the cron lines of a book's usual week."""
        dues = [job.due for job in self._usual[name] if job.flow == flow]
        zone = self._books[name].zone
        parts = _split(dues, zone, off)
        return tuple((line, zone.key, on) for on in parts for line in _cron_lines(parts[on], zone))

    def other(self, flow: str, names: Sequence[str], off: Sequence[str] = ()) -> Lines:
        """List the coming times that these books' cron lines lack.

        They are those of an early close or special hours, and those of the hour that comes twice
        in autumn, whose second time Prefect's cron skips. Only in UTC can Prefect tell it apart.
        """
        dues = {job.due for name in names for job in self._other[name] if job.flow == flow}
        parts = _split(dues, self._books[names[0]].zone, off)
        return tuple((line, "UTC", on) for on in parts for line in _date_lines(parts[on]))


def _usual_week(book: Book, closing_delay: timedelta, now: datetime) -> list[Job]:
    """List the jobs of the next regular session of each day of the week.

    So cron lines follow a change of hours as it comes, and pass over holidays and half days.
    """
    week: dict[int, Session] = {}
    for session in sessions_between(book, now, now + _USUAL_WITHIN):
        if session.regular and session.closes > now:
            week.setdefault(session.date.weekday(), session)
    return [job for session in week.values() for job in session_jobs(book, closing_delay, session)]


def _weekly(job: Job, zone: ZoneInfo) -> tuple[object, ...]:
    start = (job.due - LEAD).astimezone(zone)
    return job.flow, start.weekday(), start.time(), start.fold


def _split(
    dues: Iterable[datetime], zone: ZoneInfo, off: Sequence[str]
) -> dict[bool, list[datetime]]:
    """Sort times by whether they are switched on."""
    parts = defaultdict[bool, list[datetime]](list)
    for due in dues:
        parts[not any(covers(line, due, zone) for line in off)].append(due)
    return parts


def _cron_lines(dues: list[datetime], zone: ZoneInfo) -> list[str]:
    """Merge the hours that share their minutes, and then the days that share both."""
    minutes, hours, days = (defaultdict[tuple[int | str, ...], set[int]](set) for _ in range(3))
    for start in ((due - LEAD).astimezone(zone) for due in dues):
        minutes[start.isoweekday() % 7, start.hour].add(start.minute)
    for (day, hour), values in minutes.items():
        hours[_field(values), day].add(int(hour))
    for (minute_field, day), values in hours.items():
        days[minute_field, _field(values)].add(int(day))
    second = -LEAD.seconds % 60
    return sorted(f"{m} {h} * * {_field(on)} {second}" for (m, h), on in days.items())


def _date_lines(dues: list[datetime]) -> list[str]:
    stamps = sorted(map(_stamp, dues))
    firsts = range(0, len(stamps), _DATES_PER_LINE)
    return [DATES + ",".join(stamps[first:][:_DATES_PER_LINE]) for first in firsts]


def covers(line: str, due: datetime, zone: ZoneInfo) -> bool:
    """Say whether a line starts the job that is due then. Earlier releases wrote no second."""
    if line.startswith(DATES):
        return _stamp(due) in line
    minute, hour, _, _, day, *second = line.split()
    start = (due - LEAD if second else due).astimezone(zone)
    values = start.minute, start.hour, start.isoweekday() % 7
    return all(v in _values(field) for field, v in zip((minute, hour, day), values, strict=True))


def _stamp(due: datetime) -> str:
    return f"{(due - LEAD).astimezone(UTC):%Y%m%dT%H%M%SZ}"


def _field(values: Iterable[int]) -> str:
    ordered = sorted(values)
    if len(ordered) > 2:
        first, last, stride = ordered[0], ordered[-1], ordered[1] - ordered[0]
        if ordered == list(range(first, last + 1, stride)):
            return f"{first}-{last}" + (f"/{stride}" if stride > 1 else "")
    return ",".join(map(str, ordered))


def _values(field: str) -> Sequence[int]:
    """Read a field as `_field` writes it. One in any other form has no values."""
    span, _, stride = field.partition("/")
    try:
        if "-" not in field:
            return list(map(int, field.split(",")))
        first, last = map(int, span.split("-"))
        return range(first, last + 1, int(stride or 1))
    except ValueError:
        return ()
