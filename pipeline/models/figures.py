"""From laws to the figures that are stored."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from pipeline.arrays import Floats, Ints
from pipeline.market.grid import Grid
from pipeline.market.quality import Step
from pipeline.market.grid import running_sum
from pipeline.models.book import Forecast
from pipeline.models.cases import Cases
from pipeline.models.spec import Spec

LEVELS = np.array([0.01, 0.05, 0.10, 0.25, 0.50, 0.75, 0.90, 0.95, 0.99])
QUANTILES = [f"q{round(100 * level):02d}" for level in LEVELS]


@dataclass(frozen=True, eq=False)
class Figures:
    """Of B checkpoints, H horizons and n series."""

    mean: Floats  # (B, H, n)
    sd: Floats  # (B, H, n)
    quantiles: Floats  # (levels, B, H, n)
    coupling: Floats  # (B, H)

    @classmethod
    def of(cls, forecast: Forecast) -> Self:
        law, shape = forecast.law, (*forecast.cases.end.shape, -1)
        return cls(
            law.mean().reshape(shape),
            law.std().reshape(shape),
            law.quantile(LEVELS).reshape(len(LEVELS), *shape),
            law.coupling().reshape(shape[:2]),
        )


def outcomes(today: Grid, cases: Cases) -> Floats:
    """(B, H, n): each horizon's realized variance; NaN unless its session is sound or its steps good."""
    clean = cases.ahead(running_sum((today.quality != Step.GOOD) * 1.0)) == 0
    return np.where(clean | today.sound[cases.session, None], cases.ahead(today.accrued()), np.nan)


def forecast_rows(
    forecast: Forecast, figures: Figures, spec: Spec, today: Grid, checkpoints: Ints, ends: Ints
) -> pl.DataFrame:
    """Rows of `forecasts`, less the columns that say who issued them.

    `checkpoints` (B,) and the ends of the steps (S, K) are instants in microseconds.
    """
    cases, names = forecast.cases, spec.series[forecast.columns]
    # `day` is `rest` again, moved up by what has accrued.
    horizons = np.append(0, np.arange(cases.end.shape[1]))
    shape = (len(cases.step), len(horizons), len(names))
    shift = np.zeros(shape)
    shift[:, 1] = forecast.accrued
    actual = outcomes(today.series(forecast.columns), cases)[:, horizons] + shift

    def column(values: Floats | Ints) -> Floats | Ints:
        return np.broadcast_to(values, shape).ravel()

    def labels(texts: tuple[str, ...], codes: Ints) -> pl.Series:
        return pl.Series(texts).gather(column(codes))

    last_step = cases.end[:, horizons, None]
    joint = forecast.columns.start == 0
    frame = pl.DataFrame(
        {
            "session_date": column(today.dates[cases.session, None, None]),
            "checkpoint": column(checkpoints[:, None, None]),
            "instrument": labels(names, np.arange(len(names))),
            "horizon": labels(("rest", "day", *spec.horizon_names), np.arange(shape[1])[:, None]),
            "horizon_end": column(ends[cases.session[:, None, None], last_step - 1]),
            "seen_steps": column(cases.seen[:, None]),
            "last_step": column(last_step),
            "accrued": column(forecast.accrued[:, None]),
            "mean": column(figures.mean[:, horizons] + shift),
            "sd": column(figures.sd[:, horizons]),
            **{
                name: column(values[:, horizons] + shift)
                for name, values in zip(QUANTILES, figures.quantiles, strict=True)
            },
            "coupling": column(figures.coupling[:, horizons, None] * (1 if joint else np.nan)),
            "actual": column(actual),
            "status": labels(("ok", "stale"), (cases.seen < cases.step[:, None])[:, None] * 1),
        },
        nan_to_null=True,
    )
    instants = pl.col("checkpoint", "horizon_end").cast(pl.Datetime("us", "UTC"))
    return frame.with_columns(instants, model=pl.lit(forecast.model))
