"""What is reported of a daily model: estimates, robust errors and diagnostics, by statsmodels.

The forecasts use `daily`'s closed form of the same regression, which a backtest refits thousands of
times. statsmodels takes a second to import, so it is imported only when it is called for.
"""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from rvcast.pipeline.common.arrays import Floats
from rvcast.pipeline.market.grid import Dates
from rvcast.pipeline.models.liouville import daily

_HAR_NAMES = ("constant", "daily", "weekly", "monthly", "quarticity")
_TEST_LAGS = 10  # The residuals are tested for dependence over two weeks,
_FEWEST_RESIDUALS = 30  # and only if there are this many.


@dataclass(frozen=True, eq=False)
class Inference:
    """A daily model's estimates and diagnostics."""

    coefficients: list[tuple[str, float, float]]
    """Each coefficient's name, estimate and standard error."""
    diagnostics: list[tuple[str, float, float]]
    """The name, the statistic and the p-value of each test of the residuals."""
    results: Any
    """statsmodels' RegressionResults. It is None for an ARFIMA model with no autoregression."""


def newey_west_lags(length: int) -> int:
    """Give the number of autocovariances in a robust standard error, by Newey and West's rule."""
    return int(4 * (length / 100) ** (2 / 9))


def infer(kind: str, dates: Dates, y: Floats, noise: Floats | None = None) -> Inference:
    """Estimate the model that a book's `daily_model` names, with Newey and West's errors.

    ARFIMA's d and mean come before its regression, which takes them as given.
    """
    if kind == "arfima":
        d = daily.memory_parameter(y)
        problem, shift = daily.arfima_regression(y, d), 0.0
        names = [f"ar{lag + 1}" for lag in range(len(problem.x))]
        # Under long memory the mean's error shrinks as n^(d − 1/2), not as 1/√n.
        of_mean = float(max(y.std(), problem.solve()[1]) * len(y) ** (d - 0.5))
        of_d = 0.5 / math.sqrt(daily.whittle_count(len(y)))
        found = [("d", d, of_d), ("mean", float(y.mean()), of_mean)]
    else:
        excess = daily.excess_noise(noise) if kind == "harq" else None
        problem, shift, found = daily.har_regression(y, excess), float(y.mean()), []
        names = list(_HAR_NAMES[: len(problem.x)])
    if not names:
        return Inference(found, _diagnostics(problem.target), None)
    # A series that never changes has a singular design, of which statsmodels would warn.
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        results = _least_squares(problem, shift, names, dates)
        errors = np.sqrt(np.maximum(np.diag(results.cov_params()), 0)).tolist()
    found += zip(names, results.params.tolist(), errors, strict=True)
    return Inference(found, _diagnostics(results.resid.to_numpy()[: len(problem.target)]), results)


def _least_squares(
    problem: daily.LeastSquaresProblem, centre: float, names: list[str], dates: Dates
) -> Any:
    """Fit a regression of centred values in the series' own terms.

    A short history's prior enters as one more row for each coefficient, which is Theil and
    Goldberger's mixed estimation. Those rows add their own variance to the robust covariance.
    """
    import pandas as pd
    from statsmodels.regression.linear_model import OLS
    from statsmodels.stats.sandwich_covariance import S_hac_simple

    rows, root = len(problem.target), math.sqrt(problem.ridge)
    x, target, index = problem.x.T.copy(), problem.target, dates[len(dates) - rows :].tolist()
    if root:
        x = np.vstack([x, root * np.eye(len(names))])
        target = np.append(target, root * problem.prior)
        index += [f"prior of {name}" for name in names]
    prior_rows = x[rows:]  # A view, so it follows the change of terms.
    x[:, 1:4] += centre * x[:, :1]
    outcome = pd.Series(target + centre * x[:, 0], index, name="log_rv" if centre else "filtered")
    lags = newey_west_lags(rows)
    results = OLS(outcome, pd.DataFrame(x, index, names)).fit(
        cov_type="HAC", cov_kwds={"maxlags": lags}
    )
    if root:
        scores = x[:rows] * results.resid.to_numpy()[:rows, None]
        middle = S_hac_simple(scores, lags) + problem.solve()[1] ** 2 * prior_rows.T @ prior_rows
        bread = np.asarray(results.normalized_cov_params)
        # The wrapper that adds the labels would keep an assignment to itself.
        results._results.cov_params_default = bread @ middle @ bread
    return results


def _diagnostics(residuals: Floats) -> list[tuple[str, float, float]]:
    """Test what the generating law assumes: errors that are independent, alike and normal."""
    from statsmodels.stats.diagnostic import acorr_ljungbox, het_arch
    from statsmodels.stats.stattools import jarque_bera

    if len(residuals) < _FEWEST_RESIDUALS or np.ptp(residuals**2) < 1e-12:
        return []
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        tests = {
            "Ljung-Box": acorr_ljungbox(residuals, [_TEST_LAGS]).iloc[0],
            "ARCH LM": het_arch(residuals, _TEST_LAGS),
            "Jarque-Bera": jarque_bera(residuals),
        }
    return [(name, float(value), float(p)) for name, (value, p, *_) in tests.items()]
