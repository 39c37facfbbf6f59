"""The paper's last figure: the joint density of two RVs, narrowing onto the outcome."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime

import numpy as np
import polars as pl

from rvcast.monitor.figures import parts
from rvcast.monitor.figures.parts import Figure, Trace
from rvcast.monitor.figures.style import ACCENT, CLEAR, FAINT, INK, SLATE, Colours, translucent
from rvcast.pipeline.common.arrays import Floats
from rvcast.pipeline.models.outputs.prediction import Law
from rvcast.pipeline.reporting.annualise import (
    annualised,
    forecast_vol,
    horizons_per_year,
    known_variance,
)

MASSES = (0.95, 0.8, 0.5)
_DRAWS, _FEWEST_DRAWS, _NODES = 2000, 200, 44
_DEPTH = 50
"""The log density is cut off this far below the outermost contour, so that it stays finite."""


@dataclass(frozen=True, eq=False)
class Contours:
    """The log density of two variances to come, and the heights above which each of MASSES lies."""

    x: Floats
    y: Floats
    log_density: Floats  # (y, x)
    levels: Floats
    still: float
    """The chance that either price does not move at all, which has no density."""


def contours(law: Law) -> Contours | None:
    """Find the contours of a pair's law, given that both move. None if they seldom both do.

    The heights come from seeded draws, since near the close the density may have a pole at 0.
    """
    draws = law.sample(_DRAWS, rng=0)
    draws = draws[(draws > 0).all(1)]
    if len(draws) < _FEWEST_DRAWS:
        return None
    heights = law.logpdf(draws)
    levels = np.quantile(heights, 1 - np.array(MASSES))
    roots = np.sqrt(draws[heights >= levels[0]])
    low, high = roots.min(0), roots.max(0)
    # Few draws fall in the low corner, though the density there is high.
    low, high = np.maximum(low - (high - low) / 3, high / 1000), high + (high - low) / 8
    nodes = np.linspace(low, high, _NODES) ** 2
    grid = np.maximum(law.logpdf(np.stack(np.meshgrid(*nodes.T), axis=-1)), levels[0] - _DEPTH)
    # The axes stretch to the grid, so it is cut back to the outermost contour.
    up, across = (slice(max(0, at.min() - 1), at.max() + 2) for at in np.nonzero(grid >= levels[0]))
    still = 1 - len(draws) / _DRAWS
    return Contours(nodes[across, 0], nodes[up, 1], grid[up, across], levels, still)


def joint_density(
    pair: Colours, forecasts: pl.DataFrame, found: Mapping[datetime, Contours]
) -> Figure:
    """Shade the contours of the last checkpoint in `found`, and outline those of earlier ones.

    `forecasts` holds one model's rows for the session. The density is that of the day's two RVs,
    and the axes show each RV as an annualised volatility.
    """
    *earlier, at = sorted(found)
    days = [forecasts.filter(horizon="day", instrument=name) for name in pair]

    def trace(time: datetime, level: int) -> Trace:
        own = found[time]
        rows = [
            day.filter(checkpoint=time).select(known_variance(), horizons_per_year()).row(0)
            for day in days
        ]
        x, y = (
            annualised(known + to_come, per_year)
            for (known, per_year), to_come in zip(rows, (own.x, own.y), strict=True)
        )
        return {
            "type": "contour",
            "x": x.round(8).tolist(),
            "y": y.round(8).tolist(),
            "z": (own.log_density - own.levels[level]).round(2).tolist(),
            "contours": {"type": "constraint", "operation": "<", "value": 0},
            "hoverinfo": "skip",
        }

    outline = {"fillcolor": CLEAR, "line": {"color": FAINT, "width": 1}}
    shaded = {"fillcolor": translucent(SLATE, 0.24), "line": {"color": ACCENT, "width": 1}}
    traces = [trace(time, 0) | outline for time in earlier]
    traces += [trace(at, level) | shaded for level in range(len(MASSES))]

    shapes = []
    for column, label, symbol in (("mean", "expected", "circle"), ("actual", "outcome", "cross")):
        x, y = (day.filter(checkpoint=at).select(forecast_vol(column)).item() for day in days)
        if x is not None and y is not None:
            marker = {"color": INK, "symbol": symbol, "size": 5 if column == "mean" else 8}
            style = {"mode": "markers", "marker": marker, "hovertemplate": "%{x:.1%}, %{y:.1%}"}
            traces.append(parts.line([x], [y], label, INK) | style)
            if column == "actual":
                shapes = [parts.rule("x", x), parts.rule("y", y)]

    # The axes stay still as the slider moves.
    extents = [day.select(forecast_vol("q05").min(), forecast_vol("q95").max()) for day in days]
    traces.append(parts.room_for(*(extent.row(0) for extent in extents)))
    across, up = (
        {
            "title": {"text": parts.text(name), "font": {"color": colour}},
            "tickformat": ".1~%",
            "showgrid": True,
            "ticks": "",
        }
        for name, colour in pair.items()
    )
    subject = forecasts["session_date"][0], list(pair)
    return parts.figure(traces, subject, xaxis=across, yaxis=up, shapes=shapes)
