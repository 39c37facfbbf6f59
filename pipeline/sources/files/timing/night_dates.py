"""Night sessions that a file dates by their trading day, and not by the calendar.

Asian charting programs write Friday's night under Monday's date, ahead of Monday's morning. Only
the order of the rows shows it.
"""

from typing import Self

import numpy as np
import polars as pl

from rvcast.pipeline.sources.files.values.times import DAY

_HOUR = DAY // 24
_DAWN, _AFTERNOON = 7 * _HOUR, 14 * _HOUR
_LONGEST_HOLIDAY = 5


class NightDates:
    """Moves each night back to the evening of the trading day before its date."""

    def __init__(self, evening: int) -> None:
        self._evening = evening
        self._days = np.zeros(0, dtype=np.int64)

    @classmethod
    def of(cls, rows: pl.DataFrame) -> Self | None:
        """Return None unless evenings come before the mornings of their dates, and never after."""
        if (rows["micros"].diff() < 0).sum() == 0 or rows["zone"].null_count() < rows.height:
            return None
        day, time = pl.col("micros") // DAY, pl.col("micros") % DAY
        days = rows.group_by("symbol", "contract", day).agg(
            first=time.first(), last=time.last(), falls=(time.diff() < 0).sum(), rows=pl.len()
        )
        wrapped = days.filter(
            pl.col("first") > pl.max_horizontal("last", _AFTERNOON), pl.col("rows") > 4, falls=1
        )
        if wrapped.is_empty():
            return None
        evening = int(wrapped["first"].to_numpy().min())
        in_order = days.filter(pl.col("first") < _AFTERNOON, pl.col("last") > evening)
        return cls(evening) if in_order.is_empty() else None

    def redate(self, rows: pl.DataFrame) -> pl.DataFrame:
        day, time = np.divmod(rows["micros"].to_numpy(), DAY)
        self._days = np.union1d(self._days, day)
        before = self._days[np.maximum(np.searchsorted(self._days, day) - 1, 0)]
        weekday_before = np.busday_offset(day.astype("datetime64[D]"), -1, "forward").astype(
            np.int64
        )
        before = np.where(
            (before < day) & (day - before <= _LONGEST_HOLIDAY), before, weekday_before
        )
        dated = np.select([time >= self._evening, time < _DAWN], [before, before + 1], day)
        return rows.with_columns(micros=pl.Series(dated * DAY + time))
