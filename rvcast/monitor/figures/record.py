"""The track record's figures. Hues belong to instruments, so models differ by their pens."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from rvcast.monitor.figures import parts
from rvcast.monitor.figures.parts import Figure, Trace
from rvcast.monitor.figures.style import ACCENT, FAINT, INK, MUTED, colours_of
from rvcast.pipeline.evaluation.scores import THIRDS
from rvcast.pipeline.models.outputs.forecast_rows import QUANTILES
from rvcast.pipeline.models.outputs.prediction import LEVELS
from rvcast.pipeline.reporting.comparison import model_names, summarise

WINDOW = 60
"""Coverage is averaged over this many sessions."""

_PENS = {
    "adaptive": (INK, "solid"),
    "liouville": (FAINT, "solid"),
    "har_accrued": (MUTED, "dot"),
    "har": (MUTED, "dash"),
    "garch": (FAINT, "dashdot"),
}
_WEAKER_BASELINES = ("har", "garch")
_LEGEND = {"showlegend": True, "hovermode": "x unified"}


def _pens(scores: pl.DataFrame) -> dict[str, tuple[str, str]]:
    """The colour and dash of each model that has scores. A user's own models take the hues."""
    names = model_names(scores)
    hues = colours_of(name for name in names if name not in _PENS)
    return {name: _PENS.get(name) or (hues[name], "solid") for name in names}


def _calibrated(scores: pl.DataFrame) -> dict[str, tuple[str, str]]:
    """The pens of the models whose coverage is drawn: the weaker baselines would crowd it."""
    return {name: pen for name, pen in _pens(scores).items() if name not in _WEAKER_BASELINES}


def _line(model: str, pen: tuple[str, str], x: pl.Series, y: pl.Series, form: str) -> Trace:
    colour, dash = pen
    style = {"dash": dash, "width": 1.8 if dash == "solid" else 1.2}
    mode = "lines+markers" if len(x) < 20 else "lines"
    return parts.line(x, y, model, colour, style, mode=mode, hovertemplate=f"%{{y:{form}}}")


def savings(daily: pl.DataFrame, reference: str, subject: object) -> Figure:
    """Draw the reference's daily pinball loss less each model's, summed over time."""
    pairs = daily.join(daily.filter(model=reference), on="session_date").sort("session_date")
    traces = []
    for model, pen in _pens(daily).items():
        own = pairs.filter(model=model)
        if model != reference and not own.is_empty():
            saved = (own["pinball_right"] - own["pinball"]).fill_nan(0).fill_null(0).cum_sum()
            traces.append(_line(model, pen, own["session_date"], saved, ".3f"))
    return parts.figure(
        traces,
        subject,
        xaxis=parts.date_axis(daily["session_date"]),
        yaxis=parts.axis("pinball loss saved", rangemode="tozero"),
        shapes=[parts.rule("y", 0)],
        **_LEGEND,
    )


def coverage_over_time(daily: pl.DataFrame, subject: object) -> Figure:
    # In a long record, the first few sessions' noise would set the scale.
    fewest = WINDOW if daily["session_date"].n_unique() > 2 * WINDOW else 1
    traces = []
    for model, pen in _calibrated(daily).items():
        own = daily.filter(model=model)
        held, count = (
            column.rolling_sum(WINDOW, min_samples=fewest)
            for column in (own["coverage90"] * own["forecasts"], own["forecasts"])
        )
        traces.append(_line(model, pen, own["session_date"], held / count, ".1%"))
    return _coverage(traces, subject, parts.date_axis(daily["session_date"]))


def coverage_by_third(scores: pl.DataFrame, subject: object) -> Figure:
    thirds = summarise(scores, "model", "time_of_day")
    thirds = thirds.sort(pl.col("time_of_day").cast(pl.Enum(THIRDS)))
    traces = [
        _line(model, pen, own["time_of_day"], own["coverage90"], ".1%")
        for model, pen in _calibrated(thirds).items()
        if not (own := thirds.filter(model=model)).is_empty()
    ]
    return _coverage(traces, subject, parts.axis(type="category"))


def _coverage(traces: list[Trace], subject: object, xaxis: dict[str, object]) -> Figure:
    yaxis = parts.axis(
        "outcomes in the 90% band", tickformat=".0%", autorangeoptions={"include": [0.85, 0.95]}
    )
    target = [parts.rule("y", 0.9, ACCENT, "solid")]
    return parts.figure(traces, subject, xaxis=xaxis, yaxis=yaxis, shapes=target, **_LEGEND)


def pit_histograms(
    scores: pl.DataFrame, models: Sequence[str], subject: object
) -> dict[str, Figure]:
    """Draw each model's probability integral transforms, in bins between the stored quantiles."""
    edges = np.array([0, *LEVELS, 1])
    widths, shares = np.diff(edges), {}
    for model in models:
        counts = scores.filter(model=model).select(*(f"below_{q}" for q in QUANTILES), "forecasts")
        if not counts.is_empty():
            below = np.array([0, *counts.sum().row(0)])
            shares[model] = np.diff(below) / below[-1]
    return {
        model: parts.figure(
            [
                parts.bars(
                    edges[:-1] + widths / 2,
                    share / widths,
                    model,
                    _PENS[model][0],
                    width=parts.values(widths - 0.003),
                    opacity=0.75,
                    customdata=parts.values(share),
                    hovertemplate="%{customdata:.1%} of outcomes: %{y:.2f} times its due",
                ),
                parts.room_for([0.5], [2.0]),
            ],
            subject,
            xaxis=parts.axis("quantile of the outcome", tickformat=".0%", range=[0, 1]),
            yaxis=parts.axis("density"),
            shapes=[parts.rule("y", 1, ACCENT, "solid")],
        )
        for model, share in shares.items()
    }
