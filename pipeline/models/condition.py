"""Condition a fit on today so far: everything that one checkpoint gives, as tables."""

from collections.abc import Sequence
from datetime import datetime

import numpy as np
import polars as pl

from rvcast.pipeline.market import clock
from rvcast.pipeline.market.grid import Grid
from rvcast.pipeline.market.hours.sessions import Session
from rvcast.pipeline.market.sampling.columns import INSTANT
from rvcast.pipeline.models.adaptive.curve import variance_curve
from rvcast.pipeline.models.adaptive.drivers import explain
from rvcast.pipeline.models.adaptive.forecaster import AdaptiveForecaster, AdaptivePrediction
from rvcast.pipeline.models.adaptive.law import CopulaLaw
from rvcast.pipeline.models.book import BookFit, GroupForecast, forecast, forecast_risk
from rvcast.pipeline.models.constants.inputs import DRIVERS
from rvcast.pipeline.models.inputs.spec import Spec
from rvcast.pipeline.models.outputs.forecast_rows import forecast_columns, later_columns, to_frame
from rvcast.pipeline.models.outputs.law_codec import law_to_json
from rvcast.pipeline.models.outputs.prediction import Law
from rvcast.pipeline.models.risk.checkpoint import risk_tables
from rvcast.pipeline.models.risk.portfolios import Portfolios
from rvcast.pipeline.workspace.settings.horizons import REST

_KEY = {"session_date": pl.Date(), "checkpoint": INSTANT}
_LAWS = pl.Schema(
    _KEY
    | {
        "model": pl.String(),
        "horizon": pl.String(),
        "instruments": pl.List(pl.String),
        "law": pl.String(),
    }
)
_CURVES = pl.Schema(
    _KEY
    | {"instrument": pl.String(), "ends": pl.List(INSTANT), "means": pl.List(pl.Float64)}
    | dict.fromkeys(("usual", *(f"{driver}_factor" for driver in DRIVERS)), pl.Float64())
)


def condition(
    fit: BookFit,
    spec: Spec,
    today: Grid,
    session: Session,
    checkpoint: datetime,
    portfolios: Portfolios | None = None,
) -> dict[str, pl.DataFrame]:
    """Give the checkpoint's rows by the name of their table, without the book or the issuer."""
    steps, time = np.array([session.steps_done(checkpoint)]), clock.micros(checkpoint)
    forecasts, key = list(forecast(fit, spec, today, steps)), (session.date, time)
    columns, correlations, laws = [], [], []
    for made in forecasts:
        names, law = list(spec.series[made.columns]), made.prediction.law
        columns.append(forecast_columns(made, today, np.array([time]), session.ends[None]))
        # The horizon `day` has the law of `rest`, moved up.
        correlations += _correlations(law, [*range(len(spec.within_session)), 0])
        listed = [(law, spec.within_session)]
        if ahead := made.ahead:
            columns.append(later_columns(ahead, columns[-1]))
            correlations += _correlations(ahead.law, range(len(ahead.horizons)))
            listed.append((ahead.law, ahead.horizons))
        laws += [
            (*key, made.model, horizon, names, law_to_json(batch.take(row)))
            for batch, horizons in listed
            for row, horizon in enumerate(horizons)
        ]
    adaptive = [made for made in forecasts if made.model == "adaptive"]
    curves = [
        (*key, *row)
        for forecaster, made in zip(fit.adaptive, adaptive, strict=True)
        for row in _curves(forecaster, made, spec, today.series(made.columns), session)
    ]
    risk = forecast_risk(fit, today, forecasts[0])
    return {
        **risk_tables(risk, spec, session, checkpoint, portfolios),
        "forecasts": to_frame(columns, spec).hstack(
            [pl.Series("correlations", correlations, pl.List(pl.Float32))]
        ),
        "laws": pl.DataFrame(laws, _LAWS, orient="row"),
        "curves": pl.DataFrame(curves, _CURVES, orient="row"),
    }


def pair_correlations(rows: pl.DataFrame, model: str) -> list[tuple[str, str, float]]:
    """Give the correlation of each pair's variances to the close, from a checkpoint's rows."""
    rest = rows.filter(model=model, horizon=REST)
    by_copula = rest.drop_nulls("correlations").sort(pl.col("correlations").list.len())
    names = by_copula["instrument"].to_list()
    legs = (
        rest.drop_nulls("coupling")
        .select("instrument", "coupling", pl.col("mean") / pl.col("sd"))
        .rows()
    )
    return [
        *(
            (a, b, value)
            for b, values in by_copula["instrument", "correlations"].rows()
            for a, value in zip(names, values, strict=False)
        ),
        *(
            (a, b, coupling * of_a * of_b)
            for k, (a, coupling, of_a) in enumerate(legs)
            for b, _, of_b in legs[k + 1 :]
        ),
    ]


def _correlations(law: Law, rows: Sequence[int]) -> list[list[float] | None]:
    """Give each series' correlations with those before it, where the copula joins them."""
    if not isinstance(law, CopulaLaw) or law.dim == 1:
        return [None for _ in range(len(rows) * law.dim)]
    matrices = law.correlation()
    return [matrices[row, j, :j].tolist() for row in rows for j in range(law.dim)]


def _curves(
    forecaster: AdaptiveForecaster, made: GroupForecast, spec: Spec, today: Grid, session: Session
) -> list[tuple[object, ...]]:
    """Give each series' steps to come, their expected variances, and the forecast's drivers."""
    prediction, origins = made.prediction, made.origins
    assert isinstance(prediction, AdaptivePrediction)
    [seen], [ends] = origins.seen, origins.end
    curve = variance_curve(prediction.variance[0], seen, ends, prediction.law.mean())
    [usual], [factors] = explain(forecaster, prediction, today, origins)
    return [
        (
            name,
            session.ends[seen[j] :].tolist(),
            curve[seen[j] :, j].tolist(),
            usual[j],
            *factors[j],
        )
        for j, name in enumerate(spec.series[made.columns])
    ]
