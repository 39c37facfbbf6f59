"""Sort instruments into books by their hours, and say what each book rests on."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date

import numpy as np

from rvcast.pipeline.common.arrays import Flags, Ints
from rvcast.pipeline.common.errors import InputError
from rvcast.pipeline.market.hours.week import night_rule
from rvcast.pipeline.market.survey.days import TradingDays
from rvcast.pipeline.market.survey.half_days import half_days
from rvcast.pipeline.market.survey.holidays import Match, match_calendars, trading_week
from rvcast.pipeline.market.survey.hours import find_schedule
from rvcast.pipeline.market.survey.presence import SLOTS_A_DAY, Presence
from rvcast.pipeline.market.survey.zone import Place, locate
from rvcast.pipeline.workspace.settings import Book
from rvcast.pipeline.workspace.settings.book import DAY_NAMES, MAX_INSTRUMENTS, MIN_BARS
from rvcast.pipeline.workspace.settings.hours import night_spans, spans_of, step_starts

_ALIKE = 0.97
_RECENT_WEEKS = 6
_USUAL_HORIZONS = (30, 60)


@dataclass(frozen=True)
class FoundBook:
    """A book that fits some instruments' bars, and the evidence for it."""

    book: Book
    place: Place
    sessions: list[date]
    matches: list[Match]  # One for each instrument.
    extended: bool  # Whether shares' extended hours were left out.
    trimmed: bool  # Whether a first or last hour that is often absent was left out.


def find_books(
    presences: Mapping[str, Presence], own_zones: Mapping[str, Sequence[str]], zone: str | None
) -> list[FoundBook]:
    """Make books for these instruments. `own_zones` has the zones that each one's file is in.

    Instruments whose bars are too few to show any hours get none, unless that is all of them.
    """

    def survey(names: list[str]) -> FoundBook:
        busiest = max(names, key=lambda name: len(presences[name].live))
        place = locate(presences[busiest], own_zones[busiest], zone)
        return _survey(sorted(names), [presences[name] for name in sorted(names)], place)

    # Groups that differ only in their outages come out with the same hours.
    alike: dict[str, list[FoundBook]] = {}
    refusals = []
    for names in _groups(presences):
        try:
            found = survey(names)
        except InputError as too_few:
            refusals.append(too_few)
            continue
        keys = found.book.model_dump_json(exclude={"instruments"})
        alike.setdefault(keys, []).append(found)
    if not alike:
        raise refusals[0]
    books = []
    for group in alike.values():
        names = sorted(name for found in group for name in found.book.instruments)
        if len(group) == 1 or len(names) > MAX_INSTRUMENTS:
            books += group
        else:
            book = group[0].book.model_copy(update={"instruments": tuple(names)})
            sessions = sorted({day for found in group for day in found.sessions})
            matches = [match for found in group for match in found.matches]
            extended = any(found.extended for found in group)
            trimmed = any(found.trimmed for found in group)
            books.append(FoundBook(book, group[0].place, sessions, matches, extended, trimmed))
    return [_with_half_days(found, presences) for found in books]


def _with_half_days(found: FoundBook, presences: Mapping[str, Presence]) -> FoundBook:
    own = [presences[name] for name in found.book.instruments]
    if not (special := half_days(found.book, own, found.sessions)):
        return found
    keys = found.book.model_dump(exclude_unset=True) | {"special_hours": special}
    return replace(found, book=Book.model_validate(keys))


def _groups(presences: Mapping[str, Presence]) -> Iterator[list[str]]:
    """Group the instruments that have one size of bar and, week by week, the same hours."""
    groups: list[list[str]] = []
    profiles = {name: _profile(presence) for name, presence in presences.items()}
    for name in sorted(presences, key=lambda name: (-len(presences[name].live), name)):
        for group in groups:
            same_bar = presences[group[0]].bar_minutes == presences[name].bar_minutes
            if same_bar and _are_alike(profiles[group[0]], profiles[name]):
                group.append(name)
                break
        else:
            groups.append([name])
    for group in groups:
        parts = -(-len(group) // MAX_INSTRUMENTS)
        yield from (part.tolist() for part in np.array_split(np.array(sorted(group)), parts))


def _profile(presence: Presence) -> tuple[Ints, Flags]:
    """Flag for each week the slots of the day, in UTC, that have bars on most of its days."""
    starts, weeks = presence.weeks()
    counts = weeks.reshape(len(weeks), 7, SLOTS_A_DAY).sum(1)
    return starts, 2 * counts > counts.max(1, keepdims=True)


def _are_alike(one: tuple[Ints, Flags], other: tuple[Ints, Flags]) -> bool:
    _, ours, theirs = np.intersect1d(one[0], other[0], return_indices=True)
    if not len(ours):
        return False
    a, b = one[1][ours], other[1][theirs]
    overlap = (a & b).sum(1) / (a | b).sum(1)
    return bool(min(np.quantile(overlap, 0.15), np.median(overlap[-_RECENT_WEEKS:])) >= _ALIKE)


def _survey(names: list[str], presences: list[Presence], place: Place) -> FoundBook:
    bar = presences[0].bar_minutes
    evening = Book(instruments=("any",), timezone=place.zone, hours=("21:00-15:00",))
    has_nights = night_rule(evening, date.min) != "day_before"
    days = TradingDays.of(presences, place.zone, has_nights)
    schedule = find_schedule(days, bar, place.zone)
    if schedule is None or _too_short(schedule.hours, bar):
        raise InputError(
            f"The bars of {names[0]} are too few to show its hours: a session needs {MIN_BARS} "
            f"steps of {bar} minutes. Give more history, or run `rvcast init` without --from and "
            "write the book yourself."
        )
    traded = [{days.date_of(day, schedule.closes) for day in opened} for opened in days.traded]
    sessions = sorted(set().union(*traded))
    keys: dict[str, object] = {
        "instruments": names,
        "timezone": place.zone,
        "hours": schedule.hours,
        "hours_until": {d: h for d, h in schedule.hours_until.items() if not _too_short(h, bar)},
        "summer_hours": schedule.summer_hours,
        "days": _days(trading_week(set(sessions))),
        **_step_keys(bar),
    }
    book = Book.model_validate(keys)
    matches = match_calendars(book, place, traded)
    keys["calendars"] = list(dict.fromkeys(m.calendar for m in matches if m.calendar))
    book = Book.model_validate(keys)
    stated = (book.hours, *book.hours_until.values())
    by_default = night_rule(book, sessions[-1]) != "day_before"
    if any(night_spans(spans_of(hours)) for hours in stated) and days.night != by_default:
        book = Book.model_validate(keys | {"night": "last_session" if days.night else "day_before"})
    extended = any(presence.extended for presence in presences)
    return FoundBook(book, place, sessions, matches, extended, schedule.trimmed)


def _too_short(hours: tuple[str, ...], bar: int) -> bool:
    return len(step_starts(spans_of(hours), bar)) < MIN_BARS


def _days(week: frozenset[int]) -> str | list[str]:
    if week in ({*range(5)}, {*range(7)}):
        return "all" if len(week) == len(DAY_NAMES) else "weekdays"
    return [DAY_NAMES[day] for day in sorted(week, key=lambda day: (day + 1) % 7)]


def _step_keys(bar: int) -> dict[str, object]:
    """Give the bar, and horizons that are whole numbers of it."""

    def length(minutes: int) -> str:
        return f"{minutes}m" if minutes % 60 else f"{minutes // 60}h"

    if not any(minutes % bar for minutes in _USUAL_HORIZONS):
        return {"bar": length(bar)}
    shortest = -(-_USUAL_HORIZONS[0] // bar) * bar
    return {"bar": length(bar), "horizons": [length(shortest), length(2 * shortest)]}
