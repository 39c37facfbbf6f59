"""Judge a file's prices as a whole, once each bar has been kept or refused."""

from collections import Counter

import polars as pl

from rvcast.pipeline.common.errors import InputError
from rvcast.pipeline.market.cleaning.validation import IMPOSSIBLE, Validated
from rvcast.pipeline.sources.files.reading import Reading, quoted

# Crude oil traded below zero on two days of April 2020. No market has stayed there for a week.
_MOST_DAYS_BELOW_ZERO = 4
# A real price that is this small a share of a later one also moves by far fewer points a day.
_LOW_SHARE = 0.15
_AS_MANY_POINTS = 0.5
_DAYS_COMPARED = 20
# The median change of a price from bar to bar is far below this share. That of a return is above 1.
_WILDEST_CHANGE = 0.25
# Changes have twice the variance of values that are independent, and next to none of a price's.
_MEMORYLESS = 1.7
_FEWEST_JUDGED, _MOST_JUDGED = 20, 1000
_ADJUSTMENT = (
    "This marks a series that was back-adjusted by subtracting the gap at each roll, so that all "
    "its returns before the last roll are wrong. Export unadjusted contracts, or a series adjusted "
    "by ratio."
)


class PriceCheck:
    """Tells a few bad bars from a file that is misread or back-adjusted.

    Call `add` with each frame of a file, then `finish`.
    """

    def __init__(self, reading: Reading) -> None:
        self._reading = reading
        self._rows = self._impossible = self._below_zero = self._doubtful = 0
        self._example: str | None = None
        self._days_below_zero: set[tuple[str, object]] = set()
        self._days: list[pl.DataFrame] = []

    def add(self, validated: Validated) -> None:
        if not self._rows:
            self._check_levels(validated)
        self._rows += validated.kept.height + validated.refused.height
        self._doubtful += validated.doubtful.height
        day, close = pl.col("ts").dt.date(), pl.col("close")
        continuous = validated.kept.lazy().filter(contract="").group_by("instrument", day)
        self._days.append(
            continuous.agg(level=close.max(), range=close.max() - close.min()).collect()
        )
        impossible = validated.refused.filter(kind=IMPOSSIBLE)
        if impossible.is_empty():
            return
        self._impossible += impossible.height
        self._example = self._example or impossible.head(1).select(bar_in_words()).item()
        # A price that moves below zero is a price. A constant -1 only stands for a missing one.
        below = impossible.filter(pl.min_horizontal("low", close) < 0)
        moving = below.filter(close.n_unique().over("instrument", day) > 1)
        self._below_zero += moving.height
        self._days_below_zero |= set(
            moving.filter(close < 0).select("instrument", day).unique().rows()
        )

    def finish(self) -> None:
        """Refuse a file that is mostly impossible, and warn of what else its prices show."""
        if self._impossible - self._below_zero > max(self._rows / 2, 2):
            raise InputError(
                f"{self._reading.name}: {self._impossible:,} of {self._rows:,} bars are "
                f"impossible, as is {self._example}. Prices must be above zero and from low to "
                "high. Check --columns and --decimal."
            )
        if self._doubtful:
            said = (
                f"Bars kept without their open, which lay outside their range: {self._doubtful:,}."
            )
            if self._doubtful > self._rows / 2:
                self._reading.warn(f"{said} Check --columns.")
            self._reading.note(said)
        days = Counter(name for name, _ in self._days_below_zero)
        for name, count in sorted(days.items()):
            start = f"{quoted(name)} is below zero on {count:,} day{'s' * (count > 1)}."
            self._reading.warn(
                f"{start} {_ADJUSTMENT}"
                if count > _MOST_DAYS_BELOW_ZERO
                else f"{start} Such prices have no log return, so those bars were set aside, and "
                "their variance counts as unknown."
            )
        for name in sorted(self._shifted_down() - days.keys()):
            self._reading.warn(
                f"{quoted(name)} has weeks at under a sixth of its latest price, in which it moves "
                f"by about as many points a day. {_ADJUSTMENT}"
            )

    def _check_levels(self, validated: Validated) -> None:
        """Refuse values that have no level, each being unrelated to the last, as returns are."""
        names, close = ["instrument", "contract", "ts", "close"], pl.col("close")
        bars = pl.concat([validated.kept[names], validated.refused[names]]).filter(close != 0)
        series = ("instrument", "contract")
        bars = bars.group_by(series).head(_MOST_JUDGED).unique([*series, "ts"]).sort("ts")
        change = close.diff().abs() / pl.max_horizontal(close.abs(), close.shift().abs())
        judged = bars.group_by(series).agg(
            pl.len(),
            wild=change.median() > _WILDEST_CHANGE,
            # One plus a return stays at 1, and says as little of the next as a return does.
            gross=((close.mean() - 1).abs() < close.std() / 4)
            & (close.diff().var() > _MEMORYLESS * close.var()),
        )
        judged = judged.filter(pl.col("len") >= _FEWEST_JUDGED).sort(series)
        for name in judged.filter("wild")["instrument"]:
            raise InputError(
                f"{self._reading.name}: The closes of {quoted(name)} look like returns, changes or "
                "volumes, since each is unrelated to the last. Give prices, and check --columns. "
                "Returns r become prices by 100 * (1 + r).cumprod()."
            )
        for name in judged.filter("gross", pl.col("len") >= _MOST_JUDGED / 5)["instrument"]:
            self._reading.warn(
                f"The closes of {quoted(name)} scatter around 1, as gross returns do. If they are "
                "returns, give their cumulative product."
            )

    def _shifted_down(self) -> set[str]:
        level, range_ = pl.col("level"), pl.col("range")
        low = level < _LOW_SHARE * level.tail(_DAYS_COMPARED).median()
        as_lively = (
            range_.filter(low).median() > _AS_MANY_POINTS * range_.tail(_DAYS_COMPARED).median()
        )
        days = pl.concat(self._days).sort("ts").group_by("instrument")
        found = days.agg(shifted=(low.sum() >= _DAYS_COMPARED) & as_lively)
        return set(found.filter("shifted")["instrument"])


def bar_in_words() -> pl.Expr:
    """Write out a bar's values, which are all that is kept of one that cannot be stored."""
    names = ("open", "high", "low", "close", "volume")
    values = (pl.lit(f"{name} ") + pl.col(name).cast(pl.String) for name in names)
    words = pl.concat_str(*values, separator=", ", ignore_nulls=True)
    return (pl.col("contract") + " " + words).str.strip_chars()
