"""Work out from the spacing of a file's times whether they are ticks, or how long a bar is."""

from math import gcd

import numpy as np
import polars as pl

from rvcast.pipeline.common.arrays import Ints
from rvcast.pipeline.common.errors import InputError
from rvcast.pipeline.market.clock import instant
from rvcast.pipeline.sources.files.reading import Known, NoPrices, Reading, UsualBar, quoted
from rvcast.pipeline.sources.files.values.times import DAY, SECOND
from rvcast.pipeline.workspace.settings.ingest import LONGEST_BAR, bar_name

MINUTE = 60 * SECOND

# Fewer equal gaps than this may be chance: a few rows of a thin market.
_CONVINCING = 3
_FULL_DAY = 20
# A program that stamps each bar by its own clock is out by up to this much.
_LONGEST_DELAY = 5 * SECOND


def _times(rows: pl.DataFrame) -> dict[str, Ints]:
    """List each instrument's times in order."""
    parts = rows.select("instrument", "micros").partition_by("instrument", as_dict=True)
    return {name: part["micros"].sort().to_numpy() for (name,), part in parts.items()}


def _usual_gap(*times: Ints) -> tuple[int, int]:
    """Find the shortest common gap, and its count. Missing bars only make gaps longer."""
    gaps = np.concatenate([np.diff(own) for own in times])
    gaps, counts = np.unique(gaps[gaps > 0], return_counts=True)
    [common] = np.nonzero(4 * counts >= counts.max(initial=0))
    return (int(gaps[common[0]]), int(counts[common[0]])) if len(common) else (0, 0)


def _distinct(times: Ints) -> Ints:
    """Drop the repeats from times that are in order."""
    return np.asarray(times[np.append(True, times[1:] > times[:-1])])


def _snapped(unit: int) -> pl.Expr:
    """Move the times that a recorder's delay has put just off a whole unit onto it."""
    micros = pl.col("micros")
    nearest = (micros + unit // 2) // unit * unit
    near = (micros - nearest).abs() <= min(_LONGEST_DELAY, unit // 4)
    return pl.when(near).then(nearest).otherwise(micros).alias("micros")


def on_the_grid(rows: pl.DataFrame, given: int | None, usual: UsualBar) -> pl.DataFrame:
    """Give bars whose stamps are just off a minute, or a second for finer bars, that stamp."""
    if (rows["micros"] % MINUTE == 0).all():
        return rows
    gap, _ = _usual_gap(*_times(rows.with_columns(_snapped(SECOND))).values())
    size = (given or 0) * SECOND or gap or (usual(rows["instrument"][0]) or (60,))[0] * SECOND
    return rows.with_columns(_snapped(MINUTE if size >= MINUTE - 2 * _LONGEST_DELAY else SECOND))


def are_ticks(rows: pl.DataFrame, stamped: bool) -> bool:
    """Tell whether rows with one price each come at uneven moments, and not once a bar.

    `stamped` says that the header or the user has called the times the starts or ends of bars.
    """
    within_minute = rows["micros"] % MINUTE
    if ((within_minute == 0) | (within_minute >= 59 * SECOND)).mean() > 0.9:  # type: ignore[operator]
        return False
    near = rows.select("instrument", "contract", _snapped(MINUTE))
    on_minutes = (stamped or rows.height >= _FULL_DAY) and (near["micros"] % MINUTE == 0).all()
    if on_minutes and not near.is_duplicated().any():
        return False
    gap, count = _usual_gap(*_times(rows).values())
    even = count >= max(_CONVINCING, 0.8 * (rows.height - rows["instrument"].n_unique()))
    return not even or gap % SECOND > 0 or (gap < MINUTE and MINUTE % gap > 0)


class BarSizes:
    """Settles each instrument's bar: as given, as stated, by spacing, or else as it usually is.

    `shown` is the seconds of the shortest bar that the file itself leaves no doubt of, or else 0.
    """

    def __init__(self, given: int | None, stated: int | None, known: Known, reading: Reading):
        self._given, self._stated, self._reading = given, stated, reading
        self._usual, self._of_others = known.usual_bar, known.bar * SECOND
        self.shown = stated or 0
        self._sizes: dict[str, int] = {}
        self._described: dict[str, None] = {}
        self._busiest = 0

    def of(self, rows: pl.DataFrame, must_be_even: bool) -> pl.Series:
        """Give the size of each row's bar. With `must_be_even`, a change of size is refused."""
        names = rows["instrument"].unique(maintain_order=True).to_list()
        newcomers = [name for name in names if name not in self._sizes]
        check = must_be_even and not self._given
        times = _times(rows) if newcomers or check else {}
        distinct = {name: _distinct(own) for name, own in times.items()}
        usual = {name: _usual_gap(times[name]) for name in newcomers}
        shown = [gap for gap, count in usual.values() if count >= _CONVINCING]
        self._busiest = self._busiest or min(shown, default=0)
        regular = [
            gap // SECOND
            for name, (gap, count) in usual.items()
            if count >= _FULL_DAY or (count >= _CONVINCING and 2 * count >= len(distinct[name]))
        ]
        self.shown = self.shown or min(regular, default=0)
        for name, (gap, count) in usual.items():
            self._sizes[name], source = self._decide(name, gap, count, times[name])
            self._described[f"{bar_name(self._sizes[name])} ({source})"] = None
        self._reading.bar = ", ".join(self._described)
        for name in newcomers:
            self._check_grid(name, distinct[name])
        for name in names if check else ():
            _check_even(name, distinct[name], self._sizes[name] * SECOND)
        if len(sizes := {self._sizes[name] for name in names}) == 1:
            return pl.repeat(sizes.pop(), rows.height, dtype=pl.Int32, eager=True)
        return rows["instrument"].replace_strict(self._sizes, return_dtype=pl.Int32)

    def _check_grid(self, name: str, times: Ints) -> None:
        """Warn of bars that straddle the steps of every book, as five minutes to 12:01 do."""
        unit = gcd(self._sizes[name] * SECOND, 5 * MINUTE)
        if len(off := times[times % unit != 0]) >= _CONVINCING:
            self._reading.warn(
                f"{len(off):,} of the {bar_name(self._sizes[name])} bars of {quoted(name)} are off "
                f"the grid, as is the one at {instant(off[0]):%F %T} UTC, so a checkpoint gets an "
                "earlier bar's price. Check the recorder's clock, and the zone's offset."
            )

    def _decide(self, name: str, gap: int, count: int, times: Ints) -> tuple[int, str]:
        if self._given:
            if count >= _CONVINCING and gap != self._given * SECOND:
                self._reading.warn(
                    f"Read as {bar_name(self._given)} bars as given, though the rows of "
                    f"{quoted(name)} are {gap / SECOND:g} s apart."
                )
            return self._given, "as given"
        if self._stated:
            # Bars that have been resampled may still carry the type of their source.
            if count < _CONVINCING or gap <= self._stated * SECOND or (times % gap != 0).any():
                return self._stated, "as the file states"
            self._reading.note(f"The rows are further apart than the {self._stated} s it states.")
            return _checked(name, gap), "from the spacing"
        is_daily = gap >= DAY and gap % DAY == 0
        if (
            not (is_daily or self.shown)
            and self._of_others
            and (times % self._of_others == 0).all()
        ):
            return self._of_others // SECOND, "too few rows to tell; as in the other files"
        if count < _CONVINCING and (usual := self._usual(name)):
            seconds, source = usual
            if (times % (seconds * SECOND) == 0).all() and not is_daily:
                return seconds, f"too few rows to tell; as in {source}"
        # A thin instrument among busy ones has their bars, with most of them missing.
        thin = self._busiest and count < _FULL_DAY and gap % self._busiest == 0
        if thin and (count < _CONVINCING or 2 * count < len(times)):
            return _checked(name, self._busiest), "from the spacing"
        if not gap:
            raise InputError(
                f"It has too few rows of {quoted(name)} to show how long a bar is. Give --bar, as "
                "in --bar 5m."
            )
        return _checked(name, gap), "from the spacing"


def _checked(name: str, gap: int) -> int:
    if gap > LONGEST_BAR * SECOND:
        raise NoPrices(
            f"The rows of {quoted(name)} are {gap / (60 * MINUTE):.3g} hours apart, and forecasts "
            "need intraday bars. Export bars of one or five minutes. If that is what these are, "
            "name the column with the time of day (--columns time=NAME) or give --bar."
        )
    if gap % SECOND or (gap % MINUTE and MINUTE % gap):
        raise InputError(
            f"The rows of {quoted(name)} are unevenly spaced, often by {gap / SECOND:g} s. Give "
            "the size of a bar, as in --bar 5m, or --bar ticks."
        )
    return gap // SECOND


def _check_even(name: str, times: Ints, size: int) -> None:
    """Refuse a change of size, which would let start stamps show prices before they were known."""
    if (np.diff(times) != size).sum() < _FULL_DAY * 0.8:
        return
    gaps, gap = pl.DataFrame({"micros": times[1:], "gap": np.diff(times)}), pl.col("gap")
    days = gaps.group_by(day=pl.col("micros") // DAY).agg(
        pl.len(), shortest=gap.min(), regular=(gap == gap.min()).mean()
    )
    other = days.filter(
        pl.col("len") >= _FULL_DAY, pl.col("regular") > 0.8, pl.col("shortest") != size
    )
    if other.height:
        day, gap_then = other.sort("day").select(pl.col("day").cast(pl.Date), "shortest").row(0)
        raise InputError(
            f"{quoted(name)} has {bar_name(size // SECOND)} bars, but on {day} they are "
            f"{gap_then / SECOND:g} s apart. Split the file by bar size, or give --bar."
        )
