"""The outcome of a forecast: the realized variance over its horizon, where it can be believed."""

from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from rvcast.pipeline.common.arrays import Flags, Floats, Ints
from rvcast.pipeline.market.grid import running_sum
from rvcast.pipeline.market.measures.completeness import MOST_UNOBSERVED
from rvcast.pipeline.market.measures.continuous import ContinuousSeries
from rvcast.pipeline.market.quality import Quality, unobserved
from rvcast.pipeline.workspace.settings.horizons import DAY, OPEN, PAST_CLOSE


def outcome(
    returns: Floats, quality: Ints, complete: Flags, row: Ints, after: Ints, last: Ints
) -> Floats:
    """Compute the realized variance of horizons. It is NaN where it cannot be believed.

    `returns` and `quality` are of shape (R, K), and `complete` (R,): one row for each session of a
    series. A horizon covers steps `after + 1` to `last` of its `row`, counting from 1, and those
    three broadcast to the shape of the result.

    An outcome counts if every step of it was observed. In a complete session it also counts if at
    most a tenth of them were not, or if its last step was, whose price makes up for the others.
    """

    def within(values: Floats | Flags) -> Floats:
        sums = running_sum(values)
        return np.asarray(sums[row, last] - sums[row, after])

    unknown = unobserved(quality)
    nearly_whole = (within(unknown) <= MOST_UNOBSERVED * (last - after)) | ~unknown[row, last - 1]
    counts = (within(quality != Quality.GOOD) == 0) | (complete[row] & nearly_whole)
    return np.where(counts, within(returns**2), np.nan)


def outcomes_of(forecasts: pl.DataFrame, rows: pl.DataFrame) -> Floats:
    """Look up `outcome` for rows of `forecasts`, in rows of the same book's grid.

    It is NaN too while a horizon's bars have not all come, and where the grid no longer has a step
    that ends when the horizon does.
    """
    if rows.is_empty():
        return np.full(len(forecasts), np.nan)
    keys = ["session_date", "instrument"]
    found = forecasts.select(keys).join(
        rows.select(keys).with_row_index(), keys, "left", maintain_order="left"
    )["index"]
    row, steps = found.fill_null(0).to_numpy(), rows["steps"].to_numpy()
    filled = np.arange(steps.max()) < steps[:, None]

    def table(name: str) -> NDArray[Any]:
        values = rows[name].explode(empty_as_null=False).to_physical().to_numpy()
        padded = np.zeros(filled.shape, dtype=values.dtype)
        padded[filled] = values
        return padded

    last = forecasts["last_step"].to_numpy()
    known = found.is_not_null().to_numpy() & (last <= rows["steps_known"].to_numpy()[row])
    last = np.where(known, last, 1)
    known &= table("ends")[row, last - 1] == forecasts["horizon_end"].dt.epoch("us").to_numpy()
    after = forecasts["seen_steps"].to_numpy() * (known & (forecasts["horizon"] != DAY).to_numpy())
    complete = rows["complete"].to_numpy()
    return np.where(
        known, outcome(table("returns"), table("quality"), complete, row, after, last), np.nan
    )


def later_outcomes_of(forecasts: pl.DataFrame, prices: ContinuousSeries) -> Floats:
    """Look up the variance from price to price, for rows of `forecasts` that cross a close."""
    series, seen = prices.numbers(forecasts["instrument"]), forecasts["seen_steps"].cast(int)
    start = prices.after(series, forecasts["session_date"].to_numpy(), seen.to_numpy())
    until, at_open = forecasts["horizon_end"].dt.epoch("us"), forecasts["horizon"] == OPEN
    end = prices.at(series, until.to_numpy(), at_open.to_numpy())
    return prices.outcomes(start, end, crosses_close=True).variance


def with_later_outcomes(forecasts: pl.DataFrame, prices: ContinuousSeries) -> pl.DataFrame:
    """Fill in `actual` in those rows of `forecasts` that cross a close."""
    found = pl.Series(later_outcomes_of(forecasts, prices), nan_to_null=True)
    crosses = pl.col("horizon").is_in(PAST_CLOSE)
    return forecasts.with_columns(actual=pl.when(crosses).then(found).otherwise("actual"))
