"""`liouville`: the model of section 4.1 of the paper.

The daily model is fitted to the sessions that count for 80% of the instruments whose history has
begun. Other sessions serve only as lags, in which an absent instrument is taken to have moved as
the others did. An instrument whose feed lags keeps its own clock. A short or long session gets the
share of m and of the day's variance that its steps have in rho.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rvcast.pipeline.common.arrays import Flags, Floats, Ints
from rvcast.pipeline.liouville.laws.conditional import Remainder
from rvcast.pipeline.liouville.laws.lognormal import LogNormal
from rvcast.pipeline.liouville.vector import Liouville
from rvcast.pipeline.market.grid import Dates, Grid, running_sum
from rvcast.pipeline.models.inputs.group_history import TYPICAL_DAILY_VARIANCE, GroupHistory
from rvcast.pipeline.models.inputs.history import MIN_SESSIONS, has_quorum, mean_of_given, window
from rvcast.pipeline.models.inputs.origins import Origins
from rvcast.pipeline.models.liouville import activity, daily
from rvcast.pipeline.models.liouville.daily import DailyModel
from rvcast.pipeline.models.outputs.prediction import LEVELS, Prediction


@dataclass(frozen=True, eq=False)
class PaperParameters:
    """The daily model, the intraday clocks and the activities.

    The paper's own methods leave `factors` and `scale` at 1, and have no `own` models.
    """

    daily: DailyModel
    rho: Floats  # (K, n); each column sums to 1
    m: Floats  # (n,)
    factors: Floats  # (K,) on m, at a checkpoint after 0, 1, ... K − 1 steps
    scale: Floats  # (n,) the factor from an instrument's expected share to its scale
    own: list[DailyModel]  # Each instrument's daily model, which gives that share.
    least_concentration: float = 0.0  # Of a horizon, on the mean of the instruments.


@dataclass(frozen=True, eq=False)
class PaperForecaster:
    """Parameters, and what the history says of each of the S sessions that they serve."""

    parameters: PaperParameters
    mu: Floats  # (S,) the mean of the log of the generating law
    rho: Floats  # (S, K, n) the intraday clocks, moved as far as they follow other zones' clocks
    scale: Floats  # (S, n) an instrument's RV is this times its part of the Liouville vector

    def predict(self, today: Grid, origins: Origins) -> Prediction:
        """Condition on each session of `today` as it stood at each origin.

        With tau_j the sum of rho_j over the observed steps, a_j = m_j (1 − tau_j) of instrument j's
        activity is unknown. That of unobserved steps lies, like that after a horizon, in the hidden
        cell. A session of irregular length has the part of the day's activity and variance that its
        steps have.
        """
        fitted, scale = self.parameters, self.scale[origins.session]
        cells = fitted.m * self.rho[:, today.slots]
        total = cells.sum((1, 2))[origins.session]
        ahead = origins.ahead(running_sum(cells))
        unobserved = origins.so_far(today.running_unobserved(cells))
        remaining = (ahead[:, 0] + unobserved).sum(-1)
        mu = self.mu[origins.session] + np.log(total / fitted.m.sum())
        accrued = (origins.so_far(today.running_observed(today.returns**2)) / scale).sum(-1)

        # A checkpoint's horizons share one factor on m, and so one update, unless one is too short.
        place = origins.places(len(today.slots), len(fitted.factors)).max(1, keepdims=True)
        factor = np.maximum(fitted.factors[place], fitted.least_concentration / ahead.mean(-1))
        new = np.diff(factor, prepend=0) != 0
        of, update = new.nonzero()[0], new.cumsum().reshape(new.shape) - 1
        prior = LogNormal(mu[of], fitted.daily.sigma)
        rest = Remainder.given(
            prior, accrued[of], total[of] * factor[new], remaining[of] * factor[new]
        )

        hidden = (remaining[:, None] - ahead.sum(-1)) * factor
        concentration = (ahead * factor[..., None]).reshape(factor.size, -1)
        scales = np.repeat(scale, factor.shape[1], axis=0)
        law = Liouville(rest.take(update.ravel()), concentration, scales, hidden.ravel())
        quantiles = law.quantile(LEVELS).reshape(len(LEVELS), *ahead.shape)
        pace = rest.mean()[update[:, 0]] / remaining
        return Prediction(law, quantiles, scale * unobserved * pace[:, None])


class PaperLearner:
    """Fits on any first part of a history, by one of the paper's own methods."""

    def __init__(self, history: GroupHistory) -> None:
        self._history, self._spec = history, history.spec
        self._has_quorum = has_quorum(history.levels.counts)
        observed = history.grid.observed
        self._counted = observed & history.levels.counts[:, None]
        squares = history.grid.returns**2 * observed
        quarticity, rv = observed.sum(1) / 3 * (squares**2).sum(1), squares.sum(1)
        self._noise = daily.relative_noise(quarticity, rv)
        self._own_noise = daily.relative_noise(quarticity[..., None], rv[..., None])

    def fit(self, known: int) -> PaperParameters:
        """Fit on the first `known` sessions of the history."""
        rho, m = activity.estimate(self._shares.sessions(window(known)), self._method)
        ones = np.ones(len(rho)), np.ones(len(m))
        return PaperParameters(self._daily_model(known), rho, m, *ones, [])

    def forecaster(self, parameters: PaperParameters, dates: Dates) -> PaperForecaster:
        """Join parameters with what the history says before each of these dates."""
        known = self._history.known_before(dates)
        # The past changes with what is known only where an instrument's history began late.
        late = np.isnan(self._history.levels.log_rv[0]).any()
        parts = np.split(known, len(known) if late else 1)
        mu = [parameters.daily.forecast(self.log_totals(k.max()), k, self._noise) for k in parts]
        scale = np.concatenate([self._scales(parameters, part) for part in parts])
        rho = parameters.rho * self._history.clocks.factor(dates) ** 2
        rho /= rho.sum(1, keepdims=True)
        return PaperForecaster(parameters, np.concatenate(mu), rho, scale)

    def log_totals(self, known: int) -> Floats:
        """Give y, the log of the sum of the RVs, for the first `known` sessions."""
        return np.asarray(np.log(np.exp(self.log_rvs(known)).sum(1)))

    def log_rvs(self, known: int) -> Floats:
        """Give each instrument's log RV in the first `known` sessions.

        Before an instrument's history begins, it is taken to have stood to the older instruments
        as it has since. One with no history at all is taken to be their average.
        """
        logs = self._history.levels.log_rv[:known]
        if np.isnan(logs[0]).any():
            first = np.isfinite(logs).any(1).argmax()
            older = mean_of_given(logs[:, np.isfinite(logs[first])], 1, keepdims=True)
            older[:first] = older[first]
            older = np.nan_to_num(older, nan=np.log(TYPICAL_DAILY_VARIANCE))
            filled = older + np.nan_to_num(mean_of_given(logs - older, 0))
            logs = np.where(np.isnan(logs), filled, logs)
        return logs

    def in_sample(self, parameters: PaperParameters) -> tuple[Dates, Floats, Floats]:
        """Give the dates that a fit on the whole history used, their y, and its means for them."""
        known = len(self._history.grid)
        rows, y = self._fitted_sessions(known), self.log_totals(known)
        mu = np.where(rows > 0, parameters.daily.forecast(y, rows, self._noise), np.nan)
        return self._history.grid.dates[rows], y[rows], mu

    def daily_series(self) -> tuple[Dates, Floats, Floats]:
        """Give the dates, the y and the noise to which the latest daily model is fitted."""
        known = len(self._history.grid)
        rows = self._fitted_sessions(known)
        return self._history.grid.dates[rows], self.log_totals(known)[rows], self._noise[rows]

    def errors_of_m(self, parameters: PaperParameters) -> Floats:
        """Give the standard errors of m, for a fit on the whole history."""
        return self.single_step_activity()[1]

    def single_step_activity(self) -> tuple[Floats, Floats]:
        """Give the paper's m on the whole history, whatever m is in use, and its errors."""
        shares = self._shares.sessions(window(len(self._history.grid)))
        rho, m = activity.estimate(shares, self._method)
        return m, activity.standard_errors(shares, self._method, rho, m)

    @property
    def _method(self) -> str:
        """The paper's method that the book names, or else maximum likelihood."""
        return self._spec.activity_method if self._spec.single_steps else "mle"

    @cached_property
    def _shares(self) -> activity.Shares:
        history = self._history
        return activity.Shares.of(
            history.grid.returns, self._counted, np.exp(history.levels.log_rv)
        )

    def _daily_model(self, known: int) -> DailyModel:
        rows = self._fitted_sessions(known)
        y, noise = self.log_totals(known)[rows], self._noise[rows]
        return daily.fit_daily(self._spec.daily_model, y, noise)

    def _scales(self, parameters: PaperParameters, known: Ints) -> Floats:
        """Give the instruments' scales (S, n) after each number of known sessions."""
        return np.tile(parameters.scale, (len(known), 1))

    def _fitted_sessions(self, known: int) -> Ints:
        """Give the rows that the daily model is fitted to: those with a quorum, if enough have.

        The others' totals are more filled in than observed, and serve only as its lags.
        """
        rows = np.arange(known)[window(known)]
        with_quorum: Flags = self._has_quorum[rows]
        return rows[with_quorum] if with_quorum.sum() >= MIN_SESSIONS else rows
