"""Split the forecast to the close into its usual amount and the factors that move it today.

The regression is linear in logs, so each feature's part is its slope times its distance from its
mean. The usual amount is the forecast with every feature at its mean, the level at that of the
last year, the clocks as they mostly are, and no event.
"""

import numpy as np

from rvcast.pipeline.common.arrays import Floats
from rvcast.pipeline.market.grid import Grid, running_sum
from rvcast.pipeline.models.adaptive.forecaster import (
    AdaptiveForecaster,
    AdaptiveParameters,
    AdaptivePrediction,
)
from rvcast.pipeline.models.constants.inputs import DRIVERS, Input
from rvcast.pipeline.models.inputs.history import MEMORY
from rvcast.pipeline.models.inputs.origins import Origins

_RECENT_DAYS, _CALENDAR, _EVENTS = (DRIVERS.index(d) for d in ("recent_days", "calendar", "events"))


def log_factors(
    inputs: list[Input], values: Floats, knots: Floats, fit: AdaptiveParameters
) -> Floats:
    """Give each driver's log factor (..., drivers), from features and weights on the knots."""
    member = np.eye(len(DRIVERS))[[DRIVERS.index(it.driver) for it in inputs]]
    # Events are measured from none, and not from their mean.
    centres = knots @ fit.level.centres * (1 - member[:, _EVENTS])
    logs = ((values - centres) * (knots @ fit.level.slopes[..., 0])) @ member
    # The base of the regression is the last week's level, and the usual amount has the year's.
    logs[..., _RECENT_DAYS] -= values[..., [it.name for it in inputs].index(f"level_{MEMORY}")]
    return np.asarray(logs)


def explain(
    forecaster: AdaptiveForecaster, made: AdaptivePrediction, today: Grid, origins: Origins
) -> tuple[Floats, Floats]:
    """Give the usual amount (B, n) and the factors (B, n, drivers), whose product is the mean."""
    fit, found, before = forecaster.parameters, made.features, forecaster.predictors
    logs = log_factors(found.inputs, found.values, made.knots, fit)
    predicted = found.log_base[:, 0] + fit.level.predict(found.values, made.knots)[:, 0]
    plain = before.variance(today.slots) / before.clock_multiplier[:, today.slots] ** 2
    logs[..., _CALENDAR] += np.log(found.expected / origins.ahead(running_sum(plain)))[:, 0]

    weights, mu, sigma = fit.dispersion.at(made.knots, np.ones(origins.end.shape))
    smearing = (weights * np.exp(mu + sigma**2 / 2)).sum(-1) * -np.expm1(found.log_zero)
    usual = np.exp(predicted - logs.sum(-1)) * smearing[:, 0]
    # What is left comes from the bands' width and the order of the horizons. It follows the same
    # features, so the drivers share it by their size.
    mean = made.law.mean().reshape(found.expected.shape)[:, 0]
    left, size = np.log(mean / usual) - logs.sum(-1), np.abs(logs) + 1e-12 * np.eye(len(DRIVERS))[0]
    return usual, np.exp(logs + left[..., None] * size / size.sum(-1, keepdims=True))
