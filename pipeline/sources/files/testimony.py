"""What a file's bars say of its zone and its stamp.

A file's long gaps are a market's closures. If they match a known market's on just one clock, that
is the file's clock. Sessions open and close at round times, and trade surges as an hour begins,
which shows whether a time marks the start or the end of its bar.
"""

from dataclasses import dataclass
from datetime import timedelta
from typing import Self

import numpy as np
import polars as pl

from rvcast.pipeline.common.arrays import Flags, Floats, Ints
from rvcast.pipeline.market.survey.venues import DAY, VENUES, Venue, minute_of_week, utc_offsets
from rvcast.pipeline.sources.files.timing.spacing import MINUTE
from rvcast.pipeline.workspace.settings import Book
from rvcast.pipeline.workspace.settings.ingest import Clock, Stamp

_ROWS_HEARD = 300_000
_FEWEST_ROWS = 12
_CLOSURE = 45  # The minutes without a bar that make a gap a closure.
_SHORTEST_SESSION = 15
_MOST_CLOSURES = 600
_SLACK = 5  # A session's first and last trades may be this many minutes from its ends.
_GOOD_FIT = 0.65
_NEARLY_ALL = 0.85
_CLEAR = 5.0  # In standard errors.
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
class Fit:
    """How well a file's closures match a venue's, were it on this clock and with this stamp."""

    venue: Venue
    clock: str
    stamp: Stamp
    hits: Flags  # For the opens and then the closes, whether each is one of the venue's.

    @property
    def share(self) -> float:
        return min(float(half.mean()) for half in np.split(self.hits, 2))


@dataclass(frozen=True, eq=False)
class Testimony:
    """The rows of a file's busiest series. `minutes` counts from 1970 on the file's own clock."""

    __test__ = False

    minutes: Ints
    activity: Floats  # Each row's volume, or else its absolute return.
    has_volume: bool
    bar: int
    repeated: Ints  # The minutes that come twice.

    @classmethod
    def of(cls, rows: pl.DataFrame) -> Self | None:
        """Take the evidence from parsed rows, or return None if there is too little."""
        rows = rows.head(_ROWS_HEARD * 10)
        counts = rows.group_by("symbol", "contract").len().sort("len", "symbol", "contract")
        if counts.height > 1:
            rows = rows.join(counts[-1].drop("len"), on=("symbol", "contract"), nulls_equal=True)
        move = pl.col("close").diff().abs()
        rows = rows.head(_ROWS_HEARD).sort("micros").with_columns(move=move)
        has_volume = bool((rows["volume"] > 0).any())
        if has_volume:  # Some vendors pad the closed hours with flat bars.
            rows = rows.filter(pl.col("volume").ne_missing(0) | pl.col("move").ne_missing(0))
        activity = rows["volume" if has_volume else "move"]
        minutes, first, counts_ = np.unique(
            rows["micros"].to_numpy() // MINUTE, return_index=True, return_counts=True
        )
        if len(minutes) < _FEWEST_ROWS:
            return None
        sums = np.add.reduceat(activity.fill_null(0).to_numpy(), first)
        bar = int(np.quantile(np.diff(minutes), 0.25, method="lower"))
        repeated = minutes[counts_ == 2] if counts_.mean() < 1.1 else minutes[:0]
        # A few late prints, hours after the close, are no session.
        stretch = np.cumsum(np.diff(minutes, prepend=minutes[0]) >= bar + _CLOSURE)
        kept = np.bincount(stretch)[stretch] * bar >= _SHORTEST_SESSION
        if bar > 60 or kept.sum() < _FEWEST_ROWS:
            return None
        return cls(minutes[kept], sums[kept], has_volume, bar, repeated)

    def edges(self) -> tuple[Ints, Ints]:
        """Find the rows after and before each closure, or the ends of a file that has none."""
        before = np.flatnonzero(np.diff(self.minutes) >= self.bar + _CLOSURE)[-_MOST_CLOSURES:]
        if not len(before):
            return self.minutes[:1], self.minutes[-1:]
        return self.minutes[before + 1], self.minutes[before]

    def stamp(self) -> tuple[Stamp, str] | None:
        """Tell which end of its bar a time marks, and why, if the rows show it."""
        return self._stamp_by_edges() or self._stamp_by_surge()

    def _stamp_by_edges(self) -> tuple[Stamp, str] | None:
        bar, (first, last) = self.bar, self.edges()
        if bar > 15 or (len(first) < 2 and last[0] > first[0] and last[0] - first[0] < DAY - bar):
            return None
        unit = 5 if bar == 1 else 15 if bar in (3, 5) else 30
        shifts: dict[Stamp, int] = {"start": 0, "end": bar}
        round_ = {
            stamp: ((first - shift) % unit == 0, (last + bar - shift) % unit == 0)
            for stamp, shift in shifts.items()
        }
        for stamp, (opens, closes) in round_.items():
            if min(opens.mean(), closes.mean()) >= _GOOD_FIT:
                begin, stop = _commonest_time(first[opens]), _commonest_time(last[closes])
                return stamp, f"its rows begin at {begin} and stop at {stop}"
        if len(first) < _FEWEST_ROWS:
            return None
        # Late prints may blur the closes. Then the opens decide, unless the closes deny them.
        begin = f"its rows begin at {_commonest_time(first)}"
        if round_["end"][0].mean() > _NEARLY_ALL and round_["start"][1].mean() < 1 - _GOOD_FIT:
            return "end", begin
        at = np.searchsorted(self.minutes, first[round_["start"][0]])
        at = at[np.diff(self.minutes, append=0)[at] == bar]
        if not self.has_volume or len(at) < _GOOD_FIT * len(first):
            return None
        # A first row that is lighter than the second holds only the opening auction.
        lighter = (self.activity[at] < self.activity[at + 1]).mean()
        if lighter > _NEARLY_ALL and round_["start"][1].mean() < 1 - _GOOD_FIT:
            return "end", f"{begin}, and the opening volume comes a row later"
        if lighter < 1 - _NEARLY_ALL and round_["end"][1].mean() < 1 - _GOOD_FIT:
            return "start", f"{begin} with the opening volume"
        return None

    def _stamp_by_surge(self) -> tuple[Stamp, str] | None:
        """Compare the rise into the row stamped on the hour with the rise into the next."""
        bar, minutes = self.bar, self.minutes
        at = np.flatnonzero(minutes[1:-1] % 60 == 0) + 1
        at = at[minutes[at + 1] - minutes[at - 1] == 2 * bar]
        if bar > 15 or len(np.unique(minutes[at] % DAY)) < 12:
            return None
        before, on, after = (self.activity[at + shift] for shift in (-1, 0, 1))
        into, out_of = np.sign(on - before), np.sign(after - on)
        lead = (into - out_of).mean()
        clear = abs(lead) > max(0.15, _CLEAR * (into - out_of).std() / np.sqrt(len(at)))
        if not clear or max(into.mean(), out_of.mean()) < 0.15:
            return None
        said = "trade surges in its rows stamped"
        return (
            ("start", f"{said} on the hour") if lead > 0 else ("end", f"{said} just after the hour")
        )

    def fits(self, clocks: list[str], stamp: Stamp | None, book: Book | None) -> list[Fit]:
        """Match the closures with the book's and each venue's, on these clocks, the best first.

        A venue is also tried on its own clock, unless only one is given.
        """
        venues = [*([Venue.of_book(book)] if book else []), *VENUES]
        first, last = self.edges()
        edges = np.concatenate([first, last + self.bar])
        # A change of the clocks is hours from any open or close, so the file's time is near enough.
        zones = {venue.zone for venue in venues} | {Clock.parse(clock).zone for clock in clocks}
        offsets = {zone: utc_offsets(edges, zone) for zone in zones}
        ahead = {name: _ahead(Clock.parse(name), offsets) for name in (*zones, *clocks)}
        stamps: list[Stamp] = [stamp] if stamp else ["start", "end"]
        if len(first) > 1 and np.median(last[1:] - first[:-1]) > DAY:
            venues = [venue for venue in venues if venue.opens_weekly]
        extra_row = self.bar * (self.bar <= _SLACK)
        found = []
        for venue in venues:
            opens = venue.near(venue.opens, extra_row, _SLACK)
            closes = venue.near(venue.closes, _SLACK, _SLACK)
            for clock in dict.fromkeys([venue.zone, *clocks] if len(clocks) > 1 else clocks):
                for way in stamps:
                    wall = edges - ahead[clock] + offsets[venue.zone] - self.bar * (way == "end")
                    week = minute_of_week(wall)
                    hits = np.concatenate([opens[week[: len(first)]], closes[week[len(first) :]]])
                    found.append(Fit(venue, clock, way, hits))
        return sorted(found, key=_rank)

    def best_fits(self, stamp: Stamp | None, book: Book | None) -> list[Fit]:
        """List the clocks that fit one venue best, if they fit it well."""
        shown = self.stamp()
        fits = self.fits([*_CLOCKS, *_FIXED_CLOCKS], shown[0] if shown else stamp, book)
        best = next((f for f in fits if f.share >= _GOOD_FIT and _is_likely(f)), None)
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
            shifts.add(shift if overlap[shift] >= _GOOD_FIT else None)
        return shifts.pop() if len(shifts) == 1 else None


def _ahead(clock: Clock, offsets: dict[str, Ints]) -> Ints:
    return offsets[clock.zone] + clock.shift // timedelta(minutes=1)


def _rank(fit: Fit) -> tuple[int, bool, bool]:
    return (
        -int(fit.hits.sum()),
        fit.clock in _FIXED_CLOCKS,
        fit.clock not in (fit.venue.zone, "UTC"),
    )


def _is_likely(fit: Fit) -> bool:
    """Many markets' sessions are equally long, so an ordinary one must be on an ordinary clock."""
    ordinary = fit.clock not in _FIXED_CLOCKS and len(fit.hits) > 2
    return ordinary or fit.clock == fit.venue.zone or (fit.venue.distinctive and len(fit.hits) >= 2)


def _commonest_time(minutes: Ints) -> str:
    hour, minute = divmod(int(np.bincount(minutes % DAY).argmax()), 60)
    return f"{hour:02}:{minute:02}"
