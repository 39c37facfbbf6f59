"""Fit the model past the close: for each horizon, a ridge regression and the law of its errors.

The regression is of log(outcome / base), pooled over series and times of day. Outcomes of h
sessions overlap, so they count as 1 / (h + 1) each: in the penalty, and in how far their errors
are believed. A fit learns only from those that had ended before its first session.
"""

import threading
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from rvcast.pipeline.common.arrays import Floats, Ints
from rvcast.pipeline.market.grid import Dates
from rvcast.pipeline.models.adaptive.dependence import fit_loadings, length_class
from rvcast.pipeline.models.adaptive.dispersion import Dispersion
from rvcast.pipeline.models.adaptive.knots import kernel_weights
from rvcast.pipeline.models.adaptive.learner import AdaptiveLearner, Hindcast
from rvcast.pipeline.models.ahead.calendar import PastTheClose
from rvcast.pipeline.models.ahead.features import SHARES, Design, Situation, by_length
from rvcast.pipeline.models.ahead.forecaster import AheadForecaster, AheadParameters
from rvcast.pipeline.models.ahead.predictors import AheadStatistics
from rvcast.pipeline.models.ahead.returns import variance_ratios
from rvcast.pipeline.models.constants.ahead import AHEAD
from rvcast.pipeline.models.inputs.origins import Origins

_FOLDS = 3
_CELLS_AT_ONCE = 200_000  # Sessions times steps times series: bounds the memory that is taken.
_TINY = 1e-12


@dataclass(frozen=True, eq=False)
class _Past:
    """Each past session at Kn knots, as S·Kn origins, and what followed over H horizons."""

    situation: Situation
    variance: Floats  # (S·Kn, H, n) NaN where it is not known
    log_return: Floats  # (S·Kn, H, n)
    complete: Ints  # (S, H) how many sessions must be known for the outcome to be


class AheadLearner:
    """Fits one group of series on any first part of a history, after `adaptive` has been."""

    def __init__(self, adaptive: AdaptiveLearner, beyond: PastTheClose, columns: slice) -> None:
        self._adaptive, self._beyond, history = adaptive, beyond, adaptive.history
        self._grid, self._horizons = history.grid, history.spec.past_close
        self._constants, self._is_spread = history.spec.constants.adaptive, columns.start > 0
        self._series = beyond.prices.numbers(history.spec.series[columns])
        self._statistics = AheadStatistics(history, beyond, adaptive.lagged.events, self._series)
        self._overlap = np.array([1.0 + horizon.sessions for horizon in self._horizons])
        self._lock = threading.Lock()
        self._past: _Past | None = None

    def fit(self, hindcast: Hindcast) -> AheadParameters:
        """Learn from what followed adaptive's out-of-fold forecasts of past sessions."""
        kept = np.unique(np.linspace(0, len(hindcast.knots) - 1, AHEAD.knots).round().astype(int))
        knots, sessions = hindcast.knots[kept], hindcast.sessions
        with self._lock:
            past = self._past = self._past or self._gather(knots)
        rows = slice(sessions.start * len(knots), sessions.stop * len(knots))
        situation, variance = past.situation.take(rows), past.variance[rows]
        rest = hindcast.mean[kept, :, 0].swapaxes(0, 1).reshape(situation.due.shape)
        design = situation.design(np.where(rest > 0, rest, situation.due), self._horizons)
        complete = (past.complete[sessions] <= sessions.stop).repeat(len(knots), 0)
        used = (variance > 0) & (rest > 0)[:, None] & complete[..., None]
        target = np.log(np.where(used, variance / design.base, 1))
        slopes, constants, errors = self._regress(design, target, used / len(knots))

        def by_knot(values: Floats) -> Floats:
            return values.reshape(-1, len(knots), *values.shape[1:]).transpose(1, 2, 0, 3)

        counted = by_knot(used * 1.0)
        dispersion, loadings = self._errors_law(by_knot(errors), counted, knots)
        windows = counted.sum(2).max(0) / self._overlap[:, None]
        of_errors = np.exp(dispersion.offset) * dispersion.mean_factor()
        mean = design.base * np.exp(target - errors) * np.tile(of_errors, (counted.shape[2], 1, 1))
        standard = np.where(used, past.log_return[rows] / np.sqrt(mean), np.nan)
        ratios = variance_ratios(standard, self._grid.sessions(sessions))
        names = list(map(str, self._horizons))
        return AheadParameters(
            names, self._is_spread, knots, slopes, constants, dispersion, loadings, windows, ratios
        )

    def forecaster(self, parameters: AheadParameters, dates: Dates) -> AheadForecaster:
        """Join parameters with what the history and the calendar say before each of these dates."""
        return AheadForecaster(parameters, self._statistics.predictors(dates, self._horizons))

    def _gather(self, knots: Ints) -> _Past:
        grid, days, prices = self._grid, self._beyond.days, self._beyond.prices
        stride, parts = max(1, _CELLS_AT_ONCE // grid.returns[0].size), []
        for first in range(0, len(grid), stride):
            some = grid.sessions(slice(first, first + stride))
            origins = Origins.at(some, knots, ())
            before = self._statistics.predictors(some.dates, self._horizons)
            # A session of other hours is matched to these from its nearer end.
            spare = days.steps[days.dates.searchsorted(some.dates)] - len(grid.slots)
            seen = origins.seen + spare[origins.session, None] * (
                2 * origins.seen > len(grid.slots)
            )
            start = prices.after(self._series, some.dates[origins.session, None], seen)
            end = prices.ends_of(self._series, before.ends[origins.session], self._horizons)
            waiting = prices.start_of(start, crosses_close=True) != start
            daily = self._adaptive.lagged.predictors(some.dates)
            found = prices.outcomes(start[:, None], end, crosses_close=True)
            parts.append((Situation.at(before, daily, some, origins, waiting), found))
        finals = days.dates[days.finals(grid.dates, self._horizons)]
        return _Past(
            Situation.joined([situation for situation, _ in parts]),
            np.concatenate([found.variance for _, found in parts]),
            np.concatenate([found.log_return for _, found in parts]),
            grid.dates.searchsorted(finals) + 1,
        )

    def _regress(self, design: Design, target: Floats, weight: Floats) -> tuple[Floats, ...]:
        """Give the slopes (H, G), the constants (H, n), and out-of-fold errors (B, H, n)."""
        origins, _, series, count = design.regressors.shape
        rows = np.concatenate([design.regressors, target[..., None]], -1).swapaxes(0, 1)
        # Series move together, so n of them are worth far fewer than n apart.
        alike = series**self._constants.regression.redundancy
        weight, later = weight.swapaxes(0, 1) / alike, design.later.swapaxes(0, 1)
        penalty = np.where(np.arange(count) < SHARES, AHEAD.share_windows, AHEAD.slope_windows)
        folds = [slice(*ends) for ends in pairwise(np.linspace(0, origins, _FOLDS + 1).astype(int))]

        def sums(fold: slice) -> tuple[Floats, Floats, Floats]:
            own, weighted = rows[:, fold], rows[:, fold] * weight[:, fold, :, None]
            flat = [part.reshape(len(own), -1, count + 1) for part in (weighted, own)]
            with_later = np.einsum("hbjg,hbj->hjg", weighted, later[:, fold])
            squares = (weight[:, fold] * later[:, fold] ** 2).sum(1)
            return flat[0].swapaxes(1, 2) @ flat[1], with_later, squares

        def solve(products: Floats, with_later: Floats, squares: Floats) -> tuple[Floats, Floats]:
            """Eliminate the series' constants, each of which bears on its own rows alone."""
            overlap = self._overlap[:, None]
            shrunk = with_later / (squares + overlap * AHEAD.own_windows / alike)[..., None]
            left = (products - with_later.swapaxes(1, 2) @ shrunk)[:, :-1]
            ridge = overlap[..., None] * np.diag(penalty)
            slopes = np.linalg.solve(left[..., :-1] + ridge, left[..., -1:])
            return slopes[..., 0], shrunk[..., -1] - (shrunk[..., :-1] @ slopes)[..., 0]

        parts, errors = list(map(sums, folds)), target.copy()
        whole = [np.sum(each, axis=0) for each in zip(*parts, strict=True)]
        for fold, part in zip(folds, parts, strict=True):
            slopes, constants = solve(*(a - b for a, b in zip(whole, part, strict=True)))
            errors[fold] -= np.einsum("bhjg,hg->bhj", design.regressors[fold], slopes)
            errors[fold] -= design.later[fold] * constants
        return *solve(*whole), errors

    def _errors_law(
        self, errors: Floats, counted: Floats, knots: Ints
    ) -> tuple[Dispersion, Floats]:
        """Fit the margins and the copula of errors (Kn, H, S, n), and allow for their overlap."""
        c, overlap = self._constants, self._overlap[:, None]
        weight = counted * 0.5 ** (np.arange(errors.shape[2])[::-1, None] / AHEAD.errors_half_life)
        centre = (errors * weight).sum((2, 3)) / (weight.sum((2, 3)) + c.errors.offset_sessions)
        offset = (centre - centre.mean(0))[..., None].repeat(errors.shape[-1], -1)
        errors = (errors - offset[:, :, None]) * counted
        lengths = np.full(errors.shape[:2], max(len(self._grid.slots), 100))
        kernel = kernel_weights(knots, len(self._grid.slots), c.errors.shape_kernel, c.knots)
        found = Dispersion.of(errors, weight, offset, lengths, kernel, c.errors)
        scores, kind = found.normal_scores(errors), length_class(lengths[0, 0], c.copula)
        loadings = [
            fit_loadings(scores[:, [h]], weight[:, [h]] / each, lengths[:, [h]], c.copula)[kind]
            for h, each in enumerate(self._overlap)
        ]

        windows = (weight.sum(2) ** 2 / ((weight**2).sum(2) + _TINY)).max(0) / overlap
        prior = AHEAD.deviation_windows * by_length(AHEAD.deviations, self._horizons)[:, None] ** 2
        variance = (windows * found.scale**2 + prior) / (windows + AHEAD.deviation_windows)
        variance *= 1 + AHEAD.widening / (windows + 2)
        trust = (windows.mean(1) / (windows.mean(1) + AHEAD.shape_windows))[:, None, None]
        mixture = trust * found.mixture + (1 - trust) * np.array(c.errors.many_steps)
        return replace(found, scale=np.sqrt(variance), mixture=mixture), np.array(loadings)
