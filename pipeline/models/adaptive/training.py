"""The regression's rows: the features and the outcomes at each knot of each past session."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from rvcast.pipeline.common.arrays import Flags, Floats, Ints
from rvcast.pipeline.market.grid import Grid, running_sum
from rvcast.pipeline.models.adaptive import zeros
from rvcast.pipeline.models.adaptive.features import BURN_IN, Features, features
from rvcast.pipeline.models.adaptive.predictors import DailyPredictors, LaggedStatistics
from rvcast.pipeline.models.constants.adaptive import RegressionConstants
from rvcast.pipeline.models.constants.inputs import Input
from rvcast.pipeline.models.inputs.group_history import GroupHistory
from rvcast.pipeline.models.inputs.history import LEAST_COVERAGE
from rvcast.pipeline.models.inputs.origins import Origins

_CELLS_AT_ONCE = 50_000  # Sessions times steps times series: bounds the memory that features take.


@dataclass(frozen=True, eq=False)
class Training:
    """The rows of Kn knots, S sessions and n series, with F features and H horizons."""

    inputs: list[Input]  # One for each feature.
    rows: Floats  # (Kn, S, n, F + H) features, then targets less the prior's forecast; 0 if unused
    used: Flags  # (Kn, S, n)
    whole: Flags  # (Kn, S, n, H) whether the outcome was observed, or nearly all of it
    is_zero: Flags  # (Kn, S, n, H)
    log_outcome: Floats  # (Kn, S, n, H) the outcome that the target stands for
    zero_inputs: Floats  # (Kn, S, n, H, 5)
    state: Floats  # (Kn, S, 1, W) the features for the errors' size
    prior: Floats  # (F, H)
    width_columns: Ints

    @classmethod
    def of(cls, history: GroupHistory, lagged: LaggedStatistics, knots: Ints) -> Self:
        grid, spec, c = history.grid, history.spec, history.spec.constants.adaptive
        stride = max(1, _CELLS_AT_ONCE // grid.returns[0].size)
        arrays: list[np.ndarray] = []
        for start in range(0, len(grid), stride):
            days = grid.sessions(slice(start, start + stride))
            origins, before = Origins.at(days, knots, spec.horizons), lagged.predictors(days.dates)
            found = features(before, days, origins, spec.bar_minutes, c.features)
            parts = _rows(found, before, days, origins, c.regression)
            arrays = arrays or [
                np.empty((len(knots), len(grid), *part.shape[1:]), part.dtype) for part in parts
            ]
            for array, part in zip(arrays, parts, strict=True):
                by_session = part.reshape(len(days), len(knots), *part.shape[1:])
                array[:, start : start + stride] = by_session.swapaxes(0, 1)
        rows, used, whole, is_zero, log_outcome, of_zero, state = arrays
        used &= history.levels.completeness >= c.regression.whole_coverage
        whole &= used[..., None]
        rows[~used] = 0
        outcomes = whole, is_zero, log_outcome, of_zero
        return cls(
            found.inputs, rows, used, *outcomes, state, _prior_slopes(found), _width_columns(found)
        )


def zero_inputs(found: Features) -> Floats:
    """Give the regressors (B, H, n, 5) for the chance of an outcome of zero."""
    state = found.values[..., [found.names.index(name) for name in zeros.STATE]]
    return zeros.inputs(found.log_zero, state[:, None])


def _rows(
    found: Features, before: DailyPredictors, days: Grid, origins: Origins, c: RegressionConstants
) -> list[np.ndarray]:
    """Give the first seven arrays of `Training` for some sessions, with the origins on axis 0.

    Where some of a horizon's steps were not observed, its target is that of the others.
    """
    variance = before.variance(days.slots) * before.event_multiplier**2
    due = origins.ahead(running_sum(variance))
    coverage = origins.ahead(running_sum(variance * days.observed)) / due
    outcome = origins.ahead(running_sum(days.returns**2 * days.observed))
    is_zero, enough = outcome <= 0, coverage >= LEAST_COVERAGE
    scaled = outcome / np.maximum(coverage, LEAST_COVERAGE) / np.exp(found.log_base)
    # The regression is of positive outcomes, and a zero counts as one that held no surprise.
    target = np.log(np.where(is_zero, 1, scaled + c.least_outcome / origins.lengths))
    target = np.where(enough, target, target[:, :1])

    on_time = origins.seen == origins.step[:, None]
    used = enough[:, 0] & on_time & (before.sessions[origins.session] >= BURN_IN)
    beyond_prior = target.swapaxes(1, 2) - found.values @ _prior_slopes(found)
    whole = used[:, None] & (coverage >= c.whole_coverage)
    by_horizon = whole, is_zero, target + found.log_base, zero_inputs(found)
    state = found.of_book @ found.values[..., _width_columns(found)]
    rows = np.concatenate([found.values, beyond_prior], axis=-1)
    return [rows, used, *(values.swapaxes(1, 2) for values in by_horizon), state]


def _width_columns(found: Features) -> Ints:
    return np.flatnonzero([it.widens for it in found.inputs])


def _prior_slopes(found: Features) -> Floats:
    horizons = range(found.expected.shape[1])
    return np.array(
        [
            [it.prior * (name in (it.name, f"{it.name}_{h}")) for h in horizons]
            for name, it in zip(found.names, found.inputs, strict=True)
        ]
    )
