"""Apply a fitted adaptive model at a checkpoint."""

from dataclasses import dataclass

import numpy as np

from rvcast.pipeline.common.arrays import Floats, Ints
from rvcast.pipeline.market.grid import Grid, running_sum
from rvcast.pipeline.models.adaptive import zeros
from rvcast.pipeline.models.adaptive.copula import STATES, FactorCopula
from rvcast.pipeline.models.adaptive.dependence import length_class
from rvcast.pipeline.models.adaptive.dispersion import Dispersion
from rvcast.pipeline.models.adaptive.features import Features, features
from rvcast.pipeline.models.adaptive.knots import interpolation
from rvcast.pipeline.models.adaptive.law import CopulaLaw
from rvcast.pipeline.models.adaptive.ordering import in_order
from rvcast.pipeline.models.adaptive.predictors import DailyPredictors
from rvcast.pipeline.models.adaptive.regression import Regression
from rvcast.pipeline.models.adaptive.training import zero_inputs
from rvcast.pipeline.models.origins import Origins
from rvcast.pipeline.models.prediction import LEVELS, Prediction

# The state of the market narrows the errors by a third at most, and widens them by four fifths.
_LOG_STRETCHES = (-0.4, 0.6)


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

    def predict(self, today: Grid, origins: Origins) -> AdaptivePrediction:
        """Condition on each session of `today` as it stood at each origin."""
        fitted, before = self.parameters, self.predictors
        found = features(before, today, origins, fitted.bar_minutes)
        knots = interpolation(fitted.knots, origins.places(len(today.slots), before.size.shape[1]))

        log_scale = found.log_base + fitted.level.predict(found.values, knots)
        state = found.of_book @ found.values[..., fitted.width_columns]
        stretch = stretch_of(fitted.width.predict(state, knots.mean(1, keepdims=True))[..., 0])
        usual = before.variance(today.slots)
        missed = origins.so_far(today.running_unobserved(usual))
        missed_share = missed / np.maximum(origins.so_far(running_sum(usual)), 1e-300)
        weights, mu, sigma = fitted.dispersion.at(knots, stretch, missed_share[:, None])
        zero = zeros.chance(zero_inputs(found), fitted.zero_coefficients)
        # A horizon is no likelier to see no move than any that it holds.
        holds = origins.end[:, :, None] >= origins.end[:, None]
        zero = np.where(holds[..., None], zero[:, None], 1).min(2)

        variance = usual * before.event_multiplier[:, today.slots] ** 2
        usual_step = np.median(variance, axis=1)[origins.session, None]
        margins = zeros.with_zeros((weights, mu + log_scale[..., None], sigma), zero, usual_step)
        margins, quantiles = in_order(margins, origins.end, found.expected, zero, LEVELS)
        loadings = fitted.loadings[length_class(origins.end - origins.step[:, None]).ravel()]
        law = CopulaLaw(margins.reshape(origins.end.size, -1), FactorCopula(loadings, STATES))

        # Unobserved steps are taken to have had the pace that is expected of the steps to come.
        pace = margins[:, 0].moment(1) / origins.ahead(running_sum(variance))[:, 0]
        unobserved = pace * origins.so_far(today.running_unobserved(variance))
        return AdaptivePrediction(law, quantiles, unobserved, found, knots, variance)


def stretch_of(predicted: Floats) -> Floats:
    """Turn the width regression's prediction into the factor on the errors."""
    return np.exp(np.clip(predicted, *_LOG_STRETCHES))
