"""Take apart dates and times as people type them: "2018-03-27 9:30", "27 Mar 2018 2pm", "14:30"."""

import re
from datetime import UTC, date, datetime, time, tzinfo
from zoneinfo import ZoneInfo

from rvcast.pipeline.workspace.settings.values import check_zone

_CLOCK = (
    r"(?:(?P<hour>\d\d?)(?:[:h.](?P<minute>\d\d)(?::(?P<second>\d\d)(?:\.\d+)?)?|h|(?= ?[ap]\.?m))"
    r"(?: ?(?P<half>[ap])\.?m\b\.?)?|(?P<noon>noon))"
    r"(?: ?(?P<zone>Z|(?:UTC|GMT)?[+-]\d\d?(?::?\d\d)?|[A-Z][A-Z_/-]+))?"
)
_DATES = (
    r"(?P<year>\d{4})[-/. ](?P<month>\d\d?|[a-z]+)[-/. ](?P<day>\d\d?)",
    r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)",
    r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?[- ]?(?P<month>[a-z]+)\.?,?[- ]?(?P<year>\d{4})",
    r"(?P<month>[a-z]+)\.? (?P<day>\d\d?)(?:st|nd|rd|th)?,? (?P<year>\d{4})",
    r"(?P<day>\d\d?)\.(?P<month>\d\d?)\.(?P<year>\d{4})",
)
_EITHER_ORDER = r"(\d\d?)[-/](\d\d?)[-/](\d{4})"
_MONTHS = "january february march april may june july august september october november december"


class AmbiguousTime(ValueError):
    """The text can be read in two ways. The message says how to write it instead."""


def split_typed(text: str) -> tuple[date | None, time]:
    """Parse a time of day, and the date before it if there is one, or raise ValueError."""
    match = re.fullmatch(
        rf"(?:(?P<date>.+?)(?:,? (?:at )?|T|_))?{_CLOCK}", " ".join(text.split()), re.I
    )
    if match is None:
        raise ValueError(text)
    hour = 12 if match["noon"] else int(match["hour"])
    if half := match["half"]:
        if not 1 <= hour <= 12:
            raise ValueError(text)
        hour = hour % 12 + 12 * (half.lower() == "p")
    minute, second = int(match["minute"] or 0), int(match["second"] or 0)
    day = typed_date(match["date"]) if match["date"] else None
    return day, time(hour, minute, second, tzinfo=_zone(match["zone"]))


def typed_date(text: str) -> date:
    """Parse a date, or raise ValueError."""
    text = re.sub(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ", "", " ".join(text.lower().split()))
    if match := re.fullmatch(_EITHER_ORDER, text):
        first, second, year = map(int, match.groups())
        if first != second and max(first, second) <= 12:
            one, other = date(year, first, second), date(year, second, first)
            raise AmbiguousTime(f'"{text}" could be {one} or {other}. Write one of those.')
        return date(year, min(first, second), max(first, second))
    match = next(filter(None, (re.fullmatch(pattern, text) for pattern in _DATES)), None)
    if match is None:
        return date.fromisoformat(text.upper())
    month = match["month"]
    named = [
        i for i, name in enumerate(_MONTHS.split(), 1) if len(month) > 2 and name.startswith(month)
    ]
    return date(int(match["year"]), named[0] if named else int(month), int(match["day"]))


def _zone(text: str | None) -> tzinfo | None:
    if text is None:
        return None
    if text.upper() in ("Z", "UTC", "GMT"):
        return UTC
    if match := re.fullmatch(r"(?i)(?:UTC|GMT)?([+-])(\d\d?):?(\d\d)?", text):
        return datetime.strptime(f"{match[1]}{match[2]:0>2}{match[3] or '00'}", "%z").tzinfo
    try:
        return ZoneInfo(check_zone(text))
    except ValueError as error:
        raise AmbiguousTime(str(error)) from None
