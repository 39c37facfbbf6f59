"""Scores of price ranges and portfolios, against an exponentially weighted covariance."""

import numpy as np
import polars as pl
from scipy.special import betainc, ndtri

from rvcast.pipeline.common.arrays import Floats
from rvcast.pipeline.evaluation.scores import diebold_mariano, fewest_sessions, overlap_of
from rvcast.pipeline.models.risk.tails import LEVELS, QUANTILES
from rvcast.pipeline.models.risk.worst import WORST

KEY = ("session_date", "kind", "name", "horizon")
PASSES = ("below_q01", "below_q05", "above_q95", "above_q99")
TOUCHES = ("below_worst_q01", "below_worst_q05")
# A session's passes come in runs. Until the record shows how long, this many runs are assumed to
# have each covered this share of a session's forecasts.
_PRIOR_RUNS, _PRIOR_RUN_SHARE = 2.0, 0.25


def score_risk(rows: pl.DataFrame, *by: str) -> pl.DataFrame:
    """Return rows of `risk_scores`, from forecasts of profit with the columns `by` and KEY.

    They also need the four quantiles, `variance`, `baseline_variance`, `actual` and
    `actual_variance`, and WORST and `actual_worst`, which may be null. The baseline's returns are
    normal. QLIKE leaves out a horizon in which nothing moved, for which it is infinite.
    """
    actual, deviation = pl.col("actual"), pl.col("baseline_variance").sqrt()
    own, baseline = list(map(pl.col, QUANTILES)), [z * deviation for z in ndtri(LEVELS).tolist()]

    def pinball(quantiles: list[pl.Expr]) -> pl.Expr:
        pairs = zip(LEVELS.tolist(), quantiles, strict=True)
        return pl.mean_horizontal((actual - q) * (p - (actual < q).cast(float)) for p, q in pairs)

    def qlike(variance: str) -> pl.Expr:
        ratio = pl.when(pl.col("actual_variance") > 0).then("actual_variance") / pl.col(variance)
        return ratio - ratio.log() - 1

    passed = actual < own[0], actual < own[1], actual > own[2], actual > own[3]
    counts = dict(zip(PASSES, passed, strict=True))
    counts["baseline_beyond_1"] = (actual < baseline[0]) | (actual > baseline[-1])
    losses = {
        "pinball": pinball(own),
        "qlike": qlike("variance"),
        "baseline_pinball": pinball(baseline),
        "baseline_qlike": qlike("baseline_variance"),
    }
    touched = (pl.col("actual_worst") < pl.col(quantile) for quantile in WORST)
    touches = {
        name: pl.when(~each.has_nulls()).then(each.sum())
        for name, each in zip(TOUCHES, touched, strict=True)
    }
    return (
        rows.lazy()
        .filter(actual.is_not_null(), pl.col("variance") > 0, pl.col("baseline_variance") > 0)
        .with_columns(**counts, **losses)
        .group_by(*by, *KEY)
        .agg(pl.len().alias("forecasts"), pl.col(counts).sum(), pl.col(losses).mean(), **touches)
        .sort(*by, *KEY)
        .collect()
    )


def summarise_risk(scores: pl.DataFrame, *by: str) -> pl.DataFrame:
    """Sum up rows of `risk_scores` for each group, or for all of them together.

    The passes become shares of the forecasts. `beyond_1` and `beyond_5` are the mean of the two
    tails, and `coverage_1_p` and `coverage_5_p` test them against 1% and 5%. The ratios are to the
    baseline's losses, and `pinball_p` is the Diebold-Mariano p-value. A p-value is null for a
    record that is too short. TOUCHES become shares of the forecasts that had a worst point.
    """
    count, losses = pl.col("forecasts"), ("pinball", "qlike", "baseline_pinball", "baseline_qlike")
    daily = (
        scores.group_by(*dict.fromkeys((*by, "session_date")))
        .agg(
            pl.col("forecasts", *PASSES, *TOUCHES, "baseline_beyond_1").cast(pl.Int64).sum(),
            count.filter(pl.col(TOUCHES[0]).is_not_null()).sum().alias("with_worst"),
            *((pl.col(loss) * count).sum() for loss in losses),
        )
        .sort(*by, "session_date")
    )
    overlap = overlap_of(scores)
    groups = daily.partition_by(by) if by else [daily]
    schema = {name: scores.schema[name] for name in by} | _SUMMARY
    rows = [
        {name: days[name][0] for name in by} | _summary(days, overlap)
        for days in groups
        if len(days)
    ]
    return pl.DataFrame(rows, schema).fill_nan(None)


_SUMMARY = pl.Schema(
    dict.fromkeys(("sessions", "forecasts"), pl.Int64)
    | dict.fromkeys((*PASSES, "beyond_1", "beyond_5", "coverage_1_p", "coverage_5_p"), pl.Float64)
    | dict.fromkeys(("pinball_ratio", "qlike_ratio", "pinball_p", "baseline_beyond_1"), pl.Float64)
    | dict.fromkeys(TOUCHES, pl.Float64)
)


def _summary(days: pl.DataFrame, overlap: int) -> dict[str, float]:
    column = {name: days[name].to_numpy() for name in days.columns}
    forecasts, testable = column["forecasts"], len(days) >= fewest_sessions(overlap)
    total = int(forecasts.sum())
    row = {"sessions": len(days), "forecasts": total}
    figures = {name: column[name].sum() / total for name in PASSES}
    figures |= {
        name: column[name].sum() / (column["with_worst"].sum() or np.nan) for name in TOUCHES
    }
    for percent, low, high in ((1, "below_q01", "above_q99"), (5, "below_q05", "above_q95")):
        passes = column[low] + column[high]
        figures[f"beyond_{percent}"] = passes.sum() / total / 2
        p = coverage_test(passes, forecasts, 2 * percent / 100, overlap)
        figures[f"coverage_{percent}_p"] = p if testable else np.nan
    for loss in ("pinball", "qlike"):
        figures[f"{loss}_ratio"] = column[loss].sum() / (column[f"baseline_{loss}"].sum() or np.nan)
    _, p = diebold_mariano((column["pinball"] - column["baseline_pinball"]) / forecasts, overlap)
    figures["pinball_p"] = p if testable else np.nan
    return row | figures | {"baseline_beyond_1": column["baseline_beyond_1"].sum() / total / 2}


def coverage_test(passes: Floats, forecasts: Floats, chance: float, overlap: int = 0) -> float:
    """Return the two-sided p-value of the hypothesis that each forecast is passed by this chance.

    The arguments count each session's passes and forecasts. A session's checkpoints overlap, and
    its instruments move together, so one move passes many quantiles, and Kupiec's test would reject
    far too often. Sessions are taken as independent instead. The counts are divided by the design
    effect of that clustering (Rao and Scott, 1992), and given to a mid-p binomial test.
    Where each outcome overlaps those of later sessions, blocks of sessions take their place.
    """
    blocks = np.arange(0, len(passes), 1 + 2 * overlap)
    passes, forecasts = np.add.reduceat(passes, blocks), np.add.reduceat(forecasts, blocks)
    total, hits = forecasts.sum(), passes.sum()
    spread = ((passes - forecasts * hits / total) ** 2).sum()
    run = max(_PRIOR_RUN_SHARE * forecasts.mean(), 1)
    effect = max(
        (spread + _PRIOR_RUNS * run**2) / (hits * (1 - hits / total) + _PRIOR_RUNS * run), 1
    )
    hits, misses = hits / effect, (total - hits) / effect
    at_least = betainc(hits, misses + 1, chance) if hits else 1.0
    more = betainc(hits + 1, misses, chance) if misses else 0.0
    return float(min(at_least + more, 2 - at_least - more))
