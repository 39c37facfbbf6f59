"""Apply a fitted model of the horizons past the close at a checkpoint."""

from dataclasses import dataclass

import numpy as np

from rvcast.pipeline.common.arrays import Flags, Floats, Ints
from rvcast.pipeline.market.grid import Grid
from rvcast.pipeline.models.adaptive.copula import FactorCopula
from rvcast.pipeline.models.adaptive.dispersion import Dispersion
from rvcast.pipeline.models.adaptive.knots import interpolation
from rvcast.pipeline.models.adaptive.law import CopulaLaw
from rvcast.pipeline.models.adaptive.margins import Margins
from rvcast.pipeline.models.adaptive.predictors import DailyPredictors
from rvcast.pipeline.models.ahead.features import Design, Situation
from rvcast.pipeline.models.ahead.predictors import AheadPredictors
from rvcast.pipeline.models.constants.ahead import AHEAD
from rvcast.pipeline.models.inputs.origins import Origins
from rvcast.pipeline.models.outputs.prediction import LEVELS, Prediction
from rvcast.pipeline.workspace.settings.horizons import Horizon


@dataclass(frozen=True, eq=False)
class AheadParameters:
    """What a fit learns for H horizons, from the shortest to the longest, and n series."""

    names: list[str]  # Those of the horizons.
    is_spread: bool
    knots: Ints  # (Kn,)
    slopes: Floats  # (H, G)
    constants: Floats  # (H, n) each series' own
    dispersion: Dispersion
    loadings: Floats  # (H, n, factors)
    windows: Floats  # (H, n) how many outcomes that do not overlap it has learned from
    variance_ratios: Floats  # (H, 2) see the function of that name

    @property
    def horizons(self) -> tuple[Horizon, ...]:
        return tuple(map(Horizon, self.names))


@dataclass(frozen=True, eq=False)
class AheadForecast:
    """The laws of the variance at B origins, over H horizons past the close, for n series."""

    horizons: tuple[Horizon, ...]
    law: CopulaLaw  # A batch of B·H laws: each origin's horizons in turn.
    quantiles: Floats  # (levels, B, H, n)
    design: Design
    ends: Ints  # (B, H) in microseconds
    priced_at: Ints  # (B, n) the previous close, for a series that has no price today; else 0
    steps: Ints  # (B, H) from the checkpoint to the end, with one for each night
    young: Flags  # (H, n) whether there was too little history to learn from

    @property
    def mean(self) -> Floats:
        """The expected variances, of shape (B, H, n)."""
        return self.law.mean().reshape(self.quantiles.shape[1:])


@dataclass(frozen=True, eq=False)
class AheadForecaster:
    """Parameters, and the predictors of the sessions that they serve."""

    parameters: AheadParameters
    predictors: AheadPredictors

    def predict(
        self, daily: DailyPredictors, today: Grid, origins: Origins, within: Prediction
    ) -> AheadForecast:
        """Extend adaptive's prediction `within` the session, which was made from `daily`."""
        fitted, before, horizons = self.parameters, self.predictors, self.parameters.horizons
        assert isinstance(within.law, CopulaLaw)
        rest = within.law.margins.reshape(*within.quantiles.shape[1:])[:, :1]
        waiting = np.isnan(origins.so_far(today.prices)) & (not fitted.is_spread)
        mean = rest.moment(1)
        design = Situation.at(before, daily, today, origins, waiting).design(mean[:, 0], horizons)
        centre = np.log(design.base) + design.later * fitted.constants
        centre += np.einsum("bhjg,hg->bhj", design.regressors, fitted.slopes)
        knots = interpolation(fitted.knots, origins.places(len(today.slots), daily.size.shape[1]))
        weights, mu, sigma = fitted.dispersion.at(knots, np.ones(centre.shape[:2]))
        margins = Margins(weights, mu + centre[..., None], sigma, np.zeros(centre.shape))
        margins = _where(
            design.later < AHEAD.least_later, rest.scaled(-np.log1p(-design.later)), margins
        )
        margins, quantiles = _rising(margins, mean, within.quantiles[:, :, :1])

        loadings = np.tile(fitted.loadings, (len(centre), 1, 1))
        copula = FactorCopula(loadings, within.law.copula.states)
        law = CopulaLaw(margins.reshape(len(loadings), -1), copula)
        steps = before.steps[origins.session] + (len(today.slots) - origins.step)[:, None]
        return AheadForecast(
            *(horizons, law, quantiles, design, before.ends[origins.session]),
            before.last_close[origins.session, None] * waiting,
            steps + [horizon.nights for horizon in horizons],
            fitted.windows < AHEAD.young_windows,
        )


def _where(chosen: Flags, these: Margins, others: Margins) -> Margins:
    if not chosen.any():
        return others
    # A component is split in equal parts, to give both laws the same number.
    count, own = these.mu.shape[-1], others.mu.shape[-1]
    kept = np.minimum(np.arange(count), own - 1)
    weights = others.weights[..., kept] / np.bincount(kept)[kept]
    others = Margins(weights, others.mu[..., kept], others.sigma[..., kept], others.zero)
    pairs = zip(vars(these).values(), vars(others).values(), strict=True)
    return Margins(*(np.where(chosen.T, a.T, b.T).T for a, b in pairs))


def _rising(margins: Margins, mean: Floats, floor: Floats) -> tuple[Margins, Floats]:
    """Raise each law (B, H, n) until its mean and quantiles are no less than the one's before.

    The first is held above the `mean` and the quantiles `floor` to the close. Also returns the
    quantiles (levels, B, H, n).
    """
    figures = np.concatenate([margins.quantile(LEVELS[:, None, None, None]), [margins.moment(1)]])
    least, factors = np.concatenate([floor, [mean]])[:, :, 0], np.ones_like(margins.zero)
    for place in range(factors.shape[1]):
        own = figures[:, :, place]
        ratios = np.divide(least, own, out=np.ones_like(own), where=own > 0)
        factors[:, place] = np.maximum(ratios.max(0), 1)
        figures[:, :, place] = least = np.maximum(own * factors[:, place], least)
    return margins.scaled(np.log(factors)), figures[:-1]
