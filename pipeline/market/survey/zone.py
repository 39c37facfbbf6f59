"""Infer time zones. Nothing else in rvcast does.

The clock of a file's times is inferred from their offsets or their closures. A market's own zone
is the one in which its hours stand still through the year.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta

import numpy as np

from rvcast.pipeline.common.arrays import Flags, Ints
from rvcast.pipeline.market.survey.closures import Closures, VenueMatch
from rvcast.pipeline.market.survey.presence import SLOT, Presence
from rvcast.pipeline.market.survey.venues import CALENDARS, DAY, VENUES, Venue, utc_offsets
from rvcast.pipeline.workspace.settings import Book
from rvcast.pipeline.workspace.settings.ingest import Clock, Stamp

# One zone for each way of changing the clocks.
_OTHER_ZONES = ("UTC", "America/New_York", "Europe/London", "Australia/Sydney", "America/Sao_Paulo")
_RECENT_MINUTES = 170 * DAY
_GOOD_FIT = 0.6
_NEAR_MINUTES = 10
# Two zones are as good if less than this share of the opens and closes tells them apart.
_AS_GOOD = 0.25
_NEIGHBOURING_HOURS = 2
# A daytime session is centred near this minute of its own day, which tells where it is.
_MIDDAY, _LONGEST_DAYTIME = 13 * 60, 12 * 60
_USUAL_CLOCKS = ("UTC", "America/New_York", "America/Chicago")
_EARLIER_IN_SUMMER = "its hours are earlier in summer, as they would be"


@dataclass(frozen=True)
class ClockGuess:
    """Clocks that a file's times may be on, the likeliest first, and why, as part of a sentence."""

    clocks: list[str]
    reason: str
    stamp: Stamp | None = None  # The stamp with which its closures match.


def zones_with_offsets(minutes: Ints, offsets: Ints) -> list[str]:
    """List the exchanges' zones that are ahead of UTC by these offsets, at these minutes."""
    return [zone for zone in CALENDARS if (utc_offsets(minutes, zone) == offsets).all()]


def likely_clock(closures: Closures, stamp: Stamp | None, book: Book | None) -> ClockGuess | None:
    """Suggest the clock of times that name none. With no clocks, it is the market's own."""
    if guess := _by_venue(closures.best_matches(stamp, book)) or _by_changes(closures):
        return guess
    if closures.never_changes():
        return ClockGuess(["UTC"], "it never skips an hour, as")
    shifts = {closures.summer_shift(zone) for zone in ("America/New_York", "Europe/London")}
    if -60 in shifts:
        return ClockGuess(["UTC"], _EARLIER_IN_SUMMER)
    return ClockGuess([], "Its hours stand still all year") if 0 in shifts else None


def better_clock(
    closures: Closures, clock: str, stamp: Stamp | None, book: Book | None
) -> ClockGuess | None:
    """Find a clock that explains a file's times clearly better than the one they were read on."""
    changing = _by_changes(closures)
    if changing and Clock.parse(clock).seasons() not in {
        Clock.parse(c).seasons() for c in changing.clocks
    }:
        return changing
    own = closures.matches([clock], stamp, book)[0]
    others = [] if own.hits.all() else closures.best_matches(stamp, book)
    if others and _outweighs(others[0], own):
        return _by_venue(others)
    if own.share < 0.5 and closures.summer_shift(Clock.parse(clock).zone) == -60:
        return ClockGuess(["UTC"], _EARLIER_IN_SUMMER)
    return None


def _by_venue(matches: list[VenueMatch]) -> ClockGuess | None:
    if not matches:
        return None
    reason = f"its breaks and weekends fit those of {matches[0].venue.name}"
    return ClockGuess([match.clock for match in matches], reason, matches[0].stamp)


def _by_changes(closures: Closures) -> ClockGuess | None:
    clocks = closures.changing_clock()
    return (
        ClockGuess(clocks, "it skips or repeats an hour just when the clocks do")
        if clocks
        else None
    )


def _outweighs(other: VenueMatch, own: VenueMatch) -> bool:
    """Tell whether another clock explains closures that the file's own does not, and loses few."""
    # To share only its open or only its close with some known market is chance.
    hits = own.hits & (own.share > 0 or own.venue not in VENUES)
    gained, lost = (other.hits & ~hits).sum(), (hits & ~other.hits).sum()
    # An unknown market may be as long as a known one by chance, and a short file end anywhere.
    usual = other.clock in (other.venue.zone, *_USUAL_CLOCKS) and len(other.hits) > 2
    # A few odd days must not overrule all the others, but weeks with other clocks may.
    enough = max(2, len(own.hits) / 30) + 5 * lost
    return bool((usual or other.venue.distinctive) and gained >= enough)


@dataclass(frozen=True)
class Place:
    """Where a market is. `tested` tells whether its bars span a change of America's clocks."""

    zone: str
    venue: Venue | None
    tested: bool


def locate(presence: Presence, own_zones: Sequence[str], given: str | None) -> Place:
    """Choose the zone given, else the stillest, preferring the file's and then a known market's.

    `own_zones` are those that the file's times may be in, the likeliest first.
    """
    venue = _venue(presence.live)
    starts, weeks = presence.weeks()
    tested = bool(np.ptp(utc_offsets(starts * SLOT, "America/New_York")))
    if given:
        return Place(given, venue, tested)
    preferred = list(own_zones)
    if venue:
        # A file in UTC, or on another continent's clock, says nothing of where its market is.
        local = [] if venue.zone in own_zones else [z for z in own_zones if _is_near(z, venue.zone)]
        preferred = [*local, venue.zone, *own_zones]
    zones = list(dict.fromkeys([*preferred, *_OTHER_ZONES]))
    offsets = {zone: utc_offsets((starts + DAY // SLOT) * SLOT, zone) // SLOT for zone in zones}
    moves = {zone: _movement(weeks, offsets[zone]) for zone in zones}
    best = min(zones, key=moves.__getitem__)
    an_hour = np.median(np.count_nonzero(np.diff(weeks), axis=1)) * 60 / SLOT

    def is_as_good(zone: str) -> bool:
        changes = np.count_nonzero(np.diff(offsets[zone] - offsets[best]))
        return not an_hour or moves[zone] - moves[best] <= _AS_GOOD * an_hour * changes

    return Place(next(filter(is_as_good, zones)), venue, tested)


def _movement(weeks: Flags, offsets: Ints) -> int:
    """Count the slots that differ from one week to the next, on a clock with these offsets."""
    moved = np.array([np.roll(week, by) for week, by in zip(weeks, offsets, strict=True)])
    return int((moved[1:] != moved[:-1]).sum())


def _is_near(zone: str, other: str) -> bool:
    ours, theirs = Clock(zone).seasons(), Clock(other).seasons()
    apart = {(a - b).total_seconds() / 3600 for a, b in zip(ours, theirs, strict=True)}
    return zone != "UTC" and len(apart) == 1 and abs(apart.pop()) <= _NEIGHBOURING_HOURS


def _venue(slots: Ints) -> Venue | None:
    """Find the known market whose opens and closes the latest bars keep."""
    minutes = slots[slots * SLOT > slots[-1] * SLOT - _RECENT_MINUTES] * SLOT
    closures = Closures.of(minutes, SLOT)
    if not closures.count:
        return None
    near, exact = (
        {match.venue: match.share for match in closures.matches(["UTC"], "start", slack=slack)}
        for slack in (_NEAR_MINUTES, 0)
    )
    best = max(VENUES, key=lambda venue: near.get(venue, 0) + exact.get(venue, 0) / 100)
    return best if near.get(best, 0) >= _GOOD_FIT else None


def zones_near(book: Book) -> list[str]:
    """List the exchanges' zones, nearest first, or none for long hours that are given in UTC."""
    ours = Clock(book.timezone).seasons()
    if book.timezone == "UTC":
        opens, closes = book.spans[0][0], book.spans[-1][1]
        if closes - opens > _LONGEST_DAYTIME:
            return []
        ours = (timedelta(minutes=(_MIDDAY - (opens + closes) / 2 + 720) % 1440 - 720),) * 2

    def distance(other: str) -> tuple[bool, timedelta]:
        apart = (abs(a - b) for a, b in zip(ours, Clock(other).seasons(), strict=True))
        return other != book.timezone, sum(apart, timedelta())

    return sorted(CALENDARS, key=distance)
