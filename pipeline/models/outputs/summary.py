"""What a fit has learned, as a row of the table `fits`."""

from collections.abc import Mapping, Sequence
from datetime import date
from typing import Any

import numpy as np

from rvcast.pipeline.market.clock import instant
from rvcast.pipeline.models.adaptive import drivers
from rvcast.pipeline.models.adaptive.forecaster import AdaptiveForecaster
from rvcast.pipeline.models.adaptive.learner import AdaptiveLearner
from rvcast.pipeline.models.adaptive.margins import Margins
from rvcast.pipeline.models.book import BookFit, Learner
from rvcast.pipeline.models.constants.inputs import DRIVERS
from rvcast.pipeline.models.inputs.history import LONG_MEMORY, MEMORY, window
from rvcast.pipeline.models.liouville.daily_inference import infer

Row = dict[str, Any]


def estimates(learner: Learner, fit: BookFit) -> Row:
    """Describe the parameters of a fit on the learner's whole history."""
    spec, parameters = learner.spec, [forecaster.parameters for forecaster in fit.paper]
    inference = infer(spec.daily_model, *learner.paper[0].daily_series())
    paper_m, paper_error = np.hstack([it.single_step_activity() for it in learner.paper])
    dates = learner.history.dates[window(len(learner.history))].tolist()
    days, y, mu = learner.paper[0].in_sample(parameters[0])
    ends = [minute + spec.bar_minutes for minute in spec.step_minutes]
    return {
        "first_session": dates[0],
        "last_session": dates[-1],
        "sessions": len(dates),
        "daily_model": spec.daily_model,
        "sigma": float(parameters[0].daily.sigma),
        "coefficients": _named(("name", "estimate", "std_error"), inference.coefficients),
        "diagnostics": _named(("name", "statistic", "p_value"), inference.diagnostics),
        "activity_method": spec.activity_method,
        "series": _records(
            instrument=spec.series,
            m=paper_m,
            std_error=paper_error,
            rho=np.concatenate([forecaster.rho[0].T for forecaster in fit.paper]),
        ),
        "predictive_series": [] if spec.single_steps else _predictive_series(learner, fit),
        "step_times": [f"{minute // 60 % 24:02d}:{minute % 60:02d}" for minute in ends],
        "daily_fit": _records(
            day=days, log_rv=y, mu=[None if np.isnan(v) else v for v in mu.tolist()]
        ),
        "driver_sizes": _driver_sizes(learner.adaptive[0], fit.adaptive[0]),
    }


def expectations(learner: Learner, fit: BookFit, day: date) -> Row:
    """Describe what a fit expects of the session that it serves."""
    parts = [
        np.concatenate(part) for part in zip(*map(_shape_and_bands, fit.adaptive), strict=True)
    ]
    names = ("sessions", "usual", "expected", "band_open", "band_midday")
    shares = learner.adaptive[0].history.clocks.shares()
    return {
        "mu": float(fit.paper[0].mu[0]),
        "adaptive_series": _records(
            instrument=learner.spec.series, **dict(zip(names, parts, strict=True))
        ),
        "events": _events(learner.adaptive[0], day),
        "foreign_clocks": _records(zone=list(shares), share=list(shares.values())),
    }


def activities(row: Mapping[str, Any]) -> list[Row]:
    """Give each series' columns of the view `activity`, from a row of `fits`."""
    chosen = {item["instrument"]: item for item in row["predictive_series"] or ()}
    return [
        {key: item[key] for key in ("instrument", "m", "std_error")}
        | {"method": row["activity_method"]}
        | {"paper_m": item["m"], "paper_std_error": item["std_error"]}
        | dict.fromkeys(("m_open", "m_midday", "m_close"), item["m"])
        | {"scale": 1.0}
        | chosen.get(item["instrument"], {})
        for item in row["series"]
    ]


def _predictive_series(learner: Learner, fit: BookFit) -> list[Row]:
    """Give each series' m as it is in use, on average and at three times of day, and its scale."""
    found = []
    for columns, own, forecaster in zip(learner.spec.groups, learner.paper, fit.paper, strict=True):
        m, factors = forecaster.parameters.m, forecaster.parameters.factors
        found += _records(
            instrument=learner.spec.series[columns],
            m=m,
            std_error=own.errors_of_m(forecaster.parameters),
            m_open=m * factors[0],
            m_midday=m * factors[len(factors) // 2],
            m_close=m * factors[-1],
            scale=forecaster.scale[0],
        )
    return found


def _shape_and_bands(forecaster: AdaptiveForecaster) -> list[np.ndarray]:
    """Give each series' sessions, its steps' usual and expected variances, and its two bands."""
    before, fitted = forecaster.predictors, forecaster.parameters
    variance = before.variance(slice(None))[0]
    year = np.exp(before.daily[0, :, before.daily_names.index(f"level_{MEMORY}")])
    usual = variance / before.clock_multiplier[0] ** 2 * year
    knots = np.eye(len(fitted.knots))[_moments(fitted.knots, len(variance))]
    knots = np.repeat(knots[:, None], len(year), axis=1)
    mixtures = fitted.dispersion.at(knots, np.ones((len(knots), 1)))
    errors = Margins(*mixtures, np.zeros(mixtures[0].shape[:-1]))[:, 0]
    low, high = errors.quantile(np.array([0.05, 0.95])[:, None, None])
    expected = variance * before.event_multiplier[0] ** 2
    return [before.sessions[0].astype(int), usual.T, expected.T, *np.sqrt(high / low)]


def _moments(knots: np.ndarray, steps: int) -> list[int]:
    """Give the positions of the knots at the open and nearest to the middle of the session."""
    return [0, int(np.abs(knots - steps / 2).argmin())]


def _driver_sizes(learner: AdaptiveLearner, forecaster: AdaptiveForecaster) -> list[Row]:
    """Give the root mean square of each driver's log factor over the window, at two moments."""
    training, fitted, grid = learner.training, forecaster.parameters, learner.history.grid
    past, found = window(len(grid)), []
    for moment, knot in zip(
        ("open", "midday"), _moments(fitted.knots, len(grid.slots)), strict=True
    ):
        values = training.rows[knot, past][training.used[knot, past]][:, : len(training.inputs)]
        logs = drivers.log_factors(training.inputs, values, np.eye(len(fitted.knots))[knot], fitted)
        sizes = np.sqrt((logs**2).sum(0) / max(len(logs), 1))
        found += _records(moment=[moment] * len(sizes), driver=DRIVERS, size=sizes)
    return found


def _events(learner: AdaptiveLearner, day: date) -> list[Row]:
    """List each kind of event that the fit has met or expects, with its times on this day."""
    history, effects = learner.history, learner.lagged.events
    since = history.grid.dates[-LONG_MEMORY:][0].item()
    recent = [event for event in history.events if event.date >= since]
    found = []
    for kind, event in sorted({(e.name, e.during_hours): e for e in recent}.items()):
        effect = effects.effect(event, len(history.grid))
        today = [e for e in recent if e.date == day and (e.name, e.during_hours) == kind]
        found.append(
            {
                "name": event.name,
                "during_hours": event.during_hours,
                "occurrences": effect.occurrences,
                "weight": effect.weight,
                "multiplier": effects.variance_multiple(effect),
                "times": [instant(e.time) for e in today],
            }
        )
    return found


def _named(names: tuple[str, ...], rows: Sequence[tuple[Any, ...]]) -> list[Row]:
    return [dict(zip(names, row, strict=True)) for row in rows]


def _records(**columns: Any) -> list[Row]:
    lists = [c.tolist() if isinstance(c, np.ndarray) else c for c in columns.values()]
    return _named(tuple(columns), list(zip(*lists, strict=True)))
