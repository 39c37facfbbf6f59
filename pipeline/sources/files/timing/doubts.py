"""Describe what the bars imply about a file's zone and stamp: to ask for one, or to doubt it."""

import polars as pl

from rvcast.pipeline.market.survey.zone import ClockGuess, better_clock, likely_clock
from rvcast.pipeline.sources.files.timing.evidence import TimeEvidence
from rvcast.pipeline.sources.files.timing.spacing import MINUTE
from rvcast.pipeline.workspace.settings import Book
from rvcast.pipeline.workspace.settings.ingest import Stamp

_WHICH_ZONE = "Its times do not say which zone they are in."
_WHICH_STAMP = "It does not say whether a time marks the start or the end of its bar."
NO_ZONE = f"{_WHICH_ZONE} Give --tz, as in --tz Europe/London or --tz America/New_York+7h."
NO_STAMP = (
    f"{_WHICH_STAMP} Give --stamp start or --stamp end. (A session that opens at 09:00 and whose "
    "first row is 09:00 is stamped by start.)"
)
_CLOCKS_NAMED = 3
_ROWS_SAMPLED = 1_000
# For a longer bar, the other stamp looks just like another zone.
_LONGEST_TELLING_BAR = 15


class TimeDoubts:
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
        self._evidence = TimeEvidence.of(rows) if dates_known else None
        # Finer times are cut to the minute in which they fall, as if it were stamped by its start.
        self._in_minutes = not ticks and (rows["micros"].head(_ROWS_SAMPLED) % MINUTE == 0).all()
        self._stamp: Stamp | None = stamp if self._in_minutes else "start"
        self._clock = zone if self.on_a_wall else "UTC" if rows["zone"].eq("").all() else None

    def ask_zone(self) -> str | None:
        if not self._lacks_zone or self._evidence is None:
            return NO_ZONE if self._lacks_zone else None
        shown, closures = self._evidence.stamp(), self._evidence.closures
        guess = likely_clock(closures, shown[0] if shown else self._stamp, self._book)
        if guess is None:
            return NO_ZONE
        if not guess.clocks:
            return f"{NO_ZONE} {guess.reason}, so try the exchange's own zone."
        if guess.stamp and self._stamp is None and closures.bar > _LONGEST_TELLING_BAR:
            return f"{_WHICH_ZONE} Give --tz. With --stamp {guess.stamp}, {_in_words(guess)}."
        return f"{_WHICH_ZONE} Give --tz: {_in_words(guess)}."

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
        if not (self._evidence and self.zone and self.on_a_wall):
            return None
        stamp = shown[0] if (shown := self._shown_stamp()) else self._stamp
        guess = better_clock(self._evidence.closures, self.zone, stamp, self._book)
        return _in_words(guess) if guess else None

    def _shown_stamp(self) -> tuple[Stamp, str] | None:
        evidence = self._evidence
        if evidence is None or not self._in_minutes:
            return None
        if evidence.closures.bar <= _LONGEST_TELLING_BAR or self._clock is None:
            return evidence.stamp()
        fits = evidence.closures.matches([self._clock], None, self._book)
        best, other = fits[0], next(fit for fit in fits if fit.stamp != fits[0].stamp)
        if best.share > 0.8 and other.share < 0.2 and len(best.hits) > 2:
            return best.stamp, f"its hours fit those of {best.venue.name} in one way only"
        return None


def _in_words(guess: ClockGuess) -> str:
    options = " or ".join(f"--tz {clock}" for clock in guess.clocks[:_CLOCKS_NAMED])
    return f"{guess.reason} with {options}"


def _pointing(shown: tuple[Stamp, str]) -> str:
    return f"{shown[1]}, which points to --stamp {shown[0]}"
