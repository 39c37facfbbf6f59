"""Say in words what a survey found about a book, and what its user should check."""

from collections.abc import Iterator
from datetime import date

from rvcast.pipeline.common.listing import first_few
from rvcast.pipeline.market.survey.books import FoundBook
from rvcast.pipeline.models.inputs.history import MIN_SESSIONS

_DATES_LISTED = 4
_NAMES_LISTED = 12
_RECENT_SESSIONS = 20


def describe(found: FoundBook) -> list[tuple[str, str]]:
    """List a book's settings, each with a label."""
    book = found.book
    lines = [
        ("instruments", first_few(book.instruments, _NAMES_LISTED)),
        ("zone", book.timezone),
        ("hours", ", ".join(filter(None, (*book.hours, hours_evidence(found))))),
    ]
    if summer := book.summer_hours:
        lines.append(("", f"{', '.join(summer.hours)} during summer time in {summer.zone}"))
    earlier = sorted(book.hours_until.items(), reverse=True)
    lines += [("", f"{', '.join(hours)} until {day}") for day, hours in earlier]
    days = book.days if isinstance(book.days, str) else ", ".join(book.days)
    return [*lines, ("days", days), ("calendar", calendar_evidence(found)), ("bar", book.bar)]


def hours_evidence(found: FoundBook) -> str:
    if found.trimmed:
        return "without the ends that many days lack"
    return f"like those of {found.place.venue.name}" if found.place.venue else ""


def calendar_evidence(found: FoundBook) -> str:
    if not found.book.calendars:
        return "none" if not any(m.missing for m in found.matches) else "none has its holidays"
    kept = {
        name: max(m.kept for m in found.matches if m.calendar == name)
        for name in found.book.calendars
    }
    return "; ".join(
        f"{name}: no bars on {count} of its holidays" if count else f"{name}, by the hours alone"
        for name, count in kept.items()
    )


def doubts(found: FoundBook, zone_given: bool) -> Iterator[str]:
    """List what the bars leave open about a book, each with the key that settles it."""
    book, place, sessions = found.book, found.place, found.sessions
    closes = book.bars_per_session * book.bar_minutes < 24 * 60 or len(book.weekdays) < 7
    if len(sessions) <= MIN_SESSIONS:
        yield (
            f"The bars cover {len(sessions)} sessions, and a forecast needs {MIN_SESSIONS} before "
            "its own. Add more history with `rvcast ingest`."
        )
    if closes and not (zone_given or place.venue or place.tested):
        yield (
            f"The bars span no change of the clocks, so they cannot confirm {book.timezone}. If "
            "the market keeps another zone's time, change timezone and hours."
        )
    if found.extended:
        yield "The little trading before 09:30 and after 16:00 is left out. To use it, widen hours."
    if found.trimmed:
        yield (
            "Many days open late or close early, and would be unusable, so the time that they "
            "lack is left out. To forecast it too, widen hours."
        )
    if book.hours_until:
        since = sum(day > max(book.hours_until) for day in sessions)
        if since < _RECENT_SESSIONS:
            yield f"The latest hours have held for only {since} sessions. Check that they still do."
    if book.summer_hours:
        first = max(book.hours_until, default=sessions[0])
        if (sessions[-1] - first).days < 365:
            yield (
                "The hours changed when the clocks did, which was taken for a season, from under a "
                "year of bars. If the change is for good, replace summer_hours with hours_until."
            )
    if book.special_hours:
        yield (
            f"Half days, on which the bars stop early: {_listed(sorted(book.special_hours))}. "
            "Remove from special_hours any on which only the data stopped."
        )
    if traded := sorted(
        {day for match in found.matches for day in match.traded} - {*book.special_hours}
    ):
        yield (
            f"Holidays that have bars, which are not used: {_listed(traded)}. To use one, give its "
            "hours under special_hours."
        )
    if missing := sorted({day for m in found.matches for day in m.missing} - set(sessions)):
        yield (
            f"Trading days that have no bars: {_listed(missing)}. List under closed those on which "
            "the market was shut" + ("." if book.calendars else ", or name its calendar.")
        )


def _listed(days: list[date]) -> str:
    more = f" and {len(days) - _DATES_LISTED:,} earlier" if len(days) > _DATES_LISTED else ""
    return ", ".join(map(str, days[-_DATES_LISTED:])) + more
