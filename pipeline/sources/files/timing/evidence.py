"""Work out from a file's rows whether a time marks the start or the end of its bar.

Sessions open and close at round times, and trade surges as an hour begins.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from rvcast.pipeline.common.arrays import Floats, Ints
from rvcast.pipeline.market.survey.closures import GOOD_SHARE, Closures
from rvcast.pipeline.market.survey.venues import DAY
from rvcast.pipeline.sources.files.timing.spacing import MINUTE
from rvcast.pipeline.workspace.settings.ingest import Stamp

_ROWS_USED = 300_000
_FEWEST_ROWS = 12
_NEARLY_ALL = 0.85
_CLEAR = 5.0  # In standard errors.


@dataclass(frozen=True, eq=False)
class TimeEvidence:
    """The rows of a file's busiest series."""

    closures: Closures
    activity: Floats  # Each row's volume, or else its absolute return.
    has_volume: bool

    @classmethod
    def of(cls, rows: pl.DataFrame) -> Self | None:
        """Take the evidence from parsed rows, or return None if there is too little."""
        rows = rows.head(_ROWS_USED * 10)
        counts = rows.group_by("symbol", "contract").len().sort("len", "symbol", "contract")
        if counts.height > 1:
            rows = rows.join(counts[-1].drop("len"), on=("symbol", "contract"), nulls_equal=True)
        move = pl.col("close").diff().abs()
        rows = rows.head(_ROWS_USED).sort("micros").with_columns(move=move)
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
        closures = Closures.of(minutes, bar, repeated)
        if bar > 60 or len(closures.minutes) < _FEWEST_ROWS:
            return None
        return cls(closures, sums[np.searchsorted(minutes, closures.minutes)], has_volume)

    def stamp(self) -> tuple[Stamp, str] | None:
        """Tell which end of its bar a time marks, and why, if the rows show it."""
        return self._stamp_by_edges() or self._stamp_by_surge()

    def _stamp_by_edges(self) -> tuple[Stamp, str] | None:
        bar, (first, last) = self.closures.bar, self.closures.edges()
        if bar > 15 or (len(first) < 2 and last[0] > first[0] and last[0] - first[0] < DAY - bar):
            return None
        unit = 5 if bar == 1 else 15 if bar in (3, 5) else 30
        shifts: dict[Stamp, int] = {"start": 0, "end": bar}
        round_ = {
            stamp: ((first - shift) % unit == 0, (last + bar - shift) % unit == 0)
            for stamp, shift in shifts.items()
        }
        for stamp, (opens, closes) in round_.items():
            if min(opens.mean(), closes.mean()) >= GOOD_SHARE:
                begin, stop = _commonest_time(first[opens]), _commonest_time(last[closes])
                return stamp, f"its rows begin at {begin} and stop at {stop}"
        if len(first) < _FEWEST_ROWS:
            return None
        # Late prints may blur the closes. Then the opens decide, unless the closes deny them.
        begin = f"its rows begin at {_commonest_time(first)}"
        if round_["end"][0].mean() > _NEARLY_ALL and round_["start"][1].mean() < 1 - GOOD_SHARE:
            return "end", begin
        at = np.searchsorted(self.closures.minutes, first[round_["start"][0]])
        at = at[np.diff(self.closures.minutes, append=0)[at] == bar]
        if not self.has_volume or len(at) < GOOD_SHARE * len(first):
            return None
        # A first row that is lighter than the second holds only the opening auction.
        lighter = (self.activity[at] < self.activity[at + 1]).mean()
        if lighter > _NEARLY_ALL and round_["start"][1].mean() < 1 - GOOD_SHARE:
            return "end", f"{begin}, and the opening volume comes a row later"
        if lighter < 1 - _NEARLY_ALL and round_["end"][1].mean() < 1 - GOOD_SHARE:
            return "start", f"{begin} with the opening volume"
        return None

    def _stamp_by_surge(self) -> tuple[Stamp, str] | None:
        """Compare the rise into the row stamped on the hour with the rise into the next."""
        bar, minutes = self.closures.bar, self.closures.minutes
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


def _commonest_time(minutes: Ints) -> str:
    hour, minute = divmod(int(np.bincount(minutes % DAY).argmax()), 60)
    return f"{hour:02}:{minute:02}"
