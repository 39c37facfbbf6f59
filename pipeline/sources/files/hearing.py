"""Put the bars' testimony into words: to help with a question, or to contradict an answer."""

import polars as pl

from rvcast.pipeline.market.survey.venues import VENUES
from rvcast.pipeline.sources.files.testimony import Fit, Testimony
from rvcast.pipeline.sources.files.timing.spacing import MINUTE
from rvcast.pipeline.workspace.settings import Book
from rvcast.pipeline.workspace.settings.ingest import Clock, Stamp

_WHICH_ZONE = "Its times do not say which zone they are in."
_WHICH_STAMP = "It does not say whether a time marks the start or the end of its bar."
NO_ZONE = f"{_WHICH_ZONE} Give --tz, as in --tz Europe/London or --tz America/New_York+7h."
NO_STAMP = (
    f"{_WHICH_STAMP} Give --stamp start or --stamp end. (A session that opens at 09:00 and whose "
    "first row is 09:00 is stamped by start.)"
)
_EARLIER_IN_SUMMER = "its hours are earlier in summer, as they would be with --tz UTC"
_CLOCKS_NAMED = 3
_USUAL_CLOCKS = ("UTC", "America/New_York", "America/Chicago")
_ROWS_SAMPLED = 1_000
# For a longer bar, the other stamp looks just like another zone.
_LONGEST_TELLING_BAR = 15


class Hearing:
    """Weighs a file's first rows against its zone and stamp, which are None where not known.

    Each method returns None if it has nothing to say.
    """

    def __init__(
        self,
        rows: pl.DataFrame,
        *,
        zone: str | None,
        stamp: Stamp | None,
        book: Book | None,
        ticks: bool,
        dates_known: bool,
    ) -> None:
        self.zone, self._book = zone, book
        self.on_a_wall = rows["zone"].null_count() > rows.height / 2
        self._lacks_zone = zone is None and rows["zone"].has_nulls()
        self._lacks_stamp = stamp is None and not ticks
        self._testimony = Testimony.of(rows) if dates_known else None
        # Finer times are cut to the minute in which they fall, as if it were stamped by its start.
        self._in_minutes = not ticks and (rows["micros"].head(_ROWS_SAMPLED) % MINUTE == 0).all()
        self._stamp: Stamp | None = stamp if self._in_minutes else "start"
        self._clock = zone if self.on_a_wall else "UTC" if rows["zone"].eq("").all() else None

    def ask_zone(self) -> str | None:
        testimony = self._testimony
        if not self._lacks_zone or testimony is None:
            return NO_ZONE if self._lacks_zone else None
        if fits := testimony.best_fits(self._stamp, self._book):
            if self._stamp is None and testimony.bar > _LONGEST_TELLING_BAR:
                return f"{_WHICH_ZONE} Give --tz. With --stamp {fits[0].stamp}, {_fitting(fits)}."
            return f"{_WHICH_ZONE} Give --tz: {_fitting(fits)}."
        if clocks := testimony.changing_clock():
            return f"{_WHICH_ZONE} Give --tz: {_changing(clocks)}."
        if testimony.never_changes():
            return f"{_WHICH_ZONE} Give --tz: it never skips an hour, as with --tz UTC."
        shifts = {testimony.summer_shift(zone) for zone in ("America/New_York", "Europe/London")}
        if -60 in shifts:
            return f"{_WHICH_ZONE} Give --tz: {_EARLIER_IN_SUMMER}."
        still = " Its hours stand still all year, so try the exchange's own zone."
        return NO_ZONE + still * (0 in shifts)

    def ask_stamp(self) -> str | None:
        if not self._lacks_stamp:
            return None
        shown = self._shown_stamp()
        return f"{_WHICH_STAMP} Give --stamp: {_pointing(shown)}." if shown else NO_STAMP

    def against_stamp(self) -> str | None:
        shown = self._shown_stamp()
        if shown is None or shown[0] == self._stamp:
            return None
        return f"It was read with {self._stamp} stamps, but {_pointing(shown)}."

    def against_zone(self) -> str | None:
        """Say what speaks against the file being on its clock, as part of a sentence."""
        testimony, zone = self._testimony, self.zone
        if not (testimony and zone and self.on_a_wall):
            return None
        clocks = testimony.changing_clock()
        if clocks and Clock.parse(zone).seasons() not in {Clock.parse(c).seasons() for c in clocks}:
            return _changing(clocks)
        stamp = shown[0] if (shown := self._shown_stamp()) else self._stamp
        own = testimony.fits([zone], stamp, self._book)[0]
        fits = [] if own.hits.all() else testimony.best_fits(stamp, self._book)
        if fits and _outweighs(fits[0], own):
            return _fitting(fits)
        if own.share < 0.5 and testimony.summer_shift(Clock.parse(zone).zone) == -60:
            return _EARLIER_IN_SUMMER
        return None

    def _shown_stamp(self) -> tuple[Stamp, str] | None:
        testimony = self._testimony
        if testimony is None or not self._in_minutes:
            return None
        if testimony.bar <= _LONGEST_TELLING_BAR or self._clock is None:
            return testimony.stamp()
        fits = testimony.fits([self._clock], None, self._book)
        best, other = fits[0], next(fit for fit in fits if fit.stamp != fits[0].stamp)
        if best.share > 0.8 and other.share < 0.2 and len(best.hits) > 2:
            return best.stamp, f"its hours fit those of {best.venue.name} in one way only"
        return None


def _outweighs(other: Fit, own: Fit) -> bool:
    """Tell whether another clock explains closures that the file's own does not, and loses few."""
    # To share only its open or only its close with some known market is chance.
    hits = own.hits & (own.share > 0 or own.venue not in VENUES)
    gained, lost = (other.hits & ~hits).sum(), (hits & ~other.hits).sum()
    # An unknown market may be as long as a known one by chance, and a short file end anywhere.
    usual = other.clock in (other.venue.zone, *_USUAL_CLOCKS) and len(other.hits) > 2
    # A few odd days must not overrule all the others, but weeks with other clocks may.
    enough = max(2, len(own.hits) / 30) + 5 * lost
    return bool((usual or other.venue.distinctive) and gained >= enough)


def _options(clocks: list[str]) -> str:
    return " or ".join(f"--tz {clock}" for clock in clocks[:_CLOCKS_NAMED])


def _fitting(fits: list[Fit]) -> str:
    options = _options([fit.clock for fit in fits])
    return f"its breaks and weekends fit those of {fits[0].venue.name} with {options}"


def _changing(clocks: list[str]) -> str:
    return f"it skips or repeats an hour just when the clocks do with {_options(clocks)}"


def _pointing(shown: tuple[Stamp, str]) -> str:
    return f"{shown[1]}, which points to --stamp {shown[0]}"
