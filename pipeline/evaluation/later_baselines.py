"""The HAR baselines past the close, with normal errors in logs.

For each series, checkpoint and horizon, `har` regresses the log variance to the horizon's end on
the daily, weekly and monthly means of log variance from close to close. `har_accrued` also sees the
log variance since the previous close. Neither knows the calendar.
"""

from collections.abc import Iterator

import numpy as np
import polars as pl

from rvcast.pipeline.common.arrays import Floats, Ints
from rvcast.pipeline.evaluation.baselines import FEWEST_SESSIONS, Normal
from rvcast.pipeline.market.grid import Grid
from rvcast.pipeline.models.ahead.calendar import PastTheClose
from rvcast.pipeline.models.fitting import history_of
from rvcast.pipeline.models.inputs.group_history import TYPICAL_DAILY_VARIANCE
from rvcast.pipeline.models.inputs.history import Trailing, carry_forward, window
from rvcast.pipeline.models.inputs.origins import Origins
from rvcast.pipeline.models.liouville.daily import HAR_LAGS
from rvcast.pipeline.models.outputs.forecast_rows import QUANTILES
from rvcast.pipeline.workspace.settings import Book
from rvcast.pipeline.workspace.settings.horizons import Horizon

_FLOOR = 0.003  # This share of a step's variance keeps a zero finite in logs.
_RIDGE = 1e-6
_SERIES_AT_ONCE = 4  # This bounds the memory that a live record's many checkpoints take.


class LaterBaselines:
    """The baselines for one group of series, which learn from a history of usable sessions."""

    def __init__(
        self,
        history: Grid,
        steps: Ints,
        horizons: tuple[Horizon, ...],
        beyond: PastTheClose,
        series: Ints,
    ) -> None:
        self._history, self._steps, days, prices = history, steps, beyond.days, beyond.prices
        trust = history.complete.astype(float)
        logs = carry_forward(np.log(history.rv() + np.nan_to_num(history.gap) ** 2), trust, trust)
        known, typical = np.maximum(np.arange(len(history) + 1), 1), np.log(TYPICAL_DAILY_VARIANCE)
        lags = np.stack([Trailing(logs).mean(known, lag) for lag in HAR_LAGS], axis=-1)
        self._lags = np.nan_to_num(lags, nan=typical)
        self._x = self._regressors(history)
        start = prices.after(series, history.dates[:, None, None], steps[:, None])
        end = prices.ends_of(series, days.horizon_ends(history.dates, horizons), horizons)
        variance = prices.outcomes(start[:, :, None], end[:, None], crosses_close=True).variance
        self._y = np.log(np.where(variance > 0, variance, np.nan))  # (S, C, H, n)
        self._finals = days.dates[days.finals(history.dates, horizons)]

    def forecast(self, day: np.datetime64, today: Grid) -> Iterator[tuple[str, Normal]]:
        """Fit on the outcomes that ended before a date, and forecast these sessions from it on.

        A series and horizon with too few of them gets NaN.
        """
        known = int(self._history.dates.searchsorted(day))
        past = slice(max(window(known).start, min(HAR_LAGS[-1], known // 4)), known)
        used = np.isfinite(self._y[past]) & (self._finals[past] < day)[:, None, :, None]
        used &= self._history.complete[past, None, None]
        weight = np.moveaxis(used, 0, -1)[..., None]  # (C, H, n, S, 1)
        y = np.where(weight, np.moveaxis(self._y[past], 0, -1)[..., None], 0)
        design = np.moveaxis(self._x[past], 0, -2)[:, None] * weight
        gram, cross = (design.swapaxes(-1, -2) @ other for other in (design, y))
        count, now = used.sum(0), self._regressors(today)
        for name, width in (("har", 4), ("har_accrued", 5)):
            ridged = gram[..., :width, :width] + _RIDGE * np.eye(width)
            beta = np.linalg.solve(ridged, cross[..., :width, :])
            errors = (y - design[..., :width] @ beta)[..., 0]
            mu = np.einsum("scjf,chjf->schj", now[..., :width], beta[..., 0])
            scaled = errors / np.sqrt(np.maximum(count - width, 1))[..., None]
            mu = np.where(count >= FEWEST_SESSIONS, mu, np.nan)
            yield name, Normal.shrunk(mu, scaled @ scaled.swapaxes(-1, -2), len(used))

    def _regressors(self, days: Grid) -> Floats:
        """Give the regressors (S, C, n, 5) of `har_accrued`, of which `har` has the first four."""
        lags = self._lags[self._history.dates.searchsorted(days.dates)]
        origins = Origins.at(days, self._steps, ())
        night = np.nan_to_num(days.gap)[origins.session] ** 2 * (origins.seen > 0)
        accrued = (night + origins.so_far(days.accrued())).reshape(len(days), len(self._steps), -1)
        so_far = np.log(accrued + _FLOOR * np.exp(lags[:, None, :, 1]) / len(days.slots))
        return np.stack(np.broadcast_arrays(1.0, *np.moveaxis(lags[:, None], -1, 0), so_far), -1)


def beside_live(forecasts: pl.DataFrame, rows: pl.DataFrame, book: Book) -> pl.DataFrame:
    """Give the baselines' rows for issued `forecasts` past the close, from the grid's `rows`.

    They are worked out afterwards, each from a fit on what was known when its week began.
    """
    last = max(forecasts["session_date"])
    beyond = PastTheClose.of(rows, book, (), max(rows["session_date"]))
    assert beyond is not None
    history = history_of(rows, book.on(last))
    usable, parts = history.sessions(np.any(history.complete, axis=1)), [forecasts.clear()]
    step = pl.col("seen_steps").cast(int).clip(upper_bound=len(history.slots) - 1)
    steps = forecasts.select(step.unique().sort()).to_series().to_numpy()
    forecasts = forecasts.filter(pl.col("session_date").is_in(history.dates.tolist()))
    for first in range(0, len(book.series) if len(usable) else 0, _SERIES_AT_ONCE):
        names = book.series[columns := slice(first, first + _SERIES_AT_ONCE)]
        series = beyond.prices.numbers(names)
        baselines = LaterBaselines(usable.series(columns), steps, book.past_close, beyond, series)
        own = forecasts.filter(pl.col("instrument").is_in(names))
        for (monday,), week in own.group_by(pl.col("session_date").dt.truncate("1w")):
            dates, session = np.unique(week["session_date"].to_numpy(), return_inverse=True)
            today = history.sessions(history.dates.searchsorted(dates)).series(columns)
            cells = (
                session,
                steps.searchsorted(week.select(step).to_series().to_numpy()),
                np.array(list(map(book.past_close.index, week["horizon"]))),
                np.array(list(map(names.index, week["instrument"]))),
            )
            for name, law in baselines.forecast(np.datetime64(monday), today):
                figures = zip(("mean", *QUANTILES), (law.mean(), *law.quantiles()), strict=True)
                found = {column: values[cells] for column, values in figures}
                parts.append(week.with_columns(model=pl.lit(name), **found).drop_nans("mean"))
    return pl.concat(parts)
