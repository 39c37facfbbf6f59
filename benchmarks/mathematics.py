"""One checkpoint's mathematics, from a fit and today's returns to every stored figure."""

import math
from datetime import timedelta

import numpy as np
from scipy import integrate, optimize, special

from benchmarks.timing import LAST_DAY, medians
from rvcast.pipeline.liouville.codec import encode
from rvcast.pipeline.liouville.vector import Liouville
from rvcast.pipeline.market import clock
from rvcast.pipeline.market.grid import Grid
from rvcast.pipeline.market.sampling.rows import book_rows
from rvcast.pipeline.models.book import forecast, forecast_risk
from rvcast.pipeline.models.fitting import learner_for
from rvcast.pipeline.models.outputs.prediction import LEVELS
from rvcast.pipeline.sources.simulated import simulate
from rvcast.pipeline.workspace.settings.horizons import FIRST_PAST_CLOSE
from tests.support import make_book

NOON, FIRST_DAY = np.array([36]), LAST_DAY - timedelta(weeks=60)


def by_quadrature(law: Liouville) -> np.ndarray:
    """Rows of mean, sd and the quantiles, from the law's stored parameters and SciPy alone."""
    stored = encode(law)
    log_density, centre = _log_radial(stored["generating_law"])
    peak = optimize.minimize_scalar(lambda u: -log_density(u), (centre - 1, centre))
    low, high = peak.x - 8, peak.x + 8

    def integral(function, start=low):
        def integrand(u):
            return math.exp(log_density(u) + peak.fun) * function(u)

        return integrate.quad(integrand, max(start, low), high, epsabs=1e-8, epsrel=1e-6)[0]

    mass, first, second = (integral(lambda u, k=k: math.exp(k * (u - peak.x))) for k in range(3))
    total, columns = float(law.total), []
    for a, scale in zip(stored["concentration"], stored["scale"], strict=True):

        def excess(v, level, a=a):
            above = integral(lambda u: special.betainc(total - a, a, -math.expm1(v - u)), v)
            return 1 - above / mass - level

        unit, mean = scale * math.exp(peak.x), first / mass * a / total
        square = second / mass * a * (a + 1) / (total * (total + 1))
        roots = [optimize.brentq(excess, low - 8, high - 1, (p,), xtol=1e-6) for p in LEVELS]
        columns.append([unit * mean, unit * math.sqrt(square - mean**2), *scale * np.exp(roots)])
    return np.array(columns).T


def _log_radial(law):
    """The log density of log R up to a constant, and a point near its mode."""

    def of_remainder(u):
        v = math.log(law["accrued"] + math.exp(u))
        z = (v - law["prior"]["mu"]) / law["prior"]["sigma"]
        return -z * z / 2 - law["total"] * v + law["remaining"] * u

    return of_remainder, law["prior"]["mu"]


def _checkpoint(instruments: int, past_close: tuple[str, ...] = ()):
    """Fit a simulated book, and give a function that forecasts its last session at noon."""
    book = make_book(instruments=[f"I{number}" for number in range(instruments)])
    book = book.with_horizons(past_close)
    rows, findings = book_rows(book, simulate(book, FIRST_DAY, LAST_DAY), clock.now())
    learner = learner_for(rows, findings, "simulated", book, (), LAST_DAY)
    slots, spec = learner.history.slots, learner.spec
    today = Grid.from_rows(rows, [LAST_DAY], slots, book.series)
    fit = learner.fit_for(learner.parameters(len(learner.history)), today.dates)

    def forecasts():
        made = list(forecast(fit, spec, today, NOON))
        forecast_risk(fit, today, made[0])
        return made

    return forecasts


def _figures(forecasts) -> list[np.ndarray]:
    """Give each model's means, deviations and quantiles, as (horizons, figures, instruments)."""
    found, groups = [], forecasts()
    for made in [it.prediction for it in groups] + [it.ahead for it in groups if it.ahead]:
        figures = [[made.law.mean(), made.law.std()], made.quantiles[:, 0]]
        found.append(np.concatenate(figures).swapaxes(0, 1))
    return found


def run() -> None:
    pair, hundred = _checkpoint(2), _checkpoint(100)
    paper = list(pair())[1].prediction.law

    def by_scipy():
        return np.array([by_quadrature(paper.take(row)) for row in range(3)])

    [ours] = medians(lambda: _figures(pair), repeats=300)
    [theirs] = medians(by_scipy, repeats=5)
    print(
        f"2 instruments, both models and the covariances: {1e3 * ours:.1f} ms (target: at most 5)"
    )
    print(
        f"liouville alone by quad and brentq: {1e3 * theirs:.0f} ms, {theirs / ours:.0f} times that"
    )
    difference = np.abs(_figures(pair)[1] / by_scipy() - 1).max()
    print(f"Largest relative difference: {difference:.1e} (at most 1e-4)")
    later = _checkpoint(2, FIRST_PAST_CLOSE)
    [longer] = medians(lambda: _figures(later), repeats=300)
    print(f"With open, 1d and 5d too: {1e3 * longer:.1f} ms (at most 8)")
    [large] = medians(lambda: _figures(hundred), repeats=20)
    print(f"100 instruments: {1e3 * large:.0f} ms (at most 100)")
