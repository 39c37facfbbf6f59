"""Track record: how the forecasts scored, live or in the backtest, never both at once."""

from typing import Any

import polars as pl

from rvcast.monitor.choices import MODELS, one_of
from rvcast.monitor.figures import record as figures
from rvcast.monitor.pages.moment import Visit
from rvcast.monitor.source import BookViews
from rvcast.pipeline.evaluation.risk_scores import summarise_risk
from rvcast.pipeline.evaluation.scores import fewest_sessions
from rvcast.pipeline.models.outputs.forecast_rows import MODELS as WITH_BASELINES
from rvcast.pipeline.models.outputs.forecast_rows import QUANTILES
from rvcast.pipeline.reporting.comparison import (
    FEWEST_SESSIONS,
    LOSSES,
    REFERENCE,
    best_models,
    compare,
    pooled_series,
    summarise,
    verdict,
)
from rvcast.pipeline.reporting.left_out import describe_left_out, sessions_scored
from rvcast.pipeline.reporting.readout import in_trader_units
from rvcast.pipeline.workspace.settings.horizons import REST, Horizon

ALL_PRICES = "all prices"
_MISSES = 10

# Years of a large book's scores are millions of rows, so the store pools them first.
_POOLED = ", ".join(
    [
        "sum(forecasts)::BIGINT AS forecasts",
        *(f"weighted_avg({loss}, forecasts) AS {loss}" for loss in LOSSES),
        *(f"sum(below_{q})::BIGINT AS below_{q}" for q in QUANTILES),
    ]
)
_CHOSEN = (
    "FROM scores WHERE book = $1 AND source = $2 AND horizon = $3 AND list_contains($4, instrument)"
)


def build(visit: Visit) -> dict[str, Any]:
    data, query = visit.data, visit.query
    horizons = data.book.scored_horizons
    horizon = one_of(query.get("horizon"), "horizon", horizons)
    if instrument := query.get("instrument", ""):
        one_of(instrument, "instrument", data.book.series)
    if (source := visit.asked.source) is None:
        source = found["source"] if (found := standing(data, "adaptive")) else "backtest"
    asked = one_of(query.get("reference"), "model", WITH_BASELINES, REFERENCE)
    return {
        "record": record(data, source, horizon, instrument, asked),
        "source": source,
        "horizon": horizon,
        "horizons": horizons,
        "instrument": instrument,
    }


def standing(data: BookViews, model: str) -> dict[str, Any] | None:
    """Find the `source` to judge a model by, its `sessions`, and its band's `coverage`.

    That is the live record once it is long enough, or if there is no backtest.
    """
    rows = data.frame(
        "SELECT source, count(DISTINCT session_date) AS sessions, "
        "weighted_avg(coverage90, forecasts) AS coverage FROM scores WHERE book = $1 "
        "AND model = $2 AND horizon = $4 AND list_contains($3, instrument) GROUP BY source",
        model,
        pooled_series(data.book),
        REST,
    )
    found = {row["source"]: row for row in rows.to_dicts()}
    live = found.get("live")
    return live if live and live["sessions"] >= FEWEST_SESSIONS else found.get("backtest", live)


def record(
    data: BookViews,
    source: str,
    horizon: str = REST,
    instrument: str = "",
    reference: str = REFERENCE,
) -> dict[str, Any] | None:
    """Sum up the scores of one series, or else of all the instruments. None if there are none."""
    book, names = data.book, pooled_series(data.book, instrument)
    chosen = (source, horizon, names)
    keys = "session_date, model, horizon, time_of_day"
    scores = data.frame(f"SELECT {keys}, {_POOLED} {_CHOSEN} GROUP BY {keys}", *chosen)
    if scores.is_empty():
        return None
    # No baseline runs live, so there the paper's model is the yardstick.
    reference = reference if source == "backtest" else "liouville"
    if Horizon(horizon).crosses_close and reference not in scores["model"]:
        reference = REFERENCE if REFERENCE in scores["model"] else "adaptive"
    judged = book.model_for(horizon) if source == "backtest" else "adaptive"
    comparison, daily = compare(scores, reference), summarise(scores, "model", "session_date")
    each = data.frame(
        f"SELECT instrument, model, {_POOLED} {_CHOSEN} AND model IN ($5, $6) "
        "GROUP BY instrument, model",
        *(source, horizon, book.series, judged, reference),
    )
    runs = data.frame("FROM backtests WHERE book = $1").to_dicts() if source == "backtest" else []
    days = scores["session_date"].unique().sort()
    # A backtest of an earlier format has no method on record, and did not note what it left out.
    noted = any(run["activity_method"] for run in runs)
    left_out = data.frame("FROM backtest_left_out WHERE book = $1 AND instrument IN $2", names)
    return {
        "source": source,
        "horizon": horizon,
        "instrument": instrument,
        "backtest": next(iter(runs), None),
        "sessions": sessions_scored(days.to_list(), left_out if runs else left_out.clear()),
        "left_out": describe_left_out(left_out) if noted else [],
        "telling": len(days) >= fewest_sessions(Horizon(horizon).sessions),
        "reference": reference,
        "judged": judged,
        "verdict": verdict(comparison, judged, reference, horizon)
        if source == "backtest"
        else None,
        "best": best_models(comparison) if source == "backtest" else "",
        "models": comparison.fill_nan(None).to_dicts(),
        "series": _by_series(data, each, judged, reference),
        "risk": risk_record(
            data.frame(
                "FROM risk_scores WHERE book = $1 AND source = $2 AND horizon = $3 "
                "AND ($4 = '' OR kind = 'price' AND name = $4)",
                *(source, horizon, instrument),
            ),
            instrument or ALL_PRICES,
        ),
        "misses": _worst_misses(data, chosen),
        "savings": figures.savings(daily, reference, chosen),
        "coverage": figures.coverage_over_time(daily, chosen),
        "thirds": figures.coverage_by_third(scores, chosen),
        "pit": figures.pit_histograms(scores, MODELS, chosen),
        "window": figures.WINDOW,
    }


def risk_record(scores: pl.DataFrame, label: str = ALL_PRICES) -> list[dict[str, Any]]:
    """Sum up rows of `risk_scores`: the instruments' prices together, and each portfolio alone."""
    named = scores.with_columns(
        name=pl.when(kind="portfolio").then("name").otherwise(pl.lit(label))
    )
    return summarise_risk(named, "kind", "name", "source").to_dicts()


def _by_series(
    data: BookViews, scores: pl.DataFrame, judged: str, reference: str
) -> list[dict[str, Any]]:
    summary = summarise(scores, "instrument", "model")
    rows = (
        summary.filter(model=judged)
        .join(summary.filter(model=reference), on="instrument")
        .with_columns(
            pinball_ratio=pl.col("pinball") / pl.col("pinball_right"),
            qlike_ratio=pl.col("qlike") / pl.col("qlike_right"),
        )
    )
    listed = rows.fill_nan(None).to_dicts()
    return sorted(listed, key=lambda row: data.book.series.index(row["instrument"]))


def _worst_misses(
    data: BookViews, chosen: tuple[str, str, tuple[str, ...]]
) -> list[dict[str, Any]]:
    """List the primary model's worst sessions by QLIKE, each by its worst forecast."""
    (source, horizon, names), model = chosen, data.book.model_for(chosen[1])
    days = data.frame(
        f"SELECT session_date {_CHOSEN} AND model = $5 GROUP BY session_date "
        f"ORDER BY max(qlike) DESC NULLS LAST, session_date LIMIT {_MISSES}",
        *chosen,
        model,
    )["session_date"]
    if days.is_empty():
        return []
    view, origin = (
        ("forecasts", "scheduled") if source == "live" else ("backtest_forecasts", source)
    )
    rows = data.frame(
        f"FROM {view} WHERE book = $1 AND origin = $2 AND horizon = $3 AND instrument IN $4 "
        f"AND model = $5 AND session_date IN ({', '.join(f'${6 + n}' for n in range(len(days)))})",
        *(origin, horizon, names, model, *days),
    )
    ratio = pl.col("actual") / pl.col("mean")
    scored = rows.filter(pl.col("actual") > 0).with_columns(qlike=ratio - ratio.log() - 1)
    worst = scored.sort("qlike").unique("session_date", keep="last")
    return in_trader_units(worst, data.book).sort("qlike", descending=True).to_dicts()
