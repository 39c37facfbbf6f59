"""`activity_method = "predictive"`: the paper's law, fitted to forecast the variance to the close.

Dirichlet cells add up, so under the paper's process m is the same however the steps are grouped.
Real volatility clusters, so the m of single steps is far above that of a morning against an
afternoon. This fit takes the second. It also gives each instrument a scale by its own daily model,
since instruments' shares of a book's variance drift.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp

from rvcast.pipeline.common.arrays import Flags, Floats, Ints
from rvcast.pipeline.models.constants.paper import PredictiveConstants
from rvcast.pipeline.models.inputs.history import log_of_positive, mean_of_given, ratio, window
from rvcast.pipeline.models.liouville import activity, daily
from rvcast.pipeline.models.liouville.paper import PaperLearner, PaperParameters
from rvcast.pipeline.models.liouville.predictive_score import ActivityScores

# The jackknife leaves out every tenth week in turn, since errors run in spells.
_JACKKNIFE_GROUPS, _JACKKNIFE_SESSIONS = 10, 5


@dataclass(frozen=True, eq=False)
class _Window:
    """The S sessions that the activities are fitted to."""

    squares: Floats  # (S, K, n) over each instrument's forecast for the day, and 0 if unobserved
    observed: Flags  # (S, K, n)
    surprises: Floats  # (S, n) each instrument's RV over that forecast


class PredictiveLearner(PaperLearner):
    """Fits the scales and the activities on any first part of a history."""

    def fit(self, known: int) -> PaperParameters:
        """Fit on the first `known` sessions of the history."""
        past, fitted, logs = window(known), self._fitted_sessions(known), self.log_rvs(known)
        observed = self._counted[past]
        shares = self._history.grid.returns[past] ** 2 * observed / np.exp(logs[past])[:, None]
        rho = activity.intraday_clock(shares, observed.astype(float))
        own = [
            daily.fit_daily(self._spec.daily_model, logs[fitted, j], self._own_noise[fitted, j])
            for j in range(logs.shape[1])
            if logs.shape[1] > 1 and self._spec.constants.predictive.own_scales
        ]
        ones = np.ones(logs.shape[1])
        start = PaperParameters(self._daily_model(known), rho, ones, np.ones(len(rho)), ones, own)
        sessions = self._window(start, known)
        return self._with_activities(start, sessions, np.ones(len(sessions.squares)))

    def errors_of_m(self, parameters: PaperParameters) -> Floats:
        """Give the standard errors of m, by a jackknife, for a fit on the whole history."""
        sessions = self._window(parameters, len(self._history.grid))
        places = np.arange(len(sessions.squares))
        spell = min(_JACKKNIFE_SESSIONS, max(len(places) // _JACKKNIFE_GROUPS, 1))
        groups = places // spell % _JACKKNIFE_GROUPS
        logs = [
            np.log(self._with_activities(parameters, sessions, (groups != group) * 1.0).m)
            for group in range(_JACKKNIFE_GROUPS)
        ]
        return np.asarray(parameters.m * np.std(logs, axis=0) * np.sqrt(_JACKKNIFE_GROUPS - 1))

    def _scales(self, parameters: PaperParameters, known: Ints) -> Floats:
        return np.asarray(self._expected_shares(parameters, known) * parameters.scale)

    def _expected_shares(self, parameters: PaperParameters, known: Ints) -> Floats:
        """Give each instrument's part (S, n) of the sum of the instruments' own daily forecasts."""
        logs = self.log_rvs(known.max())
        if parameters.own:
            means = [
                model.forecast(logs[:, j], known, self._own_noise[:, j])
                for j, model in enumerate(parameters.own)
            ]
        else:
            means = [np.full(len(known), level) for level in logs[window(len(logs))].mean(0)]
        return np.asarray(np.exp(means - logsumexp(means, axis=0)).T)

    def _window(self, parameters: PaperParameters, known: int) -> _Window:
        history, c = self._history, self._spec.constants.predictive
        rows = self._fitted_sessions(known)[-c.sessions :]
        mu = parameters.daily.forecast(self.log_totals(known), rows, self._noise)
        expected = self._expected_shares(parameters, rows) * np.exp(mu)[:, None]
        observed = self._counted[rows]
        squares = (history.grid.returns[rows] / history.clocks.of_history[rows]) ** 2 * observed
        surprises = np.exp(self.log_rvs(known)[rows]) / expected
        return _Window(squares / expected[:, None], observed, surprises)

    def _with_activities(
        self, start: PaperParameters, sessions: _Window, kept: Floats
    ) -> PaperParameters:
        """Choose m, and the scales that go with it, on the sessions whose weight `kept` is 1."""
        c = self._spec.constants.predictive
        parts = _proportions(sessions, start.rho, kept, c)
        # With this factor in the scales, the scaled total has the daily model's mean in logs.
        level = np.exp(np.log(sessions.surprises @ parts) @ kept / max(kept.sum(), 1))
        scaled, cells = sessions.squares * (parts / level), start.rho * parts
        scores = ActivityScores.of(scaled, sessions.observed, cells, start.daily.sigma, c)
        logs = scores.best(kept, c.neighbour_weight)
        by_step = np.interp(np.arange(len(cells)), scores.knots, logs)
        return replace(
            start,
            m=parts * np.exp(by_step.mean()),
            scale=level / parts,
            factors=np.exp(by_step - by_step.mean()),
            least_concentration=c.least_concentration,
        )


def _proportions(sessions: _Window, rho: Floats, kept: Floats, c: PredictiveConstants) -> Floats:
    """Give each instrument's part of T, from how unevenly its own variance falls within a session.

    Over B blocks whose shares are Dirichlet(m p), the p-weighted variance of the log of share over
    p is about (B − 1) / (m − B / 2). That does not depend on the instrument's scale.
    """
    starts = np.unique(np.arange(c.blocks) * len(rho) // c.blocks)
    whole = np.add.reduceat(rho, starts)
    came, due = (np.add.reduceat(v, starts, 1) for v in (sessions.squares, sessions.observed * rho))
    logs = log_of_positive(ratio(came, due * (due >= c.least_coverage * whole)))
    logs -= mean_of_given(logs, 0)
    # A session that lacks a block is NaN from here on.
    spread = ((logs - (logs * whole).sum(1, keepdims=True)) ** 2 * whole).sum(1)
    total, count = kept @ np.nan_to_num(spread), kept @ np.isfinite(spread)
    of_book = (total.sum() + 1e-9) / (count.sum() + 1)
    dispersion = (total + c.book_sessions * of_book) / (count + c.book_sessions)
    m = (len(starts) - 1) / dispersion + len(starts) / 2
    m /= 1 + c.young_sessions / (1 + kept @ sessions.observed.any(1))
    return np.asarray(m / m.sum())
