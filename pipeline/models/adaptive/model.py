"""The adaptive model: features -> a regression for the scales c -> a law for R·D."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pipeline.arrays import Floats, Ints
from pipeline.liouville.vector import Liouville
from pipeline.market.grid import Dates, Grid
from pipeline.models.adaptive.dispersion import Dispersion
from pipeline.models.adaptive.features import features
from pipeline.models.adaptive.knots import interpolation, knots_for, neighbourliness
from pipeline.models.adaptive.outlook import Outlook, Past
from pipeline.models.adaptive.regression import Regression, prior_slopes, regress
from pipeline.models.adaptive.tune import P
from pipeline.models.cases import Cases
from pipeline.models.history import window
from pipeline.models.spec import Spec

_BURN_IN = 5  # Sessions before there is a week to compare with.
_SESSIONS_AT_ONCE = 50_000  # Times steps and series: bounds the memory that features take.


@dataclass(frozen=True, eq=False)
class AdaptiveParameters:
    bar_minutes: int
    knots: Ints
    level: Regression
    width: Regression
    dispersion: Dispersion


@dataclass(frozen=True, eq=False)
class AdaptiveForecaster:
    parameters: AdaptiveParameters
    outlook: Outlook

    def law(self, today: Grid, cases: Cases) -> Liouville:
        """A batch of B·H laws: each checkpoint's horizons in turn."""
        fitted = self.parameters
        found = features(self.outlook, today, cases, fitted.bar_minutes)
        # A session of irregular length is matched to a regular one from its nearer end.
        seen, steps = cases.seen.max(1), len(today.slots)
        place = np.where(2 * seen > steps, seen + self.outlook.size.shape[1] - steps, seen)
        knots = interpolation(fitted.knots, place)
        log_scale = np.log(found.expected) + fitted.level.predict(found.values, knots)
        stretch = _stretch(fitted.width.predict(found.values.mean(1, keepdims=True), knots)[..., 0])
        law = fitted.dispersion.law(log_scale, knots, stretch)
        # A horizon that reaches the close is `rest`.
        rows = np.arange(cases.end.size).reshape(cases.end.shape)
        return law.take(np.where(cases.end == steps, rows[:, :1], rows).ravel())


class AdaptiveLearner:
    def __init__(self, history: Grid, spec: Spec) -> None:
        self._history, self._spec = history, spec
        self._past = Past(history, spec)
        self._knots = knots_for(len(history.slots))

    def fit(self, known: int) -> AdaptiveParameters:
        """Fit on the first `known` sessions of the history."""
        past = slice(max(window(known).start, _BURN_IN), known)
        names, x, y = self._training
        x, y, sound = x[:, past], y[:, past], self._history.sound[past]
        age = np.arange(len(sound))[::-1, None]
        recency = 0.5 ** (age / P("HL", 500))
        # Instruments move together, so n of them are worth far less than n times one.
        weight = sound * recency / sound.shape[1] ** P("NP", 0.7)
        near = self._near(P("BW", 0.7))
        borrowing = near * P("RHO", 0.5) + (1 - P("RHO", 0.5)) * np.eye(len(near))
        level, errors = regress(x, y, weight, borrowing, prior_slopes(names, y.shape[-1]))

        share = weight / weight.sum(1, keepdims=True).clip(1e-300)
        size = np.einsum("ksjh,sj->ksh", np.abs(errors), share)
        daily = weight.sum(1, keepdims=True) / weight.sum(1).max()
        size = size / (np.einsum("ksh,s->kh", size, daily[:, 0]) / daily.sum())[:, None] - 1
        xm = x.mean(2, keepdims=True)
        width, left = regress(
            xm,
            size[:, :, None],
            daily * P("WW", 0.03),
            self._near(P("BW2", 1.5)),
            np.zeros((len(names), y.shape[-1])),
        )
        errors = errors / _stretch(size[:, :, None] - left)

        weight = sound * 0.5 ** (age / P("HL2", 250))
        sessions = weight.mean(1).sum() ** 2 / (weight.mean(1) ** 2).sum()
        dispersion = Dispersion.of(
            np.moveaxis(errors, -1, 1), weight, self._near(P("BW3", 0.5)), sessions
        )
        return AdaptiveParameters(self._spec.bar_minutes, self._knots, level, width, dispersion)

    def forecaster(self, parameters: AdaptiveParameters, dates: Dates) -> AdaptiveForecaster:
        return AdaptiveForecaster(parameters, self._past.outlook(dates))

    def _near(self, width: float) -> Floats:
        return neighbourliness(self._knots, len(self._history.slots), width)

    @cached_property
    def _training(self) -> tuple[list[str], Floats, Floats]:
        """Names, features (Kn, S, n, F) and targets (Kn, S, n, H) at each knot of each session."""
        history, spec = self._history, self._spec
        stride = max(1, _SESSIONS_AT_ONCE // history.returns[0].size)
        xs, ys = [], []
        for start in range(0, len(history), stride):
            days = history.sessions(slice(start, start + stride))
            cases = Cases.at(days, self._knots, spec.horizons)
            found = features(self._past.outlook(days.dates), days, cases, spec.bar_minutes)
            length = cases.end[..., None] - cases.seen[:, None]
            # The floor keeps a horizon without a price change finite in logs.
            target = np.log(cases.ahead(days.accrued()) / found.expected + 0.003 / length)
            for rows, values in ((xs, found.values), (ys, np.swapaxes(target, 1, 2))):
                rows.append(np.swapaxes(values.reshape(len(days), -1, *values.shape[1:]), 0, 1))
        return found.names, np.concatenate(xs, axis=1), np.concatenate(ys, axis=1)


def _stretch(predicted: Floats) -> Floats:
    return np.exp(np.clip(predicted, -0.5, 0.7) * P("ST", 1))
