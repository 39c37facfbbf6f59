"""Apply a fitted adaptive model at a checkpoint."""

from dataclasses import dataclass, field

import numpy as np

from rvcast.pipeline.common.arrays import Floats, Ints
from rvcast.pipeline.market.grid import Grid, running_sum
from rvcast.pipeline.models.adaptive import zeros
from rvcast.pipeline.models.adaptive.copula import FactorCopula
from rvcast.pipeline.models.adaptive.dependence import length_class
from rvcast.pipeline.models.adaptive.dispersion import Dispersion
from rvcast.pipeline.models.adaptive.features import Features, features
from rvcast.pipeline.models.adaptive.knots import interpolation
from rvcast.pipeline.models.adaptive.law import CopulaLaw
from rvcast.pipeline.models.adaptive.ordering import in_order
from rvcast.pipeline.models.adaptive.predictors import DailyPredictors
from rvcast.pipeline.models.adaptive.regression import Regression
from rvcast.pipeline.models.adaptive.training import zero_inputs
from rvcast.pipeline.models.constants.adaptive import (
    AdaptiveConstants,
    FeatureConstants,
    RegressionConstants,
)
from rvcast.pipeline.models.inputs.origins import Origins
from rvcast.pipeline.models.outputs.prediction import LEVELS, Prediction


@dataclass(frozen=True, eq=False)
class AdaptiveParameters:
    """What a fit of the adaptive model learns from its window of sessions."""

    bar_minutes: int
    knots: Ints
    level: Regression  # The regression of log(variance to come / its base).
    width: Regression  # The regression of the errors' size, relative to their usual size.
    width_columns: Ints  # The features that `width` takes.
    zero_coefficients: Floats  # Those of the logistic regression of an outcome of zero.
    dispersion: Dispersion
    loadings: Floats  # (classes of horizon, n, factors) the copula's correlations


@dataclass(frozen=True, eq=False)
class AdaptivePrediction(Prediction):
    """A prediction, with the inputs from which its curve and its drivers are read."""

    features: Features
    knots: Floats  # (B, n, Kn) each series' weights on the knots
    variance: Floats  # (S, K, n) each step's variance by the daily predictors, with the events


@dataclass(frozen=True, eq=False)
class AdaptiveForecaster:
    """Parameters, and the daily predictors of the sessions that they serve."""

    parameters: AdaptiveParameters
    predictors: DailyPredictors
    constants: AdaptiveConstants = field(
        default_factory=AdaptiveConstants, metadata={"packed": False}
    )

    def predict(self, today: Grid, origins: Origins) -> AdaptivePrediction:
        """Condition on each session of `today` as it stood at each origin."""
        fitted, before, c = self.parameters, self.predictors, self.constants
        found = features(before, today, origins, fitted.bar_minutes, c.features)
        knots = interpolation(fitted.knots, origins.places(len(today.slots), before.size.shape[1]))

        level = fitted.level.predict(found.values, knots)
        log_scale = found.log_base + np.maximum(level, _least_level(found, c.features)[:, None])
        state = found.of_book @ found.values[..., fitted.width_columns]
        excess = fitted.width.predict(state, knots.mean(1, keepdims=True))[..., 0]
        usual = before.variance(today.slots)
        missed = origins.so_far(today.running_unobserved(usual))
        missed_share = missed / np.maximum(origins.so_far(running_sum(usual)), 1e-300)
        added = c.errors.unobserved_variance * missed_share[:, None]
        weights, mu, sigma = fitted.dispersion.at(
            knots, scale_factor_of(excess, c.regression), added
        )
        zero = zeros.chance(zero_inputs(found), fitted.zero_coefficients, c.zeros)
        # A horizon is no likelier to see no move than any that it holds.
        holds = origins.end[:, :, None] >= origins.end[:, None]
        zero = np.where(holds[..., None], zero[:, None], 1).min(2)

        variance = usual * before.event_multiplier[:, today.slots] ** 2
        usual_step = np.median(variance, axis=1)[origins.session, None]
        mixture = weights, mu + log_scale[..., None], sigma
        margins = zeros.with_zeros(mixture, zero, usual_step, c.zeros)
        margins, quantiles = in_order(
            margins, origins.end, found.expected, zero, LEVELS, c.errors.least_pace
        )
        classes = length_class(origins.end - origins.step[:, None], c.copula).ravel()
        copula = FactorCopula(fitted.loadings[classes], np.array(c.copula.states, dtype=float))
        law = CopulaLaw(margins.reshape(origins.end.size, -1), copula)

        # Unobserved steps are taken to have had the pace that is expected of the steps to come.
        pace = margins[:, 0].moment(1) / origins.ahead(running_sum(variance))[:, 0]
        unobserved = pace * origins.so_far(today.running_unobserved(variance))
        return AdaptivePrediction(law, quantiles, unobserved, found, knots, variance)


def _least_level(found: Features, c: FeatureConstants) -> Floats:
    """Give a floor (B, n) for the regression, where today is far beyond all that it has seen.

    The regression learns that bursts fade, and would have a broken peg fade too. The floor is
    the sustained pace, and falls away quickly below the pace that marks a break.
    """
    pace = found.log_sustained
    floor = pace + np.minimum(pace - np.log(c.break_pace), 0)
    return np.where(floor > 0, floor, -np.inf)


def scale_factor_of(predicted: Floats, c: RegressionConstants) -> Floats:
    """Turn the width regression's prediction into the factor on the errors."""
    return np.exp(np.clip(predicted, *c.log_scale_factors))
