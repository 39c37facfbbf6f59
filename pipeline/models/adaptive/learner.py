"""Fit the adaptive model: a regression for the level, the law of its errors, and their copula."""

import threading
from dataclasses import dataclass, replace

import numpy as np

from rvcast.pipeline.common.arrays import Flags, Floats, Ints
from rvcast.pipeline.market.grid import Dates
from rvcast.pipeline.models.adaptive import zeros
from rvcast.pipeline.models.adaptive.dependence import fit_loadings
from rvcast.pipeline.models.adaptive.dispersion import Dispersion
from rvcast.pipeline.models.adaptive.forecaster import (
    AdaptiveForecaster,
    AdaptiveParameters,
    scale_factor_of,
)
from rvcast.pipeline.models.adaptive.knots import kernel_weights, knots_for
from rvcast.pipeline.models.adaptive.predictors import LaggedStatistics
from rvcast.pipeline.models.adaptive.regression import Regression, regress
from rvcast.pipeline.models.adaptive.training import Training
from rvcast.pipeline.models.inputs.group_history import GroupHistory
from rvcast.pipeline.models.inputs.history import MEMORY, once_liquid, window

_HALF_LIVES_KEPT = 5  # Older errors weigh too little to be worth fitting.


@dataclass(frozen=True, eq=False)
class Hindcast:
    """The model's mean forecasts of its own window, each by a fit that left that period out."""

    sessions: slice  # The rows of the history.
    knots: Ints  # (Kn,) the steps that had ended
    mean: Floats  # (Kn, S, H, n); NaN where the series lagged, was too young or was not observed


class AdaptiveLearner:
    """Fits on any first part of a history. Each session's rows are worked out only once."""

    def __init__(self, history: GroupHistory) -> None:
        self.history, self.lagged = history, LaggedStatistics(history)
        self._steps, self._constants = len(history.grid.slots), history.spec.constants.adaptive
        self._knots = knots_for(self._steps, self._constants.knots)
        reach = np.array([self._steps, *history.spec.horizons])
        self._lengths = np.minimum(reach, self._steps - self._knots[:, None])
        self._lock = threading.Lock()
        self._training: Training | None = None

    @property
    def training(self) -> Training:
        with self._lock:
            self._training = self._training or Training.of(self.history, self.lagged, self._knots)
            return self._training

    def fit(self, known: int) -> AdaptiveParameters:
        """Fit on the first `known` sessions of the history."""
        return self.fit_with_hindcast(known)[0]

    def fit_with_hindcast(self, known: int) -> tuple[AdaptiveParameters, Hindcast]:
        """Fit on the first `known` sessions, and also give the fit's forecasts of them."""
        training, past, c = (
            self.training,
            once_liquid(self.history.grid, window(known)),
            self._constants,
        )
        past = slice(past.start + int(training.used[:, past].any((0, 2)).argmax()), known)
        whole, is_zero = training.whole[:, past], training.is_zero[:, past]
        level, errors = self._level(past)

        year = slice(-MEMORY, None)
        zero_inputs = training.zero_inputs[:, past]
        of_zero = zeros.fit(zero_inputs[:, year], is_zero[:, year], whole[:, year], c.zeros)
        positive = whole & ~is_zero
        offset = self._mean_error(errors, positive) - self._mean_error(errors, whole)
        centred = (errors - offset[:, None]) * positive
        width, scale_factor = self._width(past, centred, positive)
        dispersion, loadings = self._errors_law(centred / scale_factor, positive, offset)

        factor = (np.exp(dispersion.offset) * dispersion.mean_factor()).swapaxes(1, 2)[:, None]
        mean = np.exp(training.log_outcome[:, past] - errors) * factor
        mean *= 1 - zeros.chance(zero_inputs, of_zero, c.zeros)
        mean = np.where(training.used[:, past, :, None], mean, np.nan).swapaxes(2, 3)
        parameters = AdaptiveParameters(
            self.history.spec.bar_minutes,
            self._knots,
            level,
            width,
            training.width_columns,
            of_zero,
            dispersion,
            loadings,
        )
        return parameters, Hindcast(past, self._knots, mean)

    def forecaster(self, parameters: AdaptiveParameters, dates: Dates) -> AdaptiveForecaster:
        """Join parameters with what the history says before each of these dates."""
        return AdaptiveForecaster(parameters, self.lagged.predictors(dates), self._constants)

    def _level(self, past: slice) -> tuple[Regression, Floats]:
        """Regress the log outcomes on the features, and give the out-of-fold errors too."""
        training, c = self.training, self._constants.regression
        used, horizons = training.used[:, past], training.prior.shape[1]
        penalty = c.penalty * (1 + c.short_history / used.shape[1]) * used.shape[2] ** c.redundancy
        borrowing = c.borrowed_share * self._kernel(c.kernel)
        np.fill_diagonal(borrowing, 1)
        level, errors = regress(training.rows[:, past], horizons, used, borrowing, penalty, c)
        return replace(level, slopes=level.slopes + training.prior), errors

    def _width(self, past: slice, errors: Floats, counted: Flags) -> tuple[Regression, Floats]:
        """Regress the book's mean |error| on the state. Also give each session's scale factor."""
        count, c = counted.sum(2, keepdims=True), self._constants.regression
        size = np.abs(errors).sum(2, keepdims=True) / np.maximum(count, 1)
        usual = size.sum(1, keepdims=True) / np.maximum((count > 0).sum(1, keepdims=True), 1)
        excess = np.where(count > 0, size / np.maximum(usual, 1e-9) - 1, 0)
        used = count.any(-1)
        rows = np.concatenate([self.training.state[:, past], excess], axis=-1) * used[..., None]
        kernel = self._kernel(c.width_kernel)
        width, left = regress(rows, errors.shape[-1], used, kernel, c.width_penalty, c)
        return width, scale_factor_of(excess - left, c)

    def _errors_law(
        self, errors: Floats, counted: Flags, offset: Floats
    ) -> tuple[Dispersion, Floats]:
        """Fit the margins and the copula of the recent errors (Kn, S, n, H)."""
        c = self._constants.errors
        reach = round(_HALF_LIVES_KEPT * c.half_life)
        errors = np.moveaxis(errors[:, -reach:], -1, 1)
        counted = np.moveaxis(counted[:, -reach:], -1, 1)
        age = np.arange(errors.shape[2])[::-1, None]
        weight = counted * 0.5 ** (age / c.half_life)
        dispersion = Dispersion.of(
            errors, weight, offset.swapaxes(1, 2), self._lengths, self._kernel(c.shape_kernel), c
        )
        scores = dispersion.normal_scores(errors)
        return dispersion, fit_loadings(scores, weight, self._lengths, self._constants.copula)

    def _kernel(self, width: float) -> Floats:
        return kernel_weights(self._knots, self._steps, width, self._constants.knots)

    def _mean_error(self, errors: Floats, counted: Flags) -> Floats:
        sessions = counted.sum(1) + self._constants.errors.offset_sessions
        return np.asarray((errors * counted).sum(1) / sessions)
