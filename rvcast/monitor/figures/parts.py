"""The traces, axes and marks that figures are made of."""

import html
import math
from collections.abc import Sequence
from datetime import date, datetime
from typing import Any

import polars as pl

from rvcast.monitor.figures.style import HOUSE_STYLE, MUTED
from rvcast.pipeline.common.arrays import Floats
from rvcast.pipeline.market import clock
from rvcast.pipeline.market.hours.sessions import Session
from rvcast.pipeline.workspace.settings import Book

Figure = dict[str, Any]
Trace = dict[str, Any]

_TICK_MINUTES, _MOST_TICKS = (5, 15, 30, 60, 120, 240), 8


def text(name: str) -> str:
    """Escape a user's name, since Plotly reads tags and %{templates} in a label."""
    return html.escape(name, quote=False).replace("%", "&#37;")


def values(column: pl.Series | Floats | Sequence[Any]) -> list[Any]:
    """Prepare a column for JSON: dates as text, numbers rounded, and null for the non-finite."""
    listed = column.to_list() if isinstance(column, pl.Series) else column
    return [_plain(value) for value in listed]


def _plain(value: object) -> object:
    if isinstance(value, float):
        return float(f"{value:.7g}") if math.isfinite(value) else None
    return str(value) if isinstance(value, date) else value


def line(x: Any, y: Any, name: str, colour: str, style: Trace | None = None, **more: Any) -> Trace:
    pen = {"color": colour, "width": 1.6} | (style or {})
    points = {"x": values(x), "y": values(y), "name": text(name)}
    return {**points, "mode": "lines", "line": pen, "marker": {"color": colour, "size": 5}} | more


def bars(x: Any, y: Any, name: str, colour: str, **more: Any) -> Trace:
    points = {"x": values(x), "y": values(y), "name": text(name)}
    return {**points, "type": "bar", "marker": {"color": colour, "line": {"width": 0}}} | more


def band(x: Any, low: Any, high: Any, fill: str) -> Trace:
    across = values(x)
    return {
        "x": across + across[::-1],
        "y": values(low) + values(high)[::-1],
        "mode": "none",
        "fill": "toself",
        "fillcolor": fill,
        "hoverinfo": "skip",
    }


def room_for(x: Any, y: Any) -> Trace:
    """Hold the axes open with unseen points. A set range would undo the user's zoom on change."""
    return {"x": values(x), "y": values(y), "mode": "markers", "opacity": 0, "hoverinfo": "skip"}


def pairs(low: Any, high: Any) -> list[list[Any]]:
    """Zip two columns into a trace's `customdata`, for its hover label."""
    return [list(pair) for pair in zip(values(low), values(high), strict=True)]


def rule(axis: str, at: float | str, colour: str = MUTED, dash: str = "dot") -> dict[str, Any]:
    """Draw a line across the plot, at this value of axis x or y."""
    other = "y" if axis == "x" else "x"
    ends = {f"{axis}0": at, f"{axis}1": at, f"{other}0": 0, f"{other}1": 1}
    pen = {"color": colour, "width": 1, "dash": dash}
    return {
        "type": "line",
        "line": pen,
        f"{axis}ref": axis,
        f"{other}ref": f"{other} domain",
    } | ends


def clock_axis(labels: Sequence[str], zone: str, bar_minutes: int) -> dict[str, Any]:
    """Make an axis that counts steps and shows the wall clock after 0, 1, ... steps.

    Counting steps closes up lunch breaks, and keeps the repeated hour of an autumn night in order.
    """
    length = (len(labels) - 1) * bar_minutes
    every = next((n for n in _TICK_MINUTES if length / n <= _MOST_TICKS), _TICK_MINUTES[-1])
    ticks = [
        step
        for step, time in enumerate(labels)
        if (int(time[:2]) * 60 + int(time[3:5])) % every == 0
    ]
    if len(ticks) < 2:  # The grid is off the clock's multiples.
        ticks = list(range(0, len(labels), max(1, every // bar_minutes)))
    return axis(
        zone,
        tickvals=ticks,
        ticktext=[labels[step][:5] for step in ticks],
        range=[0, len(labels) - 1],
    )


class SessionClock:
    """Places a session's instants on an axis that counts its steps."""

    def __init__(self, book: Book, session: Session) -> None:
        self._book, self._session = book, session
        times = (clock.instant(time) for time in (session.starts[0], *session.ends))
        self.labels = [f"{time.astimezone(book.zone):%H:%M %Z}" for time in times]

    def step(self, at: datetime) -> int:
        return self._session.steps_done(at)

    def axis(self) -> dict[str, Any]:
        return clock_axis(self.labels, self._book.timezone, self._book.bar_minutes)

    def hover(self, steps: Sequence[int], value: str) -> Trace:
        """Label each point with its time, followed by this template of its value."""
        times = [self.labels[step] for step in steps]
        return {"text": times, "hovertemplate": f"%{{text}}: {value}"}


def axis(title: str = "", **more: Any) -> dict[str, Any]:
    return {"title": {"text": title}, **more}


def date_axis(days: pl.Series) -> dict[str, Any]:
    """Make an axis of sessions. Left alone, Plotly would mark the hours between a few of them."""
    first, last = days.sort().gather([0, -1])
    if (last - first).days > 10:
        return axis(type="date", hoverformat="%Y-%m-%d")
    ticks = values(days.unique().sort())
    return axis(type="date", tickvals=ticks, tickformat="%e %b", hoverformat="%Y-%m-%d")


def figure(traces: list[Trace], subject: object, **layout: Any) -> Figure:
    """Make a figure whose zoom outlives each update for as long as `subject` stays the same."""
    shared = {"uirevision": repr(subject), "template": {"layout": HOUSE_STYLE}}
    return {"data": traces, "layout": shared | layout}
