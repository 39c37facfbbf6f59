"""Model: what a fit has learned, for adaptive first and then for the paper's model."""

from datetime import date, datetime
from itertools import chain
from typing import Any

import numpy as np
import polars as pl

from rvcast.monitor.choices import LIVE, shown_colours
from rvcast.monitor.figures import fit as figures
from rvcast.monitor.figures.risk import correlation_matrix
from rvcast.monitor.figures.style import Colours
from rvcast.monitor.pages.moment import Visit
from rvcast.monitor.source import BookViews
from rvcast.pipeline.models.liouville.daily import bound_warning
from rvcast.pipeline.reporting.first_steps import unseen_remark
from rvcast.pipeline.reporting.fit_tables import residual_tests
from rvcast.pipeline.reporting.remarks import narrow_bands
from rvcast.pipeline.workspace.settings.horizons import REST


def build(visit: Visit) -> dict[str, Any]:
    """Describe the last fit up to the chosen session, or else the first. By default, the newest."""
    data, query, moment = visit.data, visit.query, visit.moment
    day = moment.day if moment and visit.asked.timed else date.max
    fits = data.frame(
        "FROM fits WHERE book = $1 "
        "ORDER BY session_date > $2, abs(session_date - $2), fitted_at DESC LIMIT 1",
        day,
    )
    if fits.is_empty():
        return {"fit": None}
    fit, shown = fits.row(0, named=True), shown_colours(query, data)
    return {
        "fit": fit,
        "shown": shown,
        "narrow": narrow_bands(fit["activity_method"]),
        "adaptive": _adaptive(data, fit["fit_id"], shown),
        "dependence": _dependence(data, moment.at) if moment and moment.source == LIVE else None,
        **_intraday(data, fit["fit_id"], shown),
        **_daily(data, fit),
    }


def _of_fit(data: BookViews, view: str, fit_id: str) -> pl.DataFrame:
    return data.frame(f"FROM {view} WHERE book = $1 AND fit_id = $2", fit_id)


def _in_order(data: BookViews, rows: pl.DataFrame) -> list[dict[str, Any]]:
    by_name = {row["instrument"]: row for row in rows.to_dicts()}
    return [by_name[name] for name in data.book.series if name in by_name]


def _unseen(data: BookViews, shown: Colours, steps: pl.DataFrame, column: str) -> str | None:
    """Say which steps the chart of this column leaves out."""
    drawn = (steps.filter(instrument=name).sort("step") for name in shown)
    times = (own["step_time"].filter(figures.unseen_steps(data.book, own, column)) for own in drawn)
    return unseen_remark(chain(*times))


def _adaptive(data: BookViews, fit_id: str, shown: Colours) -> dict[str, Any] | None:
    """Describe adaptive's part of a fit. None for a fit that was stored without one."""
    shape = _of_fit(data, "adaptive_shape", fit_id)
    if shape.is_empty():
        return None
    sizes = _of_fit(data, "driver_sizes", fit_id).select("driver", "moment", "size").rows()
    events = _of_fit(data, "event_weights", fit_id).sort("weight", "name", descending=[True, False])
    return {
        "shape": figures.expected_shape(data.book, shown, shape),
        "unseen": _unseen(data, shown, shape, "usual"),
        "series": _in_order(data, _of_fit(data, "adaptive_series", fit_id)),
        # A driver's size is that of its log factor on variance, so volatility gets half.
        "drivers": {(driver, moment): np.expm1(size / 2) for driver, moment, size in sizes},
        "events": events.to_dicts(),
        "clocks": _of_fit(data, "foreign_clocks", fit_id).sort("zone").to_dicts(),
    }


def _dependence(data: BookViews, at: datetime | None) -> dict[str, Any] | None:
    """Draw how adaptive's forecast ties the instruments' variances to the close."""
    if at is None or len(data.book.instruments) == 1:
        return None
    pairs = data.frame(
        "SELECT instrument_a, instrument_b, correlation FROM forecast_pairs "
        "WHERE book = $1 AND checkpoint = $2 AND model = 'adaptive' AND horizon = $3",
        at,
        REST,
    )
    return {"at": at, "figure": correlation_matrix(data.book.instruments, pairs)}


def _intraday(data: BookViews, fit_id: str, shown: Colours) -> dict[str, Any]:
    """Describe liouville's intraday clock and its activity."""
    activity = data.frame(
        "FROM activity WHERE book = $1 "
        "QUALIFY fitted_at = max(fitted_at) OVER (PARTITION BY session_date) ORDER BY session_date"
    )
    clocks = _of_fit(data, "seasonality", fit_id)
    busiest = clocks.sort("minutes").group_by("instrument").last()
    return {
        "series": _in_order(data, activity.filter(fit_id=fit_id).join(busiest, on="instrument")),
        "steps": clocks["step"].max(),
        "clock": figures.intraday_clock(data.book, shown, clocks),
        "unseen": _unseen(data, shown, clocks, "rho"),
        "activity": figures.activity(shown, activity),
        "fit_count": activity["session_date"].n_unique(),
    }


def _daily(data: BookViews, fit: dict[str, Any]) -> dict[str, Any]:
    """Set each session of the fit's window against the law that the fit gives it, in sample."""
    spread = figures.Z90 * fit["sigma"]
    estimates = np.array([coefficient["estimate"] for coefficient in fit["coefficients"]])
    page = {
        "prior": figures.typical_vol(fit["mu"] + np.array([-spread, 0, spread]), data.book),
        "at_bound": bound_warning(fit["daily_model"], estimates),
        "residual_tests": residual_tests(fit["diagnostics"]),
        "daily": None,
    }
    daily = _of_fit(data, "daily_fit", fit["fit_id"]).fill_nan(None).drop_nulls()
    if len(daily) < 2:
        return page
    y, errors = daily["log_rv"].to_numpy(), (daily["log_rv"] - daily["mu"]).to_numpy()
    return page | {
        "daily": figures.daily_law(data.book, daily, fit["sigma"]),
        "explained": 1 - np.mean(errors**2) / np.var(y) if np.ptp(y) else None,
        "held": np.mean(np.abs(errors) <= spread),
    }
