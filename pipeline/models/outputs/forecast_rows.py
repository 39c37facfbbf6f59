"""Turn predictions into the columns of the table `forecasts`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from rvcast.pipeline.common.arrays import Flags, Floats, Ints
from rvcast.pipeline.liouville.vector import Liouville
from rvcast.pipeline.market.grid import Grid
from rvcast.pipeline.market.measures.outcomes import outcome
from rvcast.pipeline.market.quality import Quality
from rvcast.pipeline.models.ahead.forecaster import AheadForecast
from rvcast.pipeline.models.book import GroupForecast
from rvcast.pipeline.models.inputs.origins import Origins
from rvcast.pipeline.models.inputs.spec import Spec
from rvcast.pipeline.models.outputs.prediction import LEVELS

QUANTILES = [f"q{round(100 * level):02d}" for level in LEVELS]
ISSUED_MODELS = ("adaptive", "liouville")
MODELS = (*ISSUED_MODELS, "har", "har_accrued", "garch")
"""The two models that are issued, then the backtest's baselines."""
STATUSES = ("ok", "young", "estimated", "stale")
"""Of those that apply to a row, it has the last."""
_YEAR = 365 * 86_400_000_000

Columns = dict[str, NDArray[Any]]
"""Arrays that broadcast to one shape. `to_frame` says which hold codes and which hold instants."""


def outcomes(today: Grid, origins: Origins) -> Floats:
    """Give each horizon's realized variance (B, H + 1, n), that of the whole day last."""
    _, steps, series = today.returns.shape
    returns = today.returns.swapaxes(1, 2).reshape(-1, steps)
    quality = today.quality.swapaxes(1, 2).reshape(-1, steps)
    rows = origins.session[:, None, None] * series + np.arange(series)
    last = np.append(origins.end, origins.end[:, :1], axis=1)[..., None]
    after = origins.seen[:, None] * (np.arange(last.shape[1]) < origins.end.shape[1])[:, None]
    return outcome(returns, quality, today.complete.ravel(), rows, after, last)


def forecast_columns(
    forecast: GroupForecast, today: Grid, checkpoints: Ints, ends: Ints
) -> Columns:
    """Give the columns of `forecasts`, but for who issued them, in the shape (B, H + 1, n).

    `checkpoints` (B,) and the ends of the steps (S, K) are instants in microseconds.
    """
    origins, made, series = forecast.origins, forecast.prediction, forecast.columns
    today, shape = today.series(series), made.quantiles.shape[1:]
    accrued = origins.so_far(today.accrued())
    estimated, estimated_steps = _estimated(today, origins, accrued, made.unobserved)
    horizons, is_day = _with_day(shape[1])
    last_step, figures = origins.end[:, horizons, None], (made.law.mean(), made.law.std())
    mean, sd = (figure.reshape(shape) for figure in figures)
    coupling = np.full(shape[:2], np.nan)
    if isinstance(made.law, Liouville) and series.start == 0:
        coupling = made.law.coupling().reshape(shape[:2])

    applies = {
        "stale": (origins.seen < origins.step[:, None])[:, None],
        "estimated": (estimated_steps > 0)[:, None] & is_day,
        "young": forecast.young[:, None],
    }
    return {
        "session_date": today.dates[origins.session, None, None],
        "checkpoint": checkpoints[:, None, None],
        "model": np.array(MODELS.index(forecast.model)),
        "instrument": np.arange(series.start, series.stop),
        "horizon": np.arange(len(horizons))[:, None],
        "horizon_end": ends[origins.session[:, None, None], last_step - 1],
        "seen_steps": origins.seen[:, None].astype(np.int16),
        "last_step": last_step.astype(np.int16),
        "accrued": accrued[:, None],
        "estimated": estimated[:, None],
        "estimated_steps": estimated_steps[:, None].astype(np.int16),
        **figure_columns(mean, sd, made.quantiles, accrued + estimated),
        "coupling": coupling[:, horizons, None],
        "actual": outcomes(today, origins),
        "steps_per_year": np.array(np.nan),  # The book's own, in trading time.
        "status": np.select(list(applies.values()), [STATUSES.index(name) for name in applies]),
    }


def later_columns(made: AheadForecast, within: Columns, actual: Floats | None = None) -> Columns:
    """Give the columns of the horizons past the close, from those `within` the same session.

    They have the steps of `rest`. Their `steps_per_year` is such that the formula that annualises
    any row annualises these by calendar time.
    """
    first, ends = within["horizon"].size, made.ends[..., None]
    last_step, mean = within["last_step"][:, :1], made.mean
    since = np.where(made.priced_at > 0, made.priced_at, within["checkpoint"][:, 0])[:, None]
    young = made.young * STATUSES.index("young")
    return within | {
        "horizon": first + np.arange(len(made.horizons))[:, None],
        "horizon_end": ends,
        "last_step": last_step,
        "mean": mean,
        "sd": made.law.std().reshape(mean.shape),
        **dict(zip(QUANTILES, made.quantiles, strict=True)),
        "coupling": np.array(np.nan),
        "actual": np.array(np.nan) if actual is None else actual,
        "steps_per_year": (last_step - within["seen_steps"]) * (_YEAR / (ends - since)),
        "status": np.maximum(within["status"][:, :1], young),
    }


def figure_columns(mean: Floats, sd: Floats, quantiles: Floats, past: Floats) -> Columns:
    """Give a law's figures (B, H, n) as columns, with the horizon `day` after the others.

    That is `rest` again, moved up by the variance (B, n) before the checkpoint.
    """
    horizons, is_day = _with_day(mean.shape[1])
    shift = past[:, None] * is_day
    return {
        "mean": mean[:, horizons] + shift,
        "sd": sd[:, horizons],
        **dict(zip(QUANTILES, quantiles[:, :, horizons] + shift, strict=True)),
    }


def _with_day(horizons: int) -> tuple[Ints, Flags]:
    """Give the horizon that each row of a forecast is read from, and flag that of `day`."""
    return np.append(np.arange(horizons), 0), np.arange(horizons + 1)[:, None] == horizons


def _estimated(
    today: Grid, origins: Origins, accrued: Floats, unobserved: Floats
) -> tuple[Floats, Floats]:
    """Give the variance that `accrued` lacks for today's unobserved steps, and count those steps.

    The move across a gap is in `accrued` already, so only what is expected beyond it is added.
    """
    if today.observed.all():
        return np.zeros_like(accrued), np.zeros_like(accrued)
    across_gaps = accrued - origins.so_far(today.running_observed(today.returns**2))
    steps = origins.so_far(today.running_unobserved((today.quality != Quality.RESUMED) * 1.0))
    return np.maximum(unobserved - across_gaps, 0) * (steps > 0), steps


def to_frame(parts: Sequence[Columns], spec: Spec) -> pl.DataFrame:
    """Make one row for each cell of each part, with NaN as null."""
    labels = {
        "model": MODELS,
        "instrument": spec.series,
        "horizon": spec.all_horizons,
        "status": STATUSES,
    }
    spread = [np.broadcast_arrays(*(part[name] for name in parts[0])) for part in parts]
    columns = []
    for name, pieces in zip(parts[0], zip(*spread, strict=True), strict=True):
        values = np.concatenate(pieces, axis=None)
        if name in labels:
            columns.append(pl.Series(name, labels[name]).gather(values))
        elif name in ("checkpoint", "horizon_end"):
            columns.append(pl.Series(name, values).cast(pl.Datetime("us", "UTC")))
        else:
            columns.append(pl.Series(name, values, nan_to_null=True))
    return pl.DataFrame(columns)
