"""The monitor's figures as Plotly objects, with the titles and legends that a page would supply."""

from collections.abc import Sequence
from typing import Any

import polars as pl
from plotly import graph_objects
from plotly.subplots import make_subplots

from rvcast.monitor.figures import fit, parts, record
from rvcast.monitor.figures.fan import variance_fan
from rvcast.monitor.figures.parts import Figure
from rvcast.monitor.figures.style import (
    HOUSE_STYLE,
    INK,
    Colours,
    colours_of,
    in_light_theme,
    shown_series,
)
from rvcast.pipeline.common.errors import UsageError
from rvcast.pipeline.market.hours.sessions import session_on
from rvcast.pipeline.reporting.comparison import (
    REFERENCE,
    check_reference,
    model_names,
    pooled,
    summarise,
)
from rvcast.pipeline.workspace.settings import Book
from rvcast.pipeline.workspace.settings.horizons import REST

_PANEL_PIXELS, _MARGIN_PIXELS = 290, 130
_TITLE_FONT = {"size": 13, "color": INK}


def forecast_plot(
    book: Book,
    table: pl.DataFrame,
    path: pl.DataFrame,
    curve: pl.DataFrame | None = None,
    events: pl.DataFrame | None = None,
    model: str | None = None,
    show: str | Sequence[str] | None = None,
) -> Any:
    """Draw the variance so far, and the fan to the close.

    The frames hold one checkpoint's rows of `forecasts`, `rv_path`, `forecast_curve` and
    `forecast_events`. The curve belongs to adaptive, so another model's fan ignores it.
    """
    model = model or book.primary_model
    rows = table.filter(model=model)
    if rows.is_empty():
        known = ", ".join(table["model"].unique(maintain_order=True))
        raise UsageError(f'There is no model "{model}". Choose from: {known}.')
    session = session_on(book, rows["session_date"][0])
    if session is None:
        raise UsageError(f"The book does not trade on {rows['session_date'][0]}.")
    own_curve = curve if model == "adaptive" else None
    fan = variance_fan(book, session, _colours(book, show), path, rows, own_curve, events)
    at = f"{rows['checkpoint'][0].astimezone(book.zone):%Y-%m-%d %H:%M}"
    return standalone({f"Variance to the close at {at}: {model}'s mean, 50% and 90%": fan})


def fit_plot(
    book: Book,
    clocks: pl.DataFrame,
    daily: pl.DataFrame,
    sigma: float,
    show: str | Sequence[str] | None = None,
) -> Any:
    """Draw the intraday clock from rows of `seasonality`, and the daily law from `daily_fit`."""
    return standalone(
        {
            "The intraday clock": fit.intraday_clock(book, _colours(book, show), clocks),
            "Daily RV, and the daily law's median and 90% band": fit.daily_law(book, daily, sigma),
        }
    )


def backtest_plot(
    book: Book, scores: pl.DataFrame, horizon: str = REST, reference: str = REFERENCE
) -> Any:
    """Draw each model's loss against the reference, and its coverage, from rows of `scores`."""
    rows = pooled(scores, book, horizon)
    if rows.is_empty():
        known = ", ".join(scores["horizon"].unique(maintain_order=True))
        raise UsageError(f'There is no scored horizon "{horizon}". Choose from: {known}.')
    # A model that gives a mean alone has no pinball loss and no band to draw.
    daily = summarise(rows, "model", "session_date").drop_nulls("coverage90")
    check_reference(reference, model_names(daily))
    saved, held = record.savings(daily, reference, None), record.coverage_over_time(daily, None)
    return standalone(
        {
            f"Pinball loss saved against {reference}: rising is better": saved,
            f"Coverage, in a moving window of {record.WINDOW} sessions": held,
        }
    )


def signature_plot(signature: pl.DataFrame) -> Any:
    """Draw each `instrument`'s annualised `vol` against the `minutes` between its prices."""
    traces = []
    for name, colour in colours_of(signature["instrument"]).items():
        own = signature.filter(instrument=name).sort("minutes")
        more = {"mode": "lines+markers", "hovertemplate": "%{x} min: %{y:.1%}"}
        traces.append(parts.line(own["minutes"], own["vol"], name, colour) | more)
    ticks = signature["minutes"].unique().sort().to_list()
    drawn = parts.figure(
        traces,
        None,
        xaxis=parts.axis("minutes between prices", type="log", tickvals=ticks),
        yaxis=parts.axis("annualised volatility", tickformat=".1%"),
    )
    return standalone({"Volatility signature: choose a bar from where it is flat": drawn})


def standalone(panels: dict[str, Figure]) -> Any:
    """Stack figures under their titles in one Plotly figure, with one legend for them all."""
    titles = [parts.text(title) for title in panels]
    whole = make_subplots(len(panels), subplot_titles=titles, vertical_spacing=0.36 / len(panels))
    whole.update_annotations(in_light_theme({"x": 0, "xanchor": "left", "font": _TITLE_FONT}))
    named: set[str] = set()
    for row, panel in enumerate(map(in_light_theme, panels.values()), 1):
        # The legend takes the last trace of each name: for a fan, that is its solid path.
        last = {trace.get("name"): trace for trace in panel["data"]}
        for trace in panel["data"]:
            name = trace.get("name")
            listed = name is not None and name not in named and trace is last[name]
            legend = {"showlegend": listed, "legendgroup": name}
            whole.add_trace({"type": "scatter"} | trace | legend, row, 1)
        named.update(last)
        layout = panel["layout"]
        whole.update_xaxes(layout["xaxis"], row=row)
        whole.update_yaxes(layout["yaxis"], row=row)
        for shape in layout.get("shapes", ()):
            whole.add_shape(shape, row=row, col=1)
        for label in layout.get("annotations", ()):
            whole.add_annotation(label, row=row, col=1)
    whole.layout.template = graph_objects.layout.Template(layout=in_light_theme(HOUSE_STYLE))
    return whole.update_layout(
        height=_MARGIN_PIXELS + _PANEL_PIXELS * len(panels),
        margin={"t": 40},
        showlegend=True,
        legend={"orientation": "v", "x": 1.02, "y": 1, "yanchor": "top", "tracegroupgap": 0},
    )


def _colours(book: Book, show: str | Sequence[str] | None) -> Colours:
    colours = colours_of(book.series)
    return {name: colours[name] for name in shown_series(book, show)}
