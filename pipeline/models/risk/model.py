"""The risk model: adaptive's variances, a forecast of correlation, and learned tails."""

import threading
from dataclasses import dataclass

import numpy as np

from rvcast.pipeline.common.arrays import Flags, Floats, Ints
from rvcast.pipeline.market.grid import Dates, Grid
from rvcast.pipeline.models.adaptive.learner import Hindcast
from rvcast.pipeline.models.inputs.origins import Origins
from rvcast.pipeline.models.inputs.spec import Spec
from rvcast.pipeline.models.risk.aggregation import Aggregation
from rvcast.pipeline.models.risk.calibration import Calibration
from rvcast.pipeline.models.risk.constants import RISK
from rvcast.pipeline.models.risk.correlation import Blend
from rvcast.pipeline.models.risk.holdings import Holdings
from rvcast.pipeline.models.risk.labels import STATUSES, Labels
from rvcast.pipeline.models.risk.law import ReturnLaw
from rvcast.pipeline.models.risk.past_outcomes import PastOutcomes
from rvcast.pipeline.models.risk.predictors import CorrelationHistory, RiskPredictors
from rvcast.pipeline.models.risk.tails import TAIL_SHAPE
from rvcast.pipeline.models.risk.windows import Windows

_SESSIONS_AT_ONCE = 32


@dataclass(frozen=True, eq=False)
class RiskParameters:
    windows: Windows  # The W parts of the day for which the rest was learned.
    intercepts: Floats  # (W,) of log(1 + κ)
    tails: Floats  # (W, 3, 3)
    aggregation: Aggregation


@dataclass(frozen=True, eq=False)
class RiskForecast:
    """The law of returns at B origins, with what is needed to price it and to score it."""

    origins: Origins
    law: ReturnLaw
    prices: Floats  # (B, n) the last that were known; NaN if there has been none
    status: Ints  # (B, H, n) places in STATUSES
    baseline: Floats  # (B, H, n, n) the exponentially weighted covariance of a session, or of a day
    baseline_share: Floats  # (B, H, n) the usual share of it that falls within each horizon
    later_ends: Ints  # (B, horizons past the close) when those end. They come last.

    def labels(self, spec: Spec, dates: Dates, checkpoints: Ints, ends: Ints) -> Labels:
        """Name its cells, given the sessions (S,), checkpoints (B,) and steps' ends (S, K)."""
        origins = self.origins
        within = ends[origins.session[:, None], origins.end - 1]
        return Labels(
            spec.instruments,
            (*spec.within_session, *spec.past_close),
            dates[origins.session],
            checkpoints,
            np.hstack([within, self.later_ends]),
            self.status,
        )

    def baseline_variances(self) -> Floats:
        """Return (B, H, n) variances of the instruments by the baseline."""
        return np.asarray(np.einsum("bhjj->bhj", self.baseline) * self.baseline_share)

    def baseline_of(self, holdings: Holdings) -> Floats:
        """Return (B, H, P) variances by the baseline, which borrows the model's spreads."""
        outright, own = holdings.spreads.split(holdings.notionals)
        scaled = outright * np.sqrt(self.baseline_share)[:, :, None]
        of_spreads = (own * holdings.notionals[:, None, :, scaled.shape[-1] :]).sum(-1)
        return np.asarray(((scaled @ self.baseline) * scaled).sum(-1) + of_spreads)


@dataclass(frozen=True, eq=False)
class RiskForecaster:
    parameters: RiskParameters
    predictors: RiskPredictors

    def forecast(self, today: Grid, origins: Origins, mean: Floats, young: Flags) -> RiskForecast:
        """Forecast the instruments of `today`, given adaptive's means (B, H, n) at the origins.

        `young` (B, n) marks the instruments that have almost no history.
        """
        fitted, past = self.parameters, self.predictors
        blend, cells = Blend.at(past, today, origins), origins.end.shape
        windows = Windows.of(origins, today.slots, past.shape.shape[1])
        weights = windows.kernel(fitted.windows, RISK.interpolation_width)
        law = ReturnLaw(
            mean,
            blend.matrices(mean, (weights @ fitted.intercepts).reshape(cells)),
            past.factor[origins.session],
            (weights @ fitted.tails.reshape(weights.shape[1], -1)).reshape(*cells, *TAIL_SHAPE),
            origins.end - origins.step[:, None],
            fitted.aggregation,
        )
        share = blend.span / past.shape.sum(1)[origins.session, None, None]
        prices = origins.so_far(today.prices)
        waiting = np.isnan(prices)
        prices = np.where(waiting, past.last_price[origins.session], prices)
        late = (origins.seen < origins.step[:, None]) | (waiting & (origins.step[:, None] > 0))
        status = np.select(
            [late, young, waiting], list(map(STATUSES.index, ("stale", "young", "open")))
        )
        status = status[:, None].repeat(cells[1], 1)
        baseline = np.broadcast_to(past.baseline[origins.session, None], law.correlation.shape)
        return RiskForecast(origins, law, prices, status, baseline, share, origins.end[:, :0])


class RiskLearner:
    """Fits the risk model on any first part of a history of a book's instruments."""

    def __init__(self, history: Grid, horizons: tuple[int, ...]) -> None:
        self._history, self._horizons = history, horizons
        self._past = CorrelationHistory(history)
        self._lock = threading.Lock()
        self._outcomes: dict[int, PastOutcomes] = {}

    def fit(self, hindcast: Hindcast) -> RiskParameters:
        """Learn from what followed adaptive's out-of-fold forecasts of past sessions."""
        history, knots = self._history, hindcast.knots
        first, known = hindcast.sessions.start, hindcast.sessions.stop
        # Neighbouring knots share most of their outcomes, so half of them say nearly as much.
        kept = np.union1d(np.arange(0, len(knots), 2), len(knots) - 1)
        knots, mean = knots[kept], hindcast.mean[kept].swapaxes(0, 1)
        origins = Origins.at(history.sessions(slice(0, 1)), knots, self._horizons)
        windows = Windows.of(origins, history.slots, len(history.slots))

        calibration = Calibration(self._outcomes_of(first, known, knots), mean, windows)
        correlation = self._past.before(np.array([known])).correlation[0]
        aggregation = Aggregation.of(history.sessions(slice(0, known)), correlation)
        intercepts = calibration.intercepts()
        tails = calibration.tails(intercepts, aggregation, origins.end - knots[:, None])
        return RiskParameters(windows, intercepts, tails, aggregation)

    def forecaster(self, parameters: RiskParameters, dates: Dates) -> RiskForecaster:
        known = np.searchsorted(self._history.dates, dates)
        return RiskForecaster(parameters, self._past.before(known))

    def _outcomes_of(self, first: int, known: int, knots: Ints) -> PastOutcomes:
        """Return the test portfolios' outcomes in some sessions, each worked out only once."""
        starts = range(first - first % _SESSIONS_AT_ONCE, known, _SESSIONS_AT_ONCE)
        with self._lock:
            for start in set(starts) - self._outcomes.keys():
                days = self._history.sessions(slice(start, start + _SESSIONS_AT_ONCE))
                past = self._past.before(start + np.arange(len(days)))
                self._outcomes[start] = PastOutcomes.of(
                    past, days, Origins.at(days, knots, self._horizons)
                )
        parts = [self._outcomes[start] for start in starts]
        return PastOutcomes.joined(parts, slice(first - starts[0], known - starts[0]))
