"""A book's scheduled events: the built-in calendars of releases, and the user's own file."""

import tomllib
from collections import Counter, defaultdict
from datetime import datetime, time
from functools import cache, lru_cache
from importlib.resources import files
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

from rvcast.pipeline.market.clock import MINUTE, instant, micros
from rvcast.pipeline.market.hours.events import ScheduledEvent
from rvcast.pipeline.sources.events import read_events
from rvcast.pipeline.workspace.settings import Book

# Someone has chosen to list an event, so it probably matters.
_CHOSEN_PRIOR = 0.8
# A user's event that is this near to a built-in one is taken to be the same event.
_SAME_TIME = 2 * MINUTE


def scheduled_events(
    book: Book, folder: Path, simulated: bool = False
) -> tuple[ScheduledEvent, ...]:
    """List the book's events in order of time, each once. Its `events` file is in `folder`.

    Simulated prices know nothing of real releases, so they get only the user's events.
    """
    builtin = () if simulated else book.builtin_events
    if book.events is None:
        return _builtin(builtin, book.timezone)
    path = folder / book.events
    version = (
        (status.st_mtime_ns, status.st_size) if path.exists() and (status := path.stat()) else None
    )
    return _with_own(builtin, book.timezone, path, version)


def last_times(events: tuple[ScheduledEvent, ...]) -> dict[str, datetime]:
    """Give the time of the last event of each name."""
    return {name: instant(last) for name, last in {e.name: e.time for e in events}.items()}


@cache
def _calendars() -> dict[str, dict[str, Any]]:
    return tomllib.loads((files(__package__) / "releases.toml").read_text(encoding="utf-8"))


@cache
def _builtin(names: str | tuple[str, ...], timezone: str) -> tuple[ScheduledEvent, ...]:
    events = []
    for name in _calendars() if names == "auto" else set(names):
        calendar = _calendars()[name]
        at_home = timezone.startswith(tuple(calendar["home"]))
        prior, zone = (
            calendar["prior_at_home" if at_home else "prior_abroad"],
            ZoneInfo(calendar["zone"]),
        )
        events += [
            ScheduledEvent(micros(datetime.combine(day, time.fromisoformat(at), zone)), name, prior)
            for at, days in calendar["dates"].items()
            for day in days
        ]
    return tuple(sorted(events))


@lru_cache(maxsize=256)
def _with_own(
    names: str | tuple[str, ...], timezone: str, path: Path, version: tuple[int, int] | None
) -> tuple[ScheduledEvent, ...]:
    """Add a file's events to the built-in ones. `version` makes a changed file be read again.

    A name in the file stands for a built-in calendar if it is spelled like it, in any letter case,
    or if most of its times within that calendar's years are the calendar's. Its other times then
    extend that calendar.
    """
    builtin = _builtin(names, timezone)
    priors = {event.name: event.prior for event in builtin}
    near: dict[int, list[str]] = defaultdict(list)
    for event in builtin:
        for minute in range(event.time - _SAME_TIME, event.time + _SAME_TIME + 1, MINUTE):
            near[minute].append(event.name)
    own: dict[str, set[int]] = defaultdict(set)
    spellings: dict[str, str] = {}
    for at, name in read_events(path, ZoneInfo(timezone)):
        own[spellings.setdefault(name.casefold(), name)].add(micros(at) // MINUTE * MINUTE)

    events = list(builtin)
    for name, times in own.items():
        name = name.casefold() if name.casefold() in priors else name
        for calendar, shared in Counter(n for at in times for n in near.get(at, ())).most_common(1):
            last = max(event.time for event in builtin if event.name == calendar)
            if name not in priors and 2 * shared > sum(at <= last + _SAME_TIME for at in times):
                name = calendar
        prior = priors.get(name, _CHOSEN_PRIOR)
        events += [ScheduledEvent(at, name, prior) for at in times if name not in near.get(at, ())]
    return tuple(sorted(set(events)))
