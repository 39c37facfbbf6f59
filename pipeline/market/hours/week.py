"""The trading week: which days a book trades, and on which evening a night session opens."""

from datetime import date, timedelta

from rvcast.pipeline.market.hours.calendars import calendars_on
from rvcast.pipeline.workspace.settings import Book
from rvcast.pipeline.workspace.settings.book import Night
from rvcast.pipeline.workspace.settings.hours import night_spans, spans_of

DAY = timedelta(days=1)
# No night session is taken to open longer than this before its trading day.
LONGEST_CLOSURE = timedelta(days=14)

# These are the zones whose futures exchanges count a night session toward the next trading day.
_NIGHTS: dict[str, Night] = {
    **dict.fromkeys(("Asia/Shanghai", "Asia/Chongqing", "PRC"), "last_session_unless_holiday"),
    **dict.fromkeys(
        (
            *("Asia/Tokyo", "Asia/Seoul", "Asia/Taipei", "Asia/Hong_Kong", "Asia/Singapore"),
            *("Asia/Bangkok", "Asia/Kuala_Lumpur", "Australia/Sydney", "Australia/Melbourne"),
            *("Europe/Moscow", "Japan", "Hongkong", "Singapore"),
        ),
        "last_session",
    ),
}


def trades_on(book: Book, day: date) -> bool:
    """Tell whether a day has a session. The book's own dates override its calendars."""
    if day in book.special_hours:
        return True
    if day in book.closed or day.weekday() not in book.weekdays:
        return False
    return not any(day in calendar.closed for calendar in calendars_on(book, day))


def night_rule(book: Book, day: date) -> Night:
    """Resolve `night = "auto"`: by the calendars' zones, or by the book's if it has none."""
    if book.night != "auto":
        return book.night
    spans = spans_of(book.hours)
    if isinstance(book.days, tuple) and night_spans(spans) == len(spans):
        return "day_before"  # The session is all night, and its days were listed by its mornings.
    zones = [calendar.zone for calendar in calendars_on(book, day)] or [book.timezone]
    return next((_NIGHTS[zone] for zone in zones if zone in _NIGHTS), "day_before")


def night_opens_on(book: Book, day: date) -> date | None:
    """Find the date on whose evening a session's night opens. None means that it has no night."""
    rule, evening = night_rule(book, day), day - DAY
    if rule == "day_before":
        return evening
    cancelled = False
    while not trades_on(book, evening):
        if day - evening >= LONGEST_CLOSURE:
            return None
        cancelled |= rule == "last_session_unless_holiday" and _is_holiday(book, evening)
        evening -= DAY
    # An exchange that closes early does not open again that evening.
    cancelled |= evening not in book.special_hours and any(
        evening in calendar.early_closes for calendar in calendars_on(book, evening)
    )
    return None if cancelled and day not in book.special_hours else evening


def _is_holiday(book: Book, day: date) -> bool:
    return day in book.closed or any(day in c.holidays for c in calendars_on(book, day))
