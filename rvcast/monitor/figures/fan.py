"""Realized variance through a session, with a fan of forecasts from a checkpoint to the close."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from rvcast.monitor.figures import parts
from rvcast.monitor.figures.parts import Figure, SessionClock, Trace
from rvcast.monitor.figures.style import MUTED, WARN, Colours, translucent
from rvcast.pipeline.common.arrays import Floats, Ints
from rvcast.pipeline.market.hours.sessions import Session
from rvcast.pipeline.reporting.annualise import known_variance
from rvcast.pipeline.workspace.settings import Book
from rvcast.pipeline.workspace.settings.horizons import DAY, PAST_CLOSE

_PERCENT_SQUARED = 1e4


def variance_fan(
    book: Book,
    session: Session,
    colours: Colours,
    paths: pl.DataFrame,
    forecasts: pl.DataFrame,
    curve: pl.DataFrame | None = None,
    events: pl.DataFrame | None = None,
) -> Figure:
    """Draw each series in `colours`, from rows of `rv_path` and one model's rows of `forecasts`.

    The forecasts are those of one checkpoint, or none. Between the ends of the horizons the fan
    follows `curve`, which holds rows of `forecast_curve`; without any it is straight.
    """
    clock = SessionClock(book, session)
    issued = not forecasts.is_empty()
    done = clock.step(forecasts["checkpoint"][0]) if issued else len(session.ends)
    fans, lines = [], []
    for name, colour in colours.items():
        path = paths.filter(pl.col("step") <= len(session.ends), instrument=name).sort("step")
        steps, accrued = [0, *path["step"]], [0.0, *(path["accrued"] * _PERCENT_SQUARED)]
        lines += path_lines(clock, steps, accrued, done, name, colour, "%{y:.3f}")
        ahead = horizons(forecasts.filter(instrument=name), session)
        if not ahead.is_empty():
            fans += _fan(clock, ahead, step_variances(curve, name, session), name, colour)
    return parts.figure(
        fans + lines,
        (session.date, list(colours)),
        xaxis=clock.axis(),
        yaxis=parts.axis("realized variance, %²", rangemode="tozero"),
        **marks(clock, done if issued else None, events),
    )


def path_lines(
    clock: SessionClock,
    steps: Sequence[int],
    heights: Sequence[float],
    done: int,
    name: str,
    colour: str,
    value: str,
) -> list[Trace]:
    """Draw a path boldly up to the checkpoint at step `done`, and thinly after it."""
    known = int(np.searchsorted(steps, done, side="right"))
    return [
        parts.line(steps[part], heights[part], name, colour, pen, **clock.hover(steps[part], value))
        for part, pen in (
            (slice(known), {"width": 2}),
            (slice(max(known - 1, 0), None), {"width": 1}),
        )
    ]


def horizons(forecasts: pl.DataFrame, session: Session) -> pl.DataFrame:
    """Keep one row for each step at which a horizon ends within the session, in order of time."""
    ahead = forecasts.filter(
        ~pl.col("horizon").is_in([DAY, *PAST_CLOSE]), pl.col("last_step") <= len(session.ends)
    )
    return ahead.unique("last_step").sort("last_step")


def step_variances(curve: pl.DataFrame | None, name: str, session: Session) -> Floats | None:
    """The expected variance of each step of the session, or None if this series has no curve."""
    own = None if curve is None else curve.filter(instrument=name)
    if own is None or own.is_empty():
        return None
    expected = dict(zip(own["ts"].dt.epoch("us"), own["mean"], strict=True))
    return np.array([expected.get(end, 0.0) for end in session.ends.tolist()])


def variance_time(seen: int, ends: Ints, variances: Floats | None) -> tuple[Ints, Floats, Ints]:
    """The steps at which to draw a fan, a clock to interpolate it on, and where its knots are.

    The knots are the last step that was seen and the `ends` of the horizons. The clock is the
    expected variance so far, so a fan opens fastest where the market is expected to be busy.
    """
    knots = np.append(seen, ends).astype(np.int64)
    if variances is None:
        return knots, knots.astype(float), np.arange(len(knots))
    elapsed = np.append(0.0, variances[seen : knots[-1]].cumsum())
    return np.arange(seen, knots[-1] + 1), elapsed, knots - seen


def marks(clock: SessionClock, done: int | None, events: pl.DataFrame | None) -> dict[str, Any]:
    """Mark the checkpoint and each of the day's scheduled events, as entries of a layout."""
    names: dict[int, list[str]] = {}
    for at, name in [] if events is None else events.sort("ts").select("ts", "name").rows():
        names.setdefault(clock.step(at), []).append(parts.text(name))
    labels = [
        {
            "text": ", ".join(listed),
            "x": step,
            "xanchor": "right" if 2 * step > len(clock.labels) else "left",
            "y": 1,
            "yref": "y domain",
            "yanchor": "top",
            "yshift": -13 * (number % 3),  # So that neighbours do not overprint.
            "showarrow": False,
            "font": {"color": WARN},
        }
        for number, (step, listed) in enumerate(names.items())
    ]
    now = [] if done is None else [parts.rule("x", done, MUTED)]
    return {"shapes": now + [parts.rule("x", at, WARN) for at in names], "annotations": labels}


def bands(steps: Ints, outer: Sequence[Floats], inner: Sequence[Floats], hue: str) -> list[Trace]:
    """Shade two nested bands. Where fans overlap their colours mix, so the outer has an edge."""
    edge = {"mode": "lines", "line": {"color": translucent(hue, 0.45), "width": 0.8}}
    return [
        parts.band(steps.tolist(), outer[0], outer[1], translucent(hue, 0.08)) | edge,
        parts.band(steps.tolist(), inner[0], inner[1], translucent(hue, 0.16)),
    ]


def _fan(
    clock: SessionClock, ahead: pl.DataFrame, variances: Floats | None, name: str, colour: str
) -> list[Trace]:
    ends = ahead["last_step"].to_numpy()
    steps, elapsed, knots = variance_time(ahead["seen_steps"][0], ends, variances)
    known = ahead.select(known_variance()).item(0, 0)
    q05, q25, mean, q75, q95 = (
        _PERCENT_SQUARED * (known + np.interp(elapsed, elapsed[knots], [0, *stored]))
        for stored in ahead.select("q05", "q25", "mean", "q75", "q95")
    )
    hover = "expected %{y:.3f} (%{customdata[0]:.3f} to %{customdata[1]:.3f})"
    expected = parts.line(
        steps.tolist(),
        mean,
        name,
        colour,
        {"dash": "dot"},
        mode="lines+markers",
        marker={"color": colour, "size": (5 * np.isin(steps, ends)).tolist(), "line": {"width": 0}},
        cliponaxis=False,
        customdata=parts.pairs(q05, q95),
        **clock.hover(steps.tolist(), hover),
    )
    return [*bands(steps, (q05, q95), (q25, q75), colour), expected]
