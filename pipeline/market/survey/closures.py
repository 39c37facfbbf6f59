"""Match the long gaps in a series of bars with the closures of known markets, on many clocks.

If they match a market's on just one clock, that is the clock of the bars' times.
"""

from dataclasses import dataclass
from datetime import timedelta
from typing import Self

import numpy as np

from rvcast.pipeline.common.arrays import Flags, Ints
from rvcast.pipeline.market.survey.venues import DAY, VENUES, Venue, minute_of_week, utc_offsets
from rvcast.pipeline.workspace.settings import Book
from rvcast.pipeline.workspace.settings.ingest import Clock, Stamp

GOOD_SHARE = 0.65

_CLOSURE = 45  # The minutes without a bar that make a gap a closure.
_SHORTEST_SESSION = 15
_MOST_CLOSURES = 600
_MINUTES_SAMPLED = 2_000
_SLACK = 5  # A session's first and last trades may be this many minutes from its ends.
# The clocks that exports use when they do not use the market's own, the commonest first.
_CLOCKS = (
    "UTC",
    "America/New_York",
    "America/Chicago",
    "America/New_York+7h",
    "Europe/London",
    "Europe/Berlin",
    "Europe/Athens",
    "Europe/Moscow",
    "America/Los_Angeles",
    "Europe/London-5h",
)
_FIXED_CLOCKS = tuple(f"UTC{hours:+}h" for hours in range(-10, 13) if hours)


@dataclass(frozen=True)
class VenueMatch:
    """How well a file's closures match a venue's, were it on this clock and with this stamp."""

    venue: Venue
    clock: str
    stamp: Stamp
    hits: Flags  # For the opens and then the closes, whether each is one of the venue's.

    @property
    def share(self) -> float:
        return min(float(half.mean()) for half in np.split(self.hits, 2))


@dataclass(frozen=True, eq=False)
class Closures:
    """The gaps between bars of `bar` minutes. `minutes` counts from 1970 on their own clock."""

    minutes: Ints
    bar: int
    repeated: Ints  # The minutes that come twice.

    @classmethod
    def of(cls, minutes: Ints, bar: int, repeated: Ints | None = None) -> Self:
        """Take distinct minutes in order. A few late prints, hours after a close, are left out."""
        run = np.cumsum(np.diff(minutes, prepend=minutes[0]) >= bar + _CLOSURE)
        kept = np.bincount(run)[run] * bar >= _SHORTEST_SESSION
        return cls(minutes[kept], bar, minutes[:0] if repeated is None else repeated)

    @property
    def count(self) -> int:
        return int((np.diff(self.minutes) >= self.bar + _CLOSURE).sum())

    def edges(self) -> tuple[Ints, Ints]:
        """Find the rows after and before each closure, or the ends of a file that has none."""
        before = np.flatnonzero(np.diff(self.minutes) >= self.bar + _CLOSURE)[-_MOST_CLOSURES:]
        if not len(before):
            return self.minutes[:1], self.minutes[-1:]
        return self.minutes[before + 1], self.minutes[before]

    def matches(
        self,
        clocks: list[str],
        stamp: Stamp | None,
        book: Book | None = None,
        slack: int | None = None,
    ) -> list[VenueMatch]:
        """Match the closures with the book's and each venue's, on these clocks, the best first.

        A venue is also tried on its own clock, unless only one is given. `slack` is the minutes by
        which an open or a close may be off.
        """
        venues = [*([Venue.of_book(book)] if book else []), *VENUES]
        first, last = self.edges()
        sample = np.random.default_rng(0).choice(self.minutes, _MINUTES_SAMPLED)
        times, count = np.concatenate([first, last + self.bar, sample]), len(first)
        # A change of the clocks is hours from any open or close, so the file's time is near enough.
        zones = {venue.zone for venue in venues} | {Clock.parse(clock).zone for clock in clocks}
        offsets = {zone: utc_offsets(times, zone) for zone in zones}
        ahead = {name: _ahead(Clock.parse(name), offsets) for name in (*zones, *clocks)}
        stamps: list[Stamp] = [stamp] if stamp else ["start", "end"]
        if len(first) > 1 and np.median(last[1:] - first[:-1]) > DAY:
            venues = [venue for venue in venues if venue.opens_weekly]
        early, late = (self.bar * (self.bar <= _SLACK), _SLACK) if slack is None else (slack, slack)
        found, whole_days = [], bool(np.ptp(self.minutes) > DAY)
        closes_at_all = self.count > 0 or np.ptp(self.minutes) < 6 * DAY
        for venue in venues:
            opens = venue.near(venue.opens, early, late)
            closes = venue.near(venue.closes, late, late)
            for clock in dict.fromkeys([venue.zone, *clocks] if len(clocks) > 1 else clocks):
                for way in stamps:
                    wall = times - ahead[clock] + offsets[venue.zone] - self.bar * (way == "end")
                    week = minute_of_week(wall)
                    hits = np.concatenate([opens[week[:count]], closes[week[count : 2 * count]]])
                    if hits.any() and not (
                        closes_at_all and venue.admits(wall[2 * count :], self.bar, whole_days)
                    ):
                        hits[:] = False
                    found.append(VenueMatch(venue, clock, way, hits))
        return sorted(found, key=_rank)

    def best_matches(self, stamp: Stamp | None, book: Book | None) -> list[VenueMatch]:
        """List the clocks that fit one venue best, if they fit it well."""
        fits = self.matches([*_CLOCKS, *_FIXED_CLOCKS], stamp, book)
        best = next((f for f in fits if f.share >= GOOD_SHARE and _is_likely(f)), None)
        if best is None:
            return []
        alike = (f for f in fits if f.venue == best.venue and f.stamp == best.stamp)
        return [
            best,
            *(
                f
                for f in alike
                if f.clock in _CLOCKS and f.clock != best.clock and (f.hits == best.hits).all()
            ),
        ]

    def changing_clock(self) -> list[str]:
        """List the clocks whose changes explain an hour that the rows lack or repeat."""
        lacking = self.minutes[:-1][np.diff(self.minutes) == self.bar + 60] + self.bar
        odd = [(m, 60) for m in lacking[-20:]] + [(m, -60) for m in self.repeated[-20:]]
        odd = [(m, change) for m, change in odd if minute_of_week(m) // DAY == 6]
        if not odd:
            return []
        at, changes = np.array(odd).T
        found = []
        for name in _CLOCKS:
            clock = Clock.parse(name)
            utc = at - _ahead(clock, {clock.zone: utc_offsets(at - DAY, clock.zone)})
            after, before = (
                utc_offsets(utc + m, clock.zone) for m in (61 * (changes < 0), -1 - self.bar)
            )
            if (after - before == changes).any():
                found.append(name)
        return found

    def never_changes(self) -> bool:
        """Tell whether the rows run without a break through a change of America's clocks."""
        whole = len(self.minutes) * self.bar > 0.98 * (self.minutes[-1] - self.minutes[0])
        return bool(whole and np.ptp(utc_offsets(self.minutes[::100], "America/New_York")))

    def summer_shift(self, zone: str) -> int | None:
        """Measure how many minutes later the rows begin and stop in a zone's summer than in winter.

        It is None unless there are both seasons, and opens and closes move alike.
        """
        shifts = set()
        for edges in self.edges():
            offsets = utc_offsets(edges, zone)
            summer = offsets > offsets.min()
            if min(summer.sum(), (~summer).sum()) < 3:
                return None
            counts = [
                np.bincount(edges[s] % DAY, minlength=DAY) / s.sum() for s in (summer, ~summer)
            ]
            overlap = {m: np.minimum(counts[0], np.roll(counts[1], m)).sum() for m in (0, -60, 60)}
            shift = max(overlap, key=overlap.__getitem__)
            shifts.add(shift if overlap[shift] >= GOOD_SHARE else None)
        return shifts.pop() if len(shifts) == 1 else None


def _ahead(clock: Clock, offsets: dict[str, Ints]) -> Ints:
    return offsets[clock.zone] + clock.shift // timedelta(minutes=1)


def _rank(fit: VenueMatch) -> tuple[int, bool, bool]:
    return (
        -int(fit.hits.sum()),
        fit.clock in _FIXED_CLOCKS,
        fit.clock not in (fit.venue.zone, "UTC"),
    )


def _is_likely(fit: VenueMatch) -> bool:
    """Many markets' sessions are equally long, so an ordinary one must be on an ordinary clock."""
    ordinary = fit.clock not in _FIXED_CLOCKS and len(fit.hits) > 2
    return ordinary or fit.clock == fit.venue.zone or (fit.venue.distinctive and len(fit.hits) >= 2)
