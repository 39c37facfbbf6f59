"""Daily models of y = log(the sum of a book's RVs), which give the log-normal generating law.

A long history is fitted by ordinary least squares. A short one is shrunk toward round prior
coefficients, with a weight that falls linearly to nothing at `PAPER.long_history` sessions.
`daily_inference` reports on the same regressions.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rvcast.pipeline.common.arrays import Floats, Ints
from rvcast.pipeline.models.constants.paper import PAPER
from rvcast.pipeline.models.inputs.history import MEMORY

HAR_LAGS = (1, 5, 22)
D_BOUND = 0.49
"""The largest |d| in ARFIMA. From 0.5 on y is not stationary, and forecasts are no better."""

_HAR_WEIGHTS = np.array([(np.arange(HAR_LAGS[-1]) < lag) / lag for lag in HAR_LAGS])


@dataclass(frozen=True, eq=False)
class DailyModel:
    """A linear forecast of y from its lags, which is the form of HAR, HARQ and ARFIMA alike.

    y_t ~ N(level + Σ_k weights_k (y_(t−1−k) − centre) + noise_slope · z_(t−1), sigma²), where
    z = (noise − 1) (y − the mean of the last 22 values of y) is the term that HARQ adds.
    """

    level: float
    centre: float
    weights: Floats
    sigma: float
    coefficients: Floats
    """HAR and HARQ: the constant and the slopes. ARFIMA: d, the mean, then the autoregression's."""
    noise_slope: float = 0.0

    def forecast(self, y: Floats, known: Ints, noise: Floats | None = None) -> Floats:
        """Give the mean of y after each number of known sessions.

        Before its first session, y is taken to be at its centre. Only HARQ needs `noise`.
        """
        lags = known[:, None] - 1 - np.arange(len(self.weights))
        past = np.where(lags >= 0, y[np.maximum(lags, 0)] - self.centre, 0)
        mean: Floats = self.level + past @ self.weights
        if self.noise_slope:
            excess = excess_noise(noise)[np.maximum(known - 1, 0)]
            mean += self.noise_slope * excess * (past[:, 0] - past.mean(1))
        return mean


def fit_daily(kind: str, y: Floats, noise: Floats | None = None) -> DailyModel:
    """Fit the model that a book's `daily_model` names, on one session or more.

    `noise` is each session's `relative_noise`, which only "harq" needs.
    """
    if kind == "harq":
        return _fit_heterogeneous(y, excess_noise(noise))
    return fit_arfima(y) if kind == "arfima" else fit_har(y)


def relative_noise(quarticity: Floats, rv: Floats) -> Floats:
    """Give Σ √quarticity / Σ RV over the instruments (the last axis), leaving out NaNs.

    The standard error of a session's log RV is proportional to this. It is near 1 when volatility
    is constant through the session, and larger when a few returns make up most of the RV.
    """
    given = np.isfinite(quarticity) & np.isfinite(rv)
    top, total = np.sqrt(np.where(given, quarticity, 0)).sum(-1), np.where(given, rv, 0).sum(-1)
    return np.asarray(top / np.where(total > 0, total, np.nan))


def fit_har(y: Floats) -> DailyModel:
    """Fit Corsi's regression of y on the means of its last 1, 5 and 22 values."""
    return _fit_heterogeneous(y, None)


def fit_arfima(y: Floats) -> DailyModel:
    """Fit ARFIMA(p, d, 0): d by the local Whittle method, then an autoregression on (1 − L)^d y."""
    d = memory_parameter(y)
    phi, sigma = arfima_regression(y, d).solve()
    return rebuild("arfima", [d, y.mean(), *phi], sigma, y)


def rebuild(kind: str, coefficients: Sequence[float], sigma: float, y: Floats) -> DailyModel:
    """Build the model that has these coefficients, in the order in which a fit stores them.

    `y` is the series that was fitted. Its mean stands in for the lags before the first session.
    """
    beta = np.array(coefficients, dtype=float)
    if kind == "arfima":
        weights = -np.convolve(_fractional_filter(beta[0]), np.append(1, -beta[2:]))[1 : MEMORY + 1]
        return DailyModel(float(beta[1]), float(beta[1]), weights, sigma, beta)
    centre, slopes = float(y.mean()), beta[1:4]
    level = float(beta[0] + centre * slopes.sum())
    return DailyModel(level, centre, slopes @ _HAR_WEIGHTS, sigma, beta, float(beta[4:].sum()))


def bound_warning(kind: str, coefficients: Sequence[float] | Floats) -> str | None:
    """Give a sentence for the user if these are ARFIMA's coefficients and d is at a bound."""
    if kind != "arfima" or not math.isclose(abs(coefficients[0]), D_BOUND):
        return None
    return (
        f"d is at its bound of {coefficients[0]:.2f}, the edge of stationarity, so its standard "
        "error does not apply. This is usual for realized variance, and the forecast stands."
    )


def memory_parameter(y: Floats) -> float:
    """Give ARFIMA's d: the local Whittle estimate, shrunk toward its prior on a short history."""
    d = whittle(y)
    return d + (PAPER.prior_d - d) * _prior_share(len(y))


def whittle(y: Floats) -> float:
    """Estimate d by Robinson's local Whittle method, on the lowest n^0.65 frequencies."""
    # Imported here: it is slow to import, and most books use HAR.
    from scipy.optimize import brentq

    periodogram = np.abs(np.fft.rfft(y - y[0])[1 : whittle_count(len(y)) + 1]) ** 2
    if len(periodogram) < 2 or not periodogram.any():
        return PAPER.prior_d
    log_frequency = np.log(np.arange(1, len(periodogram) + 1))
    log_frequency -= log_frequency.mean()

    def slope(d: float) -> float:
        """Give the derivative of the objective, which is convex in d."""
        return float(log_frequency * np.exp(2 * d * log_frequency) @ periodogram)

    low, high = -D_BOUND, D_BOUND
    return low if slope(low) >= 0 else high if slope(high) <= 0 else float(brentq(slope, low, high))


class LeastSquaresProblem(NamedTuple):
    """A least-squares problem with a ridge toward `prior`, whose weight is nothing when long."""

    x: Floats  # (coefficients, rows)
    target: Floats  # (rows,)
    prior: Floats
    sessions: int
    rows: float  # The rows' total weight: a row of weight w has been multiplied by √w.
    fitted_before: float = 0  # How many parameters were estimated on the way to these rows.

    @property
    def ridge(self) -> float:
        """The weight of the prior."""
        return PAPER.prior_sessions * PAPER.prior_sigma**2 * _prior_share(self.sessions)

    def solve(self) -> tuple[Floats, float]:
        """Give the coefficients, and the standard deviation of the next session's error."""
        # The jitter keeps a series that never changes from making the equations singular.
        ridge = self.ridge
        inverse = np.linalg.inv(self.x @ self.x.T + (ridge + 1e-10) * np.eye(len(self.x)))
        beta = inverse @ (self.x @ self.target + ridge * self.prior)
        residuals, share = self.target - beta @ self.x, _prior_share(self.sessions)
        used = len(beta) - ridge * np.trace(inverse) + self.fitted_before
        weight = PAPER.prior_sigma_sessions * share
        variance = residuals @ residuals + weight * PAPER.prior_sigma**2
        variance /= max(self.rows - used, 0) + weight
        # On a short history the forecast also errs because its level and its slopes do.
        variance *= 1 + share * (1 + math.log(self.sessions)) / self.sessions
        return beta, max(math.sqrt(variance), PAPER.least_sigma)


def _prior_share(sessions: int) -> float:
    return max(0.0, 1 - (sessions - 1) / (PAPER.long_history - 1))


def excess_noise(noise: Floats | None) -> Floats:
    """Give each session's `relative_noise` less 1, or 0 where it is unknown."""
    if noise is None:
        raise ValueError("HARQ needs each session's noise, √quarticity / RV.")
    return np.where(np.isfinite(noise), noise - 1, 0)


def _fit_heterogeneous(y: Floats, excess: Floats | None) -> DailyModel:
    """Fit HAR or, given the noise, the HARQ of Bollerslev, Patton and Quaedvlieg (2016) in logs.

    HARQ moves weight between yesterday and the monthly mean in proportion to yesterday's noise,
    so that its forecast does not depend on the unit of RV.
    """
    beta, sigma = har_regression(y, excess).solve()
    beta[0] += y.mean() * (1 - beta[1:4].sum())
    return rebuild("har", beta.tolist(), sigma, y)


def har_regression(y: Floats, excess: Floats | None) -> LeastSquaresProblem:
    """Regress centred y on its lags. Sessions without a month before them fade with the prior."""
    longest, share, centred = HAR_LAGS[-1], _prior_share(len(y)), y - y.mean()
    first = 1 if share else longest
    sums = np.concatenate([np.zeros(longest + 1), centred.cumsum()])
    x = np.ones((len(PAPER.har_prior) - (excess is None), len(y) - first))
    for row, lag in enumerate(HAR_LAGS, 1):
        x[row] = (sums[longest + first : -1] - sums[longest + first - lag : -1 - lag]) / lag
    if excess is not None:
        x[4] = excess[first - 1 : -1] * (x[1] - x[3])
    target, early = centred[first:], min(longest, len(y)) - first
    x[:, :early] *= math.sqrt(share)
    target[:early] *= math.sqrt(share)
    prior = np.array(PAPER.har_prior[: len(x)])
    return LeastSquaresProblem(x, target, prior, len(y), len(target) - early * (1 - share))


def arfima_regression(y: Floats, d: float) -> LeastSquaresProblem:
    """Regress (1 − L)^d of centred y on its own lags."""
    order = min(PAPER.most_ar_lags, len(y) // PAPER.sessions_per_ar_lag)
    filtered = np.convolve(y - y.mean(), _fractional_filter(d))[: len(y)]
    x = np.array([filtered[order - k : -k] for k in range(1, order + 1)])
    rows = len(y) - order
    mean_and_d = 2 - _prior_share(len(y))
    return LeastSquaresProblem(
        x.reshape(order, rows), filtered[order:], np.zeros(order), len(y), rows, mean_and_d
    )


def _fractional_filter(d: float) -> Floats:
    """Give the coefficients of (1 − L)^d."""
    k = np.arange(1, MEMORY + 1)
    return np.append(1, np.cumprod((k - 1 - d) / k))


def whittle_count(length: int) -> int:
    """Give the number of frequencies that the local Whittle method uses."""
    return int(length**0.65)
