"""Both models for a whole book. The live checkpoint and the backtest call these same functions."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from rvcast.pipeline.common.arrays import Flags, Ints
from rvcast.pipeline.market.events import Event
from rvcast.pipeline.market.grid import Dates, Grid
from rvcast.pipeline.models.adaptive.features import BURN_IN
from rvcast.pipeline.models.adaptive.forecaster import AdaptiveForecaster, AdaptiveParameters
from rvcast.pipeline.models.adaptive.learner import AdaptiveLearner
from rvcast.pipeline.models.group_history import History
from rvcast.pipeline.models.origins import Origins
from rvcast.pipeline.models.paper import PaperForecaster, PaperLearner, PaperParameters
from rvcast.pipeline.models.prediction import Prediction
from rvcast.pipeline.models.predictive import PredictiveLearner
from rvcast.pipeline.models.risk.model import (
    RiskForecast,
    RiskForecaster,
    RiskLearner,
    RiskParameters,
)
from rvcast.pipeline.models.spec import Spec

FIT_ERRORS = (ArithmeticError, ValueError, MemoryError)


@dataclass(frozen=True, eq=False)
class Parameters:
    """Both models' parameters for each of `Spec.groups`, and those of the instruments' risk."""

    paper: list[PaperParameters]
    adaptive: list[AdaptiveParameters]
    risk: RiskParameters


@dataclass(frozen=True, eq=False)
class Forecast:
    """One model's prediction for one group of series, at B origins."""

    model: str
    columns: slice
    origins: Origins
    prediction: Prediction
    young: Flags  # (B, n) whether a series has so few sessions that its forecast is mostly borrowed


@dataclass(frozen=True, eq=False)
class Fit:
    """All that is needed to forecast some sessions, each from what was known before its open."""

    paper: list[PaperForecaster]
    adaptive: list[AdaptiveForecaster]
    risk: RiskForecaster

    @property
    def parameters(self) -> Parameters:
        return Parameters(
            [it.parameters for it in self.paper],
            [it.parameters for it in self.adaptive],
            self.risk.parameters,
        )


class Learner:
    """Fits a book on any first part of its history. What each session contributes is found once."""

    def __init__(self, history: Grid, spec: Spec, events: tuple[Event, ...] = ()) -> None:
        self.history, self.spec = history, spec
        groups = [History.of(history.series(columns), spec, events) for columns in spec.groups]
        kind = PaperLearner if spec.single_steps else PredictiveLearner
        self.paper = [kind(group) for group in groups]
        self.adaptive = [AdaptiveLearner(group) for group in groups]
        self.risk = RiskLearner(history.series(spec.groups[0]), spec.horizons)

    def parameters(self, known: int) -> Parameters:
        """Fit on the first `known` sessions. Failed arithmetic raises one of FIT_ERRORS."""
        instruments, *spreads = self.adaptive
        with np.errstate(divide="raise", invalid="raise", over="raise"):
            joint, hindcast = instruments.fit_with_hindcast(known)
            return Parameters(
                [it.fit(known) for it in self.paper],
                [joint, *(it.fit(known) for it in spreads)],
                self.risk.fit(hindcast),
            )

    def fit_for(self, parameters: Parameters, dates: Dates) -> Fit:
        """Join parameters with what the history says before each of these dates."""
        paper = zip(self.paper, parameters.paper, strict=True)
        adaptive = zip(self.adaptive, parameters.adaptive, strict=True)
        return Fit(
            [it.forecaster(own, dates) for it, own in paper],
            [it.forecaster(own, dates) for it, own in adaptive],
            self.risk.forecaster(parameters.risk, dates),
        )


def forecast(fit: Fit, spec: Spec, today: Grid, steps: Ints) -> Iterator[Forecast]:
    """Condition on each session of `today` as it stood after each of these numbers of steps."""
    for columns, paper, adaptive in zip(spec.groups, fit.paper, fit.adaptive, strict=True):
        group = today.series(columns)
        origins = Origins.at(group, steps, spec.horizons)
        young = adaptive.predictors.sessions[origins.session] < BURN_IN
        first, second = adaptive.predict(group, origins), paper.predict(group, origins)
        if not spec.single_steps:
            # The past has one estimate. Only the paper's own methods keep theirs, as released.
            second = replace(second, unobserved=first.unobserved)
        yield Forecast("adaptive", columns, origins, first, young)
        yield Forecast("liouville", columns, origins, second, young)


def forecast_risk(fit: Fit, today: Grid, first: Forecast) -> RiskForecast:
    """Join the variances of the first of `forecast`, adaptive's of the instruments, into risk."""
    mean = first.prediction.law.mean().reshape(*first.origins.end.shape, -1)
    return fit.risk.forecast(today.series(first.columns), first.origins, mean, first.young)
