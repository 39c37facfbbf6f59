"""Figures of a fit: adaptive's shape, and liouville's clock, activity and daily law."""

from statistics import NormalDist

import numpy as np
import polars as pl

from rvcast.monitor.figures import parts
from rvcast.monitor.figures.parts import Figure
from rvcast.monitor.figures.style import ACCENT, INK, MUTED, WASH, Colours, translucent
from rvcast.pipeline.common.arrays import Flags, Floats
from rvcast.pipeline.reporting.annualise import session_vol
from rvcast.pipeline.reporting.first_steps import unseen
from rvcast.pipeline.workspace.settings import Book

Z90 = NormalDist().inv_cdf(0.95)
"""A normal law has 90% of its mass within this many standard deviations of its mean."""

_MOST_ERROR_BARS = 20


def expected_shape(book: Book, colours: Colours, shape: pl.DataFrame) -> Figure:
    """Draw each step's expected and usual volatility, from rows of `adaptive_shape`."""
    traces, times = [], list[str]()
    for name, colour in colours.items():
        own = shape.filter(instrument=name).sort("step")
        times = own["step_time"].to_list() or times
        for column, pen in (("usual", {"dash": "dot", "width": 1}), ("expected", {})):
            seen = np.where(unseen_steps(book, own, "usual"), np.nan, own[column])
            vol = session_vol(seen * len(own), book)
            hover = {
                "customdata": times,
                "hovertemplate": f"to %{{customdata}}: {column} %{{y:.1%}}",
            }
            traces.append(parts.line(own["step"] - 0.5, vol, name, colour, pen, **hover))
    return parts.figure(
        traces,
        list(colours),
        xaxis=_step_axis(book, times),
        yaxis=parts.axis("annualised volatility", tickformat=".0%", rangemode="tozero"),
    )


def intraday_clock(book: Book, colours: Colours, clocks: pl.DataFrame) -> Figure:
    """Draw the minutes of a session's variance in each step, from rows of `seasonality`."""
    traces, times = [], []
    for name, colour in colours.items():
        own = clocks.filter(instrument=name).sort("step")
        if own.is_empty():
            continue
        times = own["step_time"].to_list()
        hover = {"customdata": times, "hovertemplate": "to %{customdata}: %{y:.1f} minutes"}
        pen = {"shape": "hvh", "width": 1.4}
        minutes = np.where(unseen_steps(book, own, "rho"), np.nan, own["minutes"])
        traces.append(parts.line(own["step"] - 0.5, minutes, name, colour, pen, **hover))
    return parts.figure(
        traces,
        list(colours),
        xaxis=_step_axis(book, times),
        yaxis=parts.axis("minutes of variance per step", rangemode="tozero"),
        shapes=[parts.rule("y", book.bar_minutes, INK)],
    )


def unseen_steps(book: Book, steps: pl.DataFrame, column: str) -> Flags:
    """Flag those of one instrument's steps, in order, that show too little for want of an open."""
    return unseen(steps[column].to_list(), steps["step_time"].to_list(), book.bar_minutes)


def activity(colours: Colours, rows: pl.DataFrame) -> Figure:
    """Draw the activity m with its 90% interval, fit by fit, from rows of `activity`."""
    traces = []
    for name, colour in colours.items():
        own = rows.filter(instrument=name)
        days, m, error = own["session_date"], own["m"], Z90 * own["std_error"]
        trace = parts.line(days, m, name, colour, hovertemplate="%{x}: %{y:.1f}")
        if len(own) > _MOST_ERROR_BARS:
            traces.append(parts.band(days, m - error, m + error, translucent(colour, 0.14)))
        else:
            trace |= {
                "mode": "lines+markers",
                "error_y": {"array": parts.values(error), "color": colour, "thickness": 1},
            }
        traces.append(trace)
    return parts.figure(
        traces,
        list(colours),
        xaxis=parts.date_axis(rows["session_date"]),
        yaxis=parts.axis("m", rangemode="tozero"),
    )


def typical_vol(log_total: Floats, book: Book) -> Floats:
    """The annualised volatility of the average instrument, given the log of the summed RVs."""
    return session_vol(np.exp(log_total) / len(book.instruments), book)


def daily_law(book: Book, daily: pl.DataFrame, sigma: float) -> Figure:
    """Draw each session's RV against the law that the fit gives it, from rows of `daily_fit`."""
    daily = daily.drop_nulls("mu").drop_nans("mu").sort("day")
    days, mu, spread = daily["day"], daily["mu"].to_numpy(), Z90 * sigma
    realized, low, median, high = (
        typical_vol(y, book) for y in (daily["log_rv"].to_numpy(), mu - spread, mu, mu + spread)
    )
    hover = {"hovertemplate": "%{x}: %{y:.1%}"}
    dots = {"mode": "markers", "marker": {"color": MUTED, "size": 3}}
    traces = [
        parts.band(days, low, high, WASH),
        parts.line(days, realized, "realized", MUTED) | hover | dots,
        parts.line(days, median, "fitted", ACCENT, {"width": 1.3}) | hover,
    ]
    return parts.figure(
        traces,
        "daily",
        xaxis=parts.date_axis(days),
        yaxis=parts.axis("annualised volatility", tickformat=".0%", rangemode="tozero"),
    )


def _step_axis(book: Book, ends: list[str]) -> dict[str, object]:
    """Make a clock axis from the times at which the steps end. The fit's own hours decide it."""
    if not ends:
        return parts.axis()
    opens = int(ends[0][:2]) * 60 + int(ends[0][3:]) - book.bar_minutes
    labels = [f"{opens // 60 % 24:02d}:{opens % 60:02d}", *ends]
    return parts.clock_axis(labels, book.timezone, book.bar_minutes)
