"""Scores of forecasts of the variance still to come. Lower losses are better."""

import numpy as np
import polars as pl
from scipy.special import stdtr

from rvcast.pipeline.common.arrays import Floats
from rvcast.pipeline.liouville.vector import Liouville
from rvcast.pipeline.models.liouville.daily_inference import newey_west_lags
from rvcast.pipeline.models.outputs.forecast_rows import QUANTILES
from rvcast.pipeline.models.outputs.prediction import LEVELS, Law
from rvcast.pipeline.workspace.settings.horizons import DAY, Horizon

KEY = ("session_date", "model", "instrument", "horizon", "time_of_day")
THIRDS = ("early", "middle", "late")
# A quantile of exactly 0 has no logarithm, and is scored as this share of the forecast's mean.
_ZERO_QUANTILE = 0.001


def score(rows: pl.DataFrame) -> pl.DataFrame:
    """Make rows of `scores` from rows of `forecasts` with `time_of_day`, and perhaps `log_score`.

    QLIKE is y/m − log(y/m) − 1 for outcome y and mean m. Pinball is the mean over the nine levels p
    of max(p e, (p − 1) e), with e = log y − log q_p. Both are infinite for an outcome of exactly 0,
    which therefore counts toward coverage alone. Bands include their ends, so that one from 0
    holds an outcome of 0.
    """
    actual = pl.when(pl.col("actual") > 0).then("actual")
    ratio = actual / pl.col("mean")
    floor = _ZERO_QUANTILE * pl.col("mean")
    errors = [(actual / pl.when(pl.col(q) > 0).then(q).otherwise(floor)).log() for q in QUANTILES]
    below = [
        (pl.col("actual") < pl.col(q) if p < 0.5 else pl.col("actual") <= pl.col(q)).alias(
            f"below_{q}"
        )
        for p, q in zip(LEVELS.tolist(), QUANTILES, strict=True)
    ]
    pinball = sum(
        e * (p - (e < 0).cast(pl.Float64)) for p, e in zip(LEVELS.tolist(), errors, strict=True)
    )
    joint = pl.col("log_score") if "log_score" in rows.columns else pl.lit(None, pl.Float64)
    return (
        rows.lazy()
        .filter(pl.col("actual").is_not_null(), pl.col("horizon") != DAY)
        .with_columns(qlike=ratio - ratio.log() - 1, pinball=pinball / len(LEVELS), log_score=joint)
        .group_by(KEY)
        .agg(
            pl.len().alias("forecasts"),
            pl.col("qlike", "pinball", "log_score").mean(),
            *(flags.sum() for flags in below),
        )
        .sort(KEY)
        .collect()
    )


def time_of_day(step: pl.Expr, steps: pl.Expr | int) -> pl.Expr:
    """Name the third of its session in which a checkpoint falls."""
    third = (3 * step.cast(pl.Int32) // steps).clip(0, 2)
    return third.replace_strict(range(3), THIRDS, return_dtype=pl.String).alias("time_of_day")


def log_score(law: Law, outcome: Floats) -> Floats:
    """Give minus the joint log density of each row of log(outcome), over n: (B,) from (B, n).

    It is NaN where any outcome is 0 or unknown.
    """
    result, scored = np.full(len(outcome), np.nan), (outcome > 0).all(1)
    # A Liouville law's density has two forms, and each is quicker on its own batch.
    kinds = law.hidden > 0 if isinstance(law, Liouville) else scored
    for kind in (kinds, ~kinds):
        if len(rows := np.flatnonzero(kind & scored)):
            y = outcome[rows]
            result[rows] = -(law.take(rows).logpdf(y) + np.log(y).sum(1)) / y.shape[1]
    return result


def overlap_of(scores: pl.DataFrame) -> int:
    """Count the later sessions whose outcomes overlap a session's, in rows that have `horizon`."""
    names = scores["horizon"].unique().to_list() if "horizon" in scores.columns else []
    return max((Horizon(name).sessions for name in names), default=0)


def fewest_sessions(overlap: int = 0) -> int:
    """Give the shortest record that can be tested: 20 sessions, and ten outcomes end to end."""
    return max(20, 10 * overlap)


def diebold_mariano(differences: Floats, overlap: int = 0) -> tuple[float, float]:
    """Test daily loss differences with Newey-West errors: the statistic, and its p-value.

    Where each outcome overlaps those of later sessions, the lags reach three times as far, and the
    statistic has the degrees of freedom of such a long window (Kiefer and Vogelsang, 2005).
    """
    if (days := len(differences)) < 2 or not np.ptp(differences):
        return np.nan, np.nan
    from statsmodels.regression.linear_model import OLS

    robust = {"maxlags": (lags := min(newey_west_lags(days) + 3 * overlap, days - 1))}
    mean = OLS(differences, np.ones(days)).fit(cov_type="HAC", cov_kwds=robust, use_t=True)
    if not overlap:
        return float(mean.tvalues[0]), float(mean.pvalues[0])
    # Bartlett's weights lose about lags / days of the variance to the mean's own estimate.
    statistic = float(mean.tvalues[0]) * (1 - lags / days) ** 0.5
    return statistic, float(2 * stdtr(1.5 * days / lags, -abs(statistic)))
