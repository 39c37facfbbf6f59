"""Which of a backtest's forecasts could not be scored, and why."""

from collections.abc import Sequence
from datetime import date

import polars as pl

from rvcast.pipeline.evaluation.baselines import FEWEST_SESSIONS

NO_BARS = "no bars"
NO_BASELINE = f"the baselines need {FEWEST_SESSIONS} usable sessions first"
AT_A_FAULT = "the horizon ends in a gap or on a bad bar"

_KEY = ("session_date", "instrument")


def session_verdicts(
    rows: pl.DataFrame, dates: Sequence[date], series: Sequence[str]
) -> pl.DataFrame:
    """Give each of these sessions and series its `rv`, that figure's `rv_rank`, and its `fault`.

    `rows` are those of the grid. A session that has no row has no bars.
    """
    every = pl.DataFrame({"session_date": dates}, {"session_date": pl.Date}).join(
        pl.DataFrame({"instrument": series}), how="cross"
    )
    # A reason goes on to count the steps, which would make each session's a reason of its own.
    cause = pl.col("reason").str.split(", and ").list.first()
    judged = rows.select(
        *_KEY, "rv", fault=pl.when("complete").then(pl.lit(AT_A_FAULT)).otherwise(cause)
    )
    rank = pl.col("rv").rank("min", descending=True).over("instrument").cast(pl.Int32)
    return every.join(judged, _KEY, "left").with_columns(
        pl.col("fault").fill_null(NO_BARS), rv_rank=rank
    )


def count_unscored(forecasts: pl.DataFrame) -> pl.DataFrame:
    """Count one model's forecasts of each session and series, and those that have no score."""
    unscored = pl.col("actual").is_null() | ~pl.col("has_baseline")
    return forecasts.group_by(_KEY).agg(
        pl.col("has_baseline").all(),
        forecasts=pl.len().cast(pl.Int32),
        unscored=unscored.sum().cast(pl.Int32),
    )


def explain_unscored(counts: pl.DataFrame, verdicts: pl.DataFrame) -> pl.DataFrame:
    """Make the rows of `backtest_left_out`: each session and series not scored in full."""
    rows = verdicts.join(counts, _KEY, "left").with_columns(
        pl.col("forecasts", "unscored").fill_null(0)
    )
    young = ~pl.col("has_baseline") & (pl.col("fault") != NO_BARS)
    return (
        rows.filter((pl.col("unscored") > 0) | (pl.col("forecasts") == 0))
        .select(
            *(*_KEY, "forecasts", "unscored"),
            pl.when(young).then(pl.lit(NO_BASELINE)).otherwise("fault").alias("reason"),
            *("rv", "rv_rank"),
        )
        .sort(_KEY)
    )
