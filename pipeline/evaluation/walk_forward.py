"""Replay history through the live path's own functions. Arrays in, rows out, and no I/O."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Self

import numpy as np
import polars as pl
from threadpoolctl import threadpool_limits

from rvcast.pipeline.common.arrays import Flags, Floats, Ints
from rvcast.pipeline.common.errors import RvcastError
from rvcast.pipeline.evaluation.baselines import FEWEST_SESSIONS, Baselines, Normal
from rvcast.pipeline.evaluation.later_baselines import LaterBaselines
from rvcast.pipeline.evaluation.left_out import count_unscored, explain_unscored
from rvcast.pipeline.evaluation.plan import BacktestPlan, Block, Days, Era
from rvcast.pipeline.evaluation.risk_outcomes import RiskRecord
from rvcast.pipeline.evaluation.scores import KEY, log_score, score, time_of_day
from rvcast.pipeline.market.grid import Grid
from rvcast.pipeline.models.book import (
    FIT_ERRORS,
    GroupForecast,
    Learner,
    Parameters,
    forecast,
    forecast_risk,
)
from rvcast.pipeline.models.outputs.forecast_rows import (
    ISSUED_MODELS,
    MODELS,
    QUANTILES,
    Columns,
    figure_columns,
    forecast_columns,
    later_columns,
    to_frame,
)
from rvcast.pipeline.workspace.settings.horizons import DAY, PAST_CLOSE

_THREADS = min(os.cpu_count() or 1, 4)
_BLOCKS_AT_ONCE = 6  # Arrays become rows this many blocks at a time, since that has a fixed cost.
_SCORED_COLUMNS = (*KEY, "checkpoint", "mean", *QUANTILES, "actual", "log_score")
_FOR_SCORING = ("step", "steps", "has_baseline", "log_score")


@dataclass(frozen=True, eq=False)
class BacktestRows:
    """A backtest's rows, for the views that show it."""

    forecasts: pl.DataFrame  # Of `backtest_forecasts`, with the date of each one's refit.
    baselines: pl.DataFrame  # Of `baseline_forecasts`, in the same columns.
    scores: pl.DataFrame
    risk: pl.DataFrame  # Of `backtest_risk`.
    risk_scores: pl.DataFrame
    left_out: pl.DataFrame  # Of `backtest_left_out`.
    scored: pl.DataFrame  # Every model's forecasts that `scores` sums up, if they were kept.

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """Put the results of consecutive periods end to end."""
        return cls(*(pl.concat(getattr(part, name) for part in parts) for name in vars(parts[0])))


def walk_forward(
    plan: BacktestPlan,
    on_progress: Callable[[int], None] = lambda blocks: None,
    threads: int = _THREADS,
    keep_scored: bool = False,
) -> BacktestRows:
    """Forecast every block. Models and baselines are scored on every outcome that is known."""
    walks = {
        number: _Walk(plan, plan.eras[number], [b for b in plan.blocks if b.era == number])
        for number in {block.era for block in plan.blocks}
    }
    runs = []
    for _, group in groupby(plan.blocks, lambda block: block.era):
        alike = list(group)
        runs += [alike[i : i + _BLOCKS_AT_ONCE] for i in range(0, len(alike), _BLOCKS_AT_ONCE)]
    results: list[BacktestRows] = []
    # Blocks are independent, and NumPy lets go of the interpreter's lock. The matrices are too
    # small for BLAS's own threads to do anything but compete with these.
    with threadpool_limits(1, "blas"), ThreadPoolExecutor(threads) as pool:
        try:
            for result in pool.map(lambda run: walks[run[0].era].over(run, keep_scored), runs):
                results.append(result)
                on_progress(sum(map(len, runs[: len(results)])))
        finally:
            pool.shutdown(cancel_futures=True)
    result = BacktestRows.joined(results)
    return replace(result, left_out=explain_unscored(result.left_out, plan.verdicts))


class _Walk:
    """The learner and the baselines for one set of a book's hours."""

    def __init__(self, plan: BacktestPlan, era: Era, blocks: list[Block]) -> None:
        self._portfolios, self._prices = plan.portfolios, plan.prices
        self._spec = spec = era.spec
        self._learner = Learner(era.history, spec, era.events, beyond := plan.beyond)
        # The baselines learn from usable sessions alone, cut to the steps of those they forecast.
        self._usable = usable = era.history.sessions(np.any(era.history.complete, axis=1))
        layouts = {_layout(days): days for block in blocks for days in block.days if len(usable)}
        self._baselines = {
            layout: [
                Baselines(cut.series(group), days.steps, spec.horizons, spec.bar_minutes)
                for cut in [_on_steps(usable, days.grid.slots)]
                for group in spec.groups
            ]
            for layout, days in layouts.items()
        }
        self._series = [plan.prices.numbers(spec.series[group]) for group in spec.groups]
        self._later_baselines = {
            layout: [
                LaterBaselines(usable.series(group), steps, spec.past_close, beyond, series)
                for steps in [np.minimum(days.steps, len(usable.slots) - 1)]
                for group, series in zip(spec.groups, self._series, strict=True)
            ]
            for layout, days in layouts.items()
            if beyond
        }

    def over(self, blocks: list[Block], keep_scored: bool) -> BacktestRows:
        """Refit for each block, forecast its sessions, and score them."""
        parts: list[Columns] = []
        record = RiskRecord(self._spec, self._portfolios, self._prices)
        for block in blocks:
            refit = block.days[0].grid.dates[0]
            parameters, known = self._refit(refit), int(np.searchsorted(self._usable.dates, refit))
            has_baseline = self._usable.complete[:known].sum(0) >= FEWEST_SESSIONS
            for days in block.days:
                today = days.grid
                fit = self._learner.fit_for(parameters, today.dates)
                made = list(forecast(fit, self._spec, today, days.steps))
                record.add(
                    forecast_risk(fit, today, made[0]), today.dates, days.times.ravel(), days.ends
                )
                for each in made:
                    columns = _columns(each, days, has_baseline) | {"refit": np.array(refit)}
                    parts.append(columns)
                    if each.model == "adaptive" and has_baseline[each.columns].any():
                        group = self._spec.groups.index(each.columns)
                        baselines = self._baselines[_layout(days)][group]
                        laws = baselines.forecast(known, today.series(each.columns))
                        parts += [_baseline_columns(name, law, columns) for name, law in laws]
                    if each.ahead:
                        parts += self._past_close(each, columns, days, refit)
        rows = to_frame(parts, self._spec)
        issued, scorable = pl.col("model").is_in(ISSUED_MODELS), pl.col("horizon") != DAY
        within = ~pl.col("horizon").is_in(PAST_CLOSE)
        third = time_of_day(pl.col("step"), pl.col("steps"))
        scored = rows.filter("has_baseline", scorable).with_columns(third).select(_SCORED_COLUMNS)
        counts = count_unscored(rows.filter(scorable, within, model="adaptive"))
        rows = rows.filter(issued | pl.col("has_baseline")).drop(_FOR_SCORING)
        kept = scored if keep_scored else pl.DataFrame()
        own, others = rows.filter(issued), rows.filter(~issued)
        return BacktestRows(own, others, score(scored), *record.tables(), counts, kept)

    def _past_close(
        self, made: GroupForecast, within: Columns, days: Days, refit: np.datetime64
    ) -> list[Columns]:
        """Give the columns of adaptive's horizons past the close, and then the baselines'."""
        assert made.ahead is not None
        ahead, origins, group = made.ahead, made.origins, self._spec.groups.index(made.columns)
        prices, series = self._prices, self._series[group]
        start = prices.after(series, days.grid.dates[origins.session, None], origins.seen)
        end = prices.ends_of(series, ahead.ends, ahead.horizons)
        actual = prices.outcomes(start[:, None], end, crosses_close=True).variance
        laws, counts = [], np.zeros(actual.shape, dtype=bool)
        if within["has_baseline"].any():
            baselines = self._later_baselines[_layout(days)][group]
            laws = list(baselines.forecast(refit, days.grid.series(made.columns)))
            counts = within["has_baseline"] & np.isfinite(laws[0][1].mu).reshape(actual.shape)
        scored, shape = np.where(counts, actual, np.nan), (*actual.shape[:2], 1)
        joint = log_score(ahead.law, scored.reshape(-1, scored.shape[-1])).reshape(shape)
        own = later_columns(ahead, within, actual) | {"has_baseline": counts, "log_score": joint}
        return [own] + [
            own
            | dict(zip(("mean", "sd", *QUANTILES), _figures(law, actual.shape), strict=True))
            | {"model": np.array(MODELS.index(name))}
            | {"log_score": law.log_score(scored.reshape(law.mu.shape)).reshape(shape)}
            for name, law in laws
        ]

    def _refit(self, day: np.datetime64) -> Parameters:
        try:
            return self._learner.parameters(int(np.searchsorted(self._learner.history.dates, day)))
        except FIT_ERRORS as error:
            raise RvcastError(
                f"The backtest's refit for {day} failed: {error}. Nothing was stored. Look for odd "
                "sessions before it in the views daily_rv and data_issues."
            ) from error


def _layout(days: Days) -> tuple[tuple[int, ...], ...]:
    return tuple(days.grid.slots), tuple(days.steps)


def _on_steps(history: Grid, slots: Ints) -> Grid:
    """Give regular sessions the steps of an irregular one, such as a half day."""
    if np.array_equal(slots, history.slots):
        return history
    returns = history.returns[:, slots]
    seen = np.broadcast_to(np.arange(1, len(slots) + 1)[:, None], returns.shape)
    # A series whose few steps there never moved has no variance to learn from.
    complete = history.complete & returns.any(1)
    quality = history.quality[:, slots]
    return replace(
        history, slots=slots, returns=returns, quality=quality, seen=seen, complete=complete
    )


def _columns(made: GroupForecast, days: Days, has_baseline: Flags) -> Columns:
    """Give a forecast's columns, with those that scoring it needs."""
    columns = forecast_columns(made, days.grid, days.times.ravel(), days.ends)
    counts = has_baseline[made.columns]
    actual = np.where(counts, columns["actual"][:, :-1], np.nan)
    joint = log_score(made.prediction.law, actual.reshape(-1, actual.shape[-1]))
    return columns | {
        "step": made.origins.step[:, None, None],
        "steps": np.array(len(days.grid.slots)),
        "has_baseline": counts,
        "log_score": _but_for_day(joint.reshape(len(actual), -1)),
    }


def _baseline_columns(name: str, law: Normal, model: Columns) -> Columns:
    """Put a baseline's figures in place of a model's, at the same origins."""
    actual = np.where(model["has_baseline"], model["actual"][:, :-1], np.nan)
    joint = law.log_score(actual.reshape(law.mu.shape))
    mean, sd, *quantiles = _figures(law, actual.shape)
    past = (model["accrued"] + model["estimated"])[:, 0]
    return model | {
        "model": np.array(MODELS.index(name)),
        **figure_columns(mean, sd, np.array(quantiles), past),
        "coupling": np.array(np.nan),
        "log_score": _but_for_day(joint.reshape(len(actual), -1)),
    }


def _figures(law: Normal, shape: tuple[int, ...]) -> list[Floats]:
    """Give a baseline's mean, its deviation and its quantiles, each in the shape (B, H, n)."""
    figures = law.mean(), law.std(), *law.quantiles()
    return [np.broadcast_to(figure, law.mu.shape).reshape(shape) for figure in figures]


def _but_for_day(scores: Floats) -> Floats:
    """Shape scores (B, H) as a column, in which the horizon `day` has none."""
    return np.pad(scores, ((0, 0), (0, 1)), constant_values=np.nan)[..., None]
