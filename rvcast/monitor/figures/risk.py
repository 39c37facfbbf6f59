"""Figures of risk: a price's cone, a portfolio's value at risk, and a matrix of correlations."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from rvcast.monitor.figures import fan, parts
from rvcast.monitor.figures.parts import Figure, SessionClock
from rvcast.monitor.figures.style import BAD, COLD, HOT, INK, SLATE, translucent
from rvcast.pipeline.market.hours.sessions import Session
from rvcast.pipeline.workspace.settings import Book

_TAILS = ("q01", "q05", "q95", "q99")
_MOST_NUMBERED, _MOST_NAMED = 8, 30


def price_cone(
    book: Book,
    session: Session,
    colour: str,
    paths: pl.DataFrame,
    prices: pl.DataFrame,
    curve: pl.DataFrame | None = None,
    events: pl.DataFrame | None = None,
) -> Figure:
    """Draw one instrument's price and its cone, from one checkpoint's rows of `forecast_prices`.

    The cone is exact at the ends of the horizons. Between them, the square of its width in log
    price grows with the expected variance in `curve`.
    """
    clock = SessionClock(book, session)
    name, price, at, priced_at = prices.select(
        "instrument", "price", "checkpoint", "priced_at"
    ).row(0)
    # Where the feed is behind, the cone opens from the last price that was seen.
    done, seen = clock.step(at), clock.step(priced_at)
    last_steps = pl.Series([clock.step(end) for end in prices["horizon_end"]])
    ahead = fan.horizons(prices.with_columns(last_step=last_steps), session)
    variances = fan.step_variances(curve, name, session)
    steps, elapsed, knots = fan.variance_time(seen, ahead["last_step"].to_numpy(), variances)
    returns = np.log(ahead.select(_TAILS).to_numpy().T / price)
    squares = np.array([np.interp(elapsed, elapsed[knots], [0, *r * abs(r)]) for r in returns])
    q01, q05, q95, q99 = price * np.exp(np.sign(squares) * np.sqrt(abs(squares)))

    path = paths.filter(pl.col("step") <= len(session.ends), instrument=name).sort("step")
    traded = path["step"].to_list(), path["price"].to_list()
    edge = {"mode": "markers", "opacity": 0, "customdata": parts.pairs(q05, q95)}
    hover = clock.hover(steps.tolist(), "90% from %{customdata[0]:,.6~r} to %{customdata[1]:,.6~r}")
    traces = [
        *fan.bands(steps, (q01, q99), (q05, q95), colour),
        parts.line(steps.tolist(), [price] * len(steps), name, colour) | edge | hover,
        *fan.path_lines(clock, *traded, done, name, colour, "%{y:,.6~r}"),
    ]
    return parts.figure(
        traces,
        (session.date, name),
        xaxis=clock.axis(),
        yaxis=parts.axis(tickformat=",.6~r"),
        **fan.marks(clock, done, events),
    )


def value_at_risk(
    book: Book, session: Session, rows: pl.DataFrame, done: int, events: pl.DataFrame | None = None
) -> Figure:
    """Draw the range of profit at each checkpoint, with the outcomes that are known.

    `rows` are those of `portfolio_risk` for one portfolio and horizon.
    """
    clock, rows = SessionClock(book, session), rows.sort("checkpoint")
    steps = [clock.step(at) for at in rows["checkpoint"]]
    q01, q05, q95, q99 = (rows[name].to_numpy() for name in _TAILS)
    hover = clock.hover(steps, "value at risk %{customdata[0]:,.0f} (95%: %{customdata[1]:,.0f})")
    breached = (rows["actual"] < rows["q01"]).fill_null(False)
    traces = [
        *fan.bands(np.array(steps), (q01, q99), (q05, q95), SLATE),
        parts.line(steps, q01, "99%", INK, customdata=parts.pairs(-q01, -q05), **hover),
    ]
    if len(rows) == 1:  # A band through one checkpoint has no width, so a whisker stands for it.
        whisker = {"array": parts.values(q99 - q01), "arrayminus": [0], "color": SLATE}
        traces[-1] |= {"mode": "markers", "error_y": whisker | {"symmetric": False}}
    for wanted, colour, size in ((~breached, SLATE, 5), (breached, BAD, 7)):
        own = pl.Series(steps).filter(wanted).to_list()
        marker = {"mode": "markers", "marker": {"color": colour, "size": size}, "cliponaxis": False}
        outcome = parts.line(own, rows["actual"].filter(wanted), "outcome", colour)
        traces.append(outcome | marker | clock.hover(own, "outcome %{y:+,.0f}"))
    return parts.figure(
        traces,
        (session.date, rows["portfolio"][0], rows["horizon"][0]),
        xaxis=clock.axis(),
        yaxis=parts.axis("profit", tickformat="~s", zeroline=True, zerolinecolor=SLATE),
        **fan.marks(clock, done, events),
    )


def correlation_matrix(names: Sequence[str], pairs: pl.DataFrame) -> Figure:
    """Draw the `correlation` of each `instrument_a` and `instrument_b`, given in either order."""
    place = {name: number for number, name in enumerate(names)}
    matrix = np.where(np.eye(len(names)), 1, np.nan)
    for a, b, value in pairs.select("instrument_a", "instrument_b", "correlation").rows():
        if a in place and b in place and value is not None:
            matrix[place[a], place[b]] = matrix[place[b], place[a]] = value
    labels, numbered = [parts.text(name) for name in names], len(names) <= _MOST_NUMBERED
    depth = 0.4 if numbered else 0.85  # Where numbers are written, the colour only assists.
    cells = {
        "type": "heatmap",
        "x": labels,
        "y": labels,
        "z": [parts.values(row) for row in matrix.round(3)],
        "zmin": -1,
        "zmax": 1,
        "colorscale": [
            [0, translucent(COLD, depth)],
            [0.5, translucent(COLD, 0)],
            [0.5, translucent(HOT, 0)],
            [1, translucent(HOT, depth)],
        ],
        "showscale": not numbered,
        "colorbar": {"thickness": 8, "outlinewidth": 0, "dtick": 0.5},
        "xgap": int(len(names) <= _MOST_NAMED),
        "ygap": int(len(names) <= _MOST_NAMED),
        "texttemplate": "%{z:.2f}" if numbered else "",
        "textfont": {"color": INK, "size": 12},
        "hovertemplate": "%{y} and %{x}: %{z:.2f}<extra></extra>",
    }
    side = parts.axis(type="category", showgrid=False, showline=False, ticks="")
    side |= {"tickfont": {"size": 11 if numbered else 9}}
    if len(names) <= _MOST_NAMED:
        side["dtick"] = 1
    return parts.figure(
        [cells],
        list(names),
        xaxis=side | {"tickangle": 0 if numbered else -90},
        yaxis=side | {"autorange": "reversed"},
    )
