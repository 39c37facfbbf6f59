"""Both models for a whole book. The live checkpoint and the backtest call these same functions."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from rvcast.pipeline.common.arrays import Flags, Ints
from rvcast.pipeline.market.grid import Dates, Grid
from rvcast.pipeline.market.hours.events import Event
from rvcast.pipeline.models.adaptive.features import BURN_IN
from rvcast.pipeline.models.adaptive.forecaster import AdaptiveForecaster, AdaptiveParameters
from rvcast.pipeline.models.adaptive.learner import AdaptiveLearner
from rvcast.pipeline.models.ahead.calendar import PastTheClose
from rvcast.pipeline.models.ahead.forecaster import AheadForecast, AheadForecaster, AheadParameters
from rvcast.pipeline.models.ahead.learner import AheadLearner
from rvcast.pipeline.models.ahead.returns import LaterReturns, ReturnHistory
from rvcast.pipeline.models.inputs.group_history import GroupHistory
from rvcast.pipeline.models.inputs.origins import Origins
from rvcast.pipeline.models.inputs.spec import Spec
from rvcast.pipeline.models.liouville.paper import PaperForecaster, PaperLearner, PaperParameters
from rvcast.pipeline.models.liouville.predictive import PredictiveLearner
from rvcast.pipeline.models.outputs.prediction import Prediction
from rvcast.pipeline.models.risk.model import (
    RiskForecast,
    RiskForecaster,
    RiskLearner,
    RiskParameters,
)

FIT_ERRORS = (ArithmeticError, ValueError, MemoryError)


@dataclass(frozen=True, eq=False)
class Parameters:
    """Both models' parameters for each of `Spec.groups`, and those of the instruments' risk."""

    paper: list[PaperParameters]
    adaptive: list[AdaptiveParameters]
    risk: RiskParameters
    ahead: list[AheadParameters]  # Empty if no horizon crosses a close.


@dataclass(frozen=True, eq=False)
class GroupForecast:
    """One model's prediction for one group of series, at B origins."""

    model: str
    columns: slice
    origins: Origins
    prediction: Prediction
    young: Flags  # (B, n) whether a series has so few sessions that its forecast is mostly borrowed
    ahead: AheadForecast | None = None  # Its forecast past the close, which only `adaptive` has.


@dataclass(frozen=True, eq=False)
class BookFit:
    """All that is needed to forecast some sessions, each from what was known before its open."""

    paper: list[PaperForecaster]
    adaptive: list[AdaptiveForecaster]
    risk: RiskForecaster
    ahead: list[AheadForecaster] = field(default_factory=list)
    later_returns: LaterReturns | None = None

    @property
    def parameters(self) -> Parameters:
        return Parameters(
            [it.parameters for it in self.paper],
            [it.parameters for it in self.adaptive],
            self.risk.parameters,
            [it.parameters for it in self.ahead],
        )


class Learner:
    """Fits a book on any first part of its history. What each session contributes is found once."""

    def __init__(
        self,
        history: Grid,
        spec: Spec,
        events: tuple[Event, ...] = (),
        beyond: PastTheClose | None = None,
    ) -> None:
        self.history, self.spec = history, spec
        groups = [GroupHistory.of(history.series(columns), spec, events) for columns in spec.groups]
        kind = PaperLearner if spec.single_steps else PredictiveLearner
        self.paper = [kind(group) for group in groups]
        self.adaptive = [AdaptiveLearner(group) for group in groups]
        self.risk = RiskLearner(history.series(spec.groups[0]), spec.horizons)
        pairs = zip(self.adaptive, spec.groups, strict=True)
        self.ahead = [AheadLearner(it, beyond, columns) for it, columns in pairs if beyond]
        self._returns = ReturnHistory(history.series(spec.groups[0])) if beyond else None

    def parameters(self, known: int) -> Parameters:
        """Fit on the first `known` sessions. Failed arithmetic raises one of FIT_ERRORS."""
        with np.errstate(divide="raise", invalid="raise", over="raise"):
            adaptive, hindcasts = zip(
                *(it.fit_with_hindcast(known) for it in self.adaptive), strict=True
            )
            return Parameters(
                [it.fit(known) for it in self.paper],
                list(adaptive),
                self.risk.fit(hindcasts[0]),
                [it.fit(hindcast) for it, hindcast in zip(self.ahead, hindcasts, strict=False)],
            )

    def fit_for(self, parameters: Parameters, dates: Dates) -> BookFit:
        """Join parameters with what the history says before each of these dates."""
        paper = zip(self.paper, parameters.paper, strict=True)
        adaptive = zip(self.adaptive, parameters.adaptive, strict=True)
        ahead = zip(self.ahead, parameters.ahead, strict=True)
        risk, known = (
            self.risk.forecaster(parameters.risk, dates),
            self.history.dates.searchsorted(dates),
        )
        return BookFit(
            [it.forecaster(own, dates) for it, own in paper],
            [it.forecaster(own, dates) for it, own in adaptive],
            risk,
            [it.forecaster(own, dates) for it, own in ahead],
            self._returns.before(known, risk.predictors.baseline) if self._returns else None,
        )


def forecast(fit: BookFit, spec: Spec, today: Grid, steps: Ints) -> Iterator[GroupForecast]:
    """Condition on each session of `today` as it stood after each of these numbers of steps."""
    for number, columns in enumerate(spec.groups):
        group, paper, adaptive = today.series(columns), fit.paper[number], fit.adaptive[number]
        origins = Origins.at(group, steps, spec.horizons)
        young = adaptive.predictors.sessions[origins.session] < BURN_IN
        first, second = adaptive.predict(group, origins), paper.predict(group, origins)
        if not spec.single_steps:
            # The past has one estimate. Only the paper's own methods keep theirs, as released.
            second = replace(second, unobserved=first.unobserved)
        ahead = None
        if fit.ahead:
            ahead = fit.ahead[number].predict(adaptive.predictors, group, origins, first)
        yield GroupForecast("adaptive", columns, origins, first, young, ahead)
        yield GroupForecast("liouville", columns, origins, second, young)


def forecast_risk(fit: BookFit, today: Grid, first: GroupForecast) -> RiskForecast:
    """Join the variances of the first of `forecast`, adaptive's of the instruments, into risk."""
    mean = first.prediction.law.mean().reshape(*first.origins.end.shape, -1)
    within = fit.risk.forecast(today.series(first.columns), first.origins, mean, first.young)
    if first.ahead is None or fit.later_returns is None:
        return within
    return fit.later_returns.extend(within, first.ahead, fit.ahead[0].parameters)
