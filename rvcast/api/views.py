"""The pipeline's rows in the columns of the SQL views, which a test holds these to."""

from datetime import datetime

import numpy as np
import polars as pl

from rvcast.pipeline.market import clock
from rvcast.pipeline.market.measures.continuous import Outcomes
from rvcast.pipeline.market.measures.definitions import book_columns, by_hours
from rvcast.pipeline.models.constants.inputs import DRIVERS
from rvcast.pipeline.models.outputs.forecast_rows import QUANTILES
from rvcast.pipeline.models.risk.labels import Labels
from rvcast.pipeline.reporting.annualise import forecast_vol
from rvcast.pipeline.workspace.settings import Book

NAME = "notebook"
"""A book in Python has no name, so this stands in the column `book` and in messages."""

_BOOK = pl.lit(NAME).alias("book")
_OF_BACKTEST = (_BOOK, pl.lit("backtest").alias("source"))
_OF_WORST = ("worst_q01", "worst_q05", "actual_worst")
_OF_CURVES = (_BOOK, "session_date", "checkpoint", "instrument")


def of_checkpoint(rows: pl.DataFrame, *last: str) -> pl.DataFrame:
    """Put `book` before the columns of a checkpoint's risk, and `origin` and `last` after them."""
    ends, origin = ("horizon_end", "status"), pl.lit("manual").alias("origin")
    return rows.select(_BOOK, pl.exclude(*ends, *last), *ends, origin, *last)


def daily_rv(rows: pl.DataFrame) -> pl.DataFrame:
    """Make the rows of `daily_rv` from those of the grid."""
    return rows.select(
        *(_BOOK, "session_date", "instrument", "rv", "usable", "reason", "bipower"),
        *("semivariance_down", "semivariance_up", "quarticity", "steps_known"),
        pl.col("last_contract").replace("", None).alias("contract"),
        *("is_spread", "steps", "steps_observed", "medrv", "minrv", "jump_z", "jump_p_value"),
        *("rv_subsampled", "realized_kernel"),
        overnight_return="gap",
    ).sort("session_date", maintain_order=True)


def path_until(rows: pl.DataFrame, checkpoint: datetime) -> pl.DataFrame:
    """Make the columns of `rv_path` that a figure needs, from a session's rows of the grid."""
    steps = rows.select("instrument", "steps_known", "accrued", ts="ends").explode("accrued", "ts")
    return steps.with_columns(step=pl.int_range(1, pl.len() + 1).over("instrument")).filter(
        pl.col("ts") <= checkpoint, pl.col("step") <= pl.col("steps_known")
    )


def price_outcomes(found: Outcomes, labels: Labels) -> pl.DataFrame:
    """Make the outcomes of `forecast_prices` from one checkpoint's. Unknown ones are null."""
    columns = {
        "horizon": np.repeat(labels.horizons, len(labels.instruments)),
        "instrument": np.tile(labels.instruments, len(labels.horizons)),
        "actual": found.price.ravel(),
        "actual_return": np.expm1(found.log_return).ravel(),
        "actual_variance": found.squares.ravel(),
    }
    return pl.DataFrame(columns, nan_to_null=True)


def portfolio_risk(rows: pl.DataFrame) -> pl.DataFrame:
    """Make the rows of `portfolio_risk` from a checkpoint's risk and its outcomes."""
    first = ["session_date", "checkpoint", "portfolio", "horizon", "variance"]
    first += ["q01", "q05", "q95", "q99", "shortfall", "actual"]
    last = [*_OF_WORST, "actual_variance", "currency", "positions", "notes"]
    return of_checkpoint(rows.select(*first, pl.exclude(first)), *last)


def forecasts(rows: pl.DataFrame, book: Book, fit_id: pl.Expr, origin: str) -> pl.DataFrame:
    """Make the rows of `forecasts` or `backtest_forecasts` from the models' own."""
    parts = [own.with_columns(**book_columns(NAME, hours)) for hours, own in by_hours(rows, book)]
    labelled = pl.concat(parts).with_columns(
        fit_id=fit_id, origin=pl.lit(origin), issued_at=pl.lit(clock.now())
    )
    return labelled.select(
        *("book", "session_date", "checkpoint", "model", "instrument", "horizon", "accrued"),
        *("mean", "sd", *QUANTILES, "actual", "status", "issued_at", "fit_id", "horizon_end"),
        *("seen_steps", "last_step", "steps_per_year", "origin", "estimated", "estimated_steps"),
        annualised_vol=forecast_vol("mean"),
        **{f"annualised_vol_{name}": forecast_vol(name) for name in ("q05", "q95", "actual")},
        expected_move=pl.col("mean").sqrt(),
    ).sort("checkpoint", maintain_order=True)


def forecast_curve(curves: pl.DataFrame) -> pl.DataFrame:
    """Make the rows of `forecast_curve` from a checkpoint's curves."""
    return curves.select(*_OF_CURVES, ts="ends", mean="means").explode("ts", "mean")


def forecast_drivers(curves: pl.DataFrame) -> pl.DataFrame:
    """Make the rows of `forecast_drivers` from a checkpoint's curves."""
    factors = pl.concat_list(f"{driver}_factor" for driver in DRIVERS)
    return curves.select(
        *_OF_CURVES, driver=pl.lit(list(DRIVERS)), factor=factors, usual="usual"
    ).explode("driver", "factor")


def scores(rows: pl.DataFrame) -> pl.DataFrame:
    """Make the rows of `scores` from those that scoring gives."""
    below = [f"below_{quantile}" for quantile in QUANTILES]
    held = pl.col("below_q95").cast(pl.Int64) - pl.col("below_q05")
    coverage = (held / pl.col("forecasts")).alias("coverage90")
    return rows.select(*_OF_BACKTEST, pl.exclude(below), coverage, *below)


def backtest_risk(rows: pl.DataFrame) -> pl.DataFrame:
    """Make the rows of `backtest_risk` from those that a walk gives."""
    return rows.select(
        *(_BOOK, "session_date", "checkpoint", "portfolio", "horizon", "variance", "q01", "q05"),
        *("q95", "q99", "shortfall", "actual", "gross", "baseline_variance", "horizon_end"),
        *("status", *_OF_WORST, "currency", "positions"),
    )


def risk_scores(rows: pl.DataFrame) -> pl.DataFrame:
    """Make the rows of `risk_scores` from those that a walk gives."""
    last = "baseline_beyond_1", "below_worst_q01", "below_worst_q05"
    return rows.select(*_OF_BACKTEST, pl.exclude(last), *last)
