"""Replay history through the live path's own functions. Arrays in, rows out, and no I/O."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import polars as pl
from threadpoolctl import threadpool_limits

from pipeline.arrays import Floats, Ints
from pipeline.evaluation.baselines import Baselines
from pipeline.evaluation.scores import log_score, score, time_of_day
from pipeline.market.grid import Grid
from pipeline.models.book import Learner, Parameters, forecast
from pipeline.models.figures import QUANTILES, Figures, forecast_rows, outcomes
from pipeline.models.spec import Spec

_THREADS = min(os.cpu_count() or 1, 4)


@dataclass(frozen=True, eq=False)
class Days:
    """S consecutive sessions that have the same steps, and C checkpoints at the same places."""

    grid: Grid
    steps: Ints  # (C,) steps that have ended at each checkpoint
    times: Ints  # (S, C) the checkpoints, in microseconds
    ends: Ints  # (S, K) the ends of the steps


@dataclass(frozen=True, eq=False)
class Job:
    """A stretch of one book's backtest. Each block is the sessions that one refit serves."""

    book: str
    spec: Spec
    history: Grid
    blocks: list[list[Days]]

    def split(self, parts: int) -> list[Self]:
        """Jobs over consecutive ranges of dates, whose results together are this one's."""
        ranges = np.array_split(np.arange(len(self.blocks)), min(parts, len(self.blocks)))
        return [self._over(self.blocks[part[0] : part[-1] + 1]) for part in ranges]

    def _over(self, blocks: list[list[Days]]) -> Self:
        history = self.history.sessions(self.history.dates <= blocks[-1][-1].grid.dates[-1])
        return replace(self, history=history, blocks=blocks)


@dataclass(frozen=True, eq=False)
class Result:
    """Rows of `backtest_forecasts`, with the date of each one's refit, and rows of `scores`."""

    forecasts: pl.DataFrame
    scores: pl.DataFrame


def walk_forward(
    job: Job, on_block: Callable[[int], None] = lambda done: None, threads: int = _THREADS
) -> Result:
    """Forecast every block, and score the sessions that fits may use, for models and baselines alike."""
    walk = _Walk(job)
    forecasts, scores = [], []
    # Blocks are independent, and NumPy lets go of the interpreter's lock. The matrices are too small
    # for BLAS's own threads to do anything but compete with these.
    with threadpool_limits(1, "blas"), ThreadPoolExecutor(threads) as pool:
        try:
            for done, (rows, scored) in enumerate(pool.map(walk.block, job.blocks), 1):
                forecasts.append(rows)
                scores.append(scored)
                on_block(done)
        finally:
            pool.shutdown(cancel_futures=True)
    return Result(pl.concat(forecasts), pl.concat(scores))


class _Walk:
    def __init__(self, job: Job) -> None:
        self._history, self._spec = job.history, job.spec
        self._learner = Learner(job.history, job.spec)
        regular = (d for block in job.blocks for d in block if self._rows(d) is not None)
        self._baselines = {
            steps: [
                Baselines(
                    job.history.series(group),
                    np.array(steps),
                    job.spec.horizons,
                    job.spec.bar_minutes,
                )
                for group in job.spec.groups
            ]
            for steps in {tuple(days.steps) for days in regular}
        }

    def block(self, block: list[Days]) -> tuple[pl.DataFrame, pl.DataFrame]:
        first = block[0].grid.dates[0]
        known = int(np.searchsorted(self._history.dates, first))
        parameters = self._learner.parameters(known)
        rows = pl.concat(frame for days in block for frame in self._forecasts(parameters, days))
        scored = [rows.filter("scored")]
        scored += [frame for days in block for frame in self._baseline_rows(known, days)]
        kept = rows.drop("scored", "log_score", "time_of_day").with_columns(refit=first.item())
        return kept, score(pl.concat(scored, how="diagonal"))

    def _forecasts(self, parameters: Parameters, days: Days) -> Iterator[pl.DataFrame]:
        today, spec = days.grid, self._spec
        fit = self._learner.fit_for(parameters, today.dates)
        usable = np.isin(today.dates, self._history.dates)[:, None] & today.sound
        for made in forecast(fit, spec, today, days.steps):
            rows = forecast_rows(made, Figures.of(made), spec, today, days.times.ravel(), days.ends)
            actual = outcomes(today.series(made.columns), made.cases)
            joint = log_score(made.law, actual.reshape(made.law.scale.shape)).reshape(
                actual.shape[:2]
            )
            shape = (len(actual), actual.shape[1] + 1, actual.shape[2])
            yield rows.with_columns(
                time_of_day(
                    pl.lit(pl.Series(np.repeat(made.cases.step, np.prod(shape[1:])))),
                    len(today.slots),
                ),
                scored=np.broadcast_to(
                    usable[made.cases.session, None, made.columns], shape
                ).ravel(),
                log_score=pl.Series(
                    np.repeat(np.insert(joint, 1, np.nan, axis=1), shape[2]), nan_to_null=True
                ),
            )

    def _rows(self, days: Days) -> Ints | None:
        """Where these sessions are in the history; None if none is."""
        rows = np.flatnonzero(np.isin(self._history.dates, days.grid.dates))
        return rows if len(rows) else None

    def _baseline_rows(self, known: int, days: Days) -> Iterator[pl.DataFrame]:
        if (rows := self._rows(days)) is None:
            return
        spec, history = self._spec, self._history
        for group, baselines in zip(spec.groups, self._baselines[tuple(days.steps)], strict=True):
            actual = np.where(
                history.sound[rows, None, None, group], baselines.outcome[rows], np.nan
            )
            session, checkpoint, horizon, series = np.indices(actual.shape).reshape(4, -1)
            labels = pl.DataFrame(
                {
                    "session_date": history.dates[rows][session],
                    "instrument": pl.Series(spec.series[group]).gather(series),
                    "horizon": pl.Series(("rest", *spec.horizon_names)).gather(horizon),
                    "step": days.steps[checkpoint],
                    "actual": actual.ravel(),
                },
                nan_to_null=True,
            ).with_columns(time_of_day(pl.col("step"), len(history.slots)))
            for name, law in baselines.forecast(known, rows):
                figures: dict[str, Floats] = {
                    "mean": law.mean().ravel(),
                    "log_score": np.repeat(law.log_score(actual), actual.shape[-1]),
                    **dict(
                        zip(QUANTILES, law.quantiles().reshape(len(QUANTILES), -1), strict=True)
                    ),
                }
                yield labels.hstack(pl.DataFrame(figures, nan_to_null=True)).with_columns(
                    model=pl.lit(name)
                )
