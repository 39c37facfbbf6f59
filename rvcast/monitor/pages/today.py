"""Today: one session's forecasts, as they stood at one of its checkpoints."""

from datetime import datetime
from typing import Any

import numpy as np
import polars as pl

from rvcast.monitor.choices import LIVE, MODELS, one_of, shown_colours
from rvcast.monitor.figures.fan import variance_fan
from rvcast.monitor.pages.density import joint_density
from rvcast.monitor.pages.moment import FORECASTS, Visit
from rvcast.monitor.pages.prices import price_cones
from rvcast.monitor.pages.record import standing
from rvcast.monitor.source import BookViews
from rvcast.pipeline.market.hours.sessions import Session
from rvcast.pipeline.reporting.comparison import FEWEST_SESSIONS
from rvcast.pipeline.reporting.readout import against_usual, in_trader_units
from rvcast.pipeline.reporting.remarks import WIDE_BANDS, narrow_bands
from rvcast.pipeline.workspace.settings.horizons import DAY, REST

CHARTS = ("variance", "price")


def build(visit: Visit) -> dict[str, Any]:
    data, query, moment = visit.data, visit.query, visit.moment
    book, shown = data.book, shown_colours(query, data)
    model = one_of(query.get("model"), "model", MODELS, book.primary_model)
    chart = one_of(query.get("chart"), "chart", CHARTS)
    page: dict[str, Any] = {"model": model, "shown": shown, "chart": chart}
    if moment is None or (session := moment.session) is None:
        return page

    rows = data.of_session(FORECASTS[moment.source], moment.day)
    rows = rows.filter(pl.col("instrument").is_in(book.series), model=model)
    paths, events = data.of_session("rv_path", moment.day), data.events_during(session)
    page["events"] = data.events(moment.day).to_dicts()
    if (at := moment.at) is None or (current := rows.filter(checkpoint=at)).is_empty():
        fan = None if paths.is_empty() else variance_fan(book, session, shown, paths, rows.clear())
        return page | {"accumulation": fan}

    issued, record = moment.source == LIVE, standing(data, model)
    curve = _curve(data, session, current) if issued else None
    narrow = narrow_bands(_method(data, current)) if model == "liouville" else None
    page |= _board(data, rows, at) | {
        "standing": record if record and record["sessions"] >= FEWEST_SESSIONS else None,
        "narrow": narrow,
        "doubts": data.doubts(at).sentences if issued else [],
        "wide": WIDE_BANDS if model == "liouville" and not narrow else "",
        "origin": current["origin"][0],
        "late": "late" in current["status"],
        "accumulation": variance_fan(book, session, shown, paths, current, curve, events),
        "cones": price_cones(data, session, at, shown) if issued and chart == "price" else {},
        "reasons": _reasons(data, current, list(shown)) if issued and model == "adaptive" else [],
    }
    if len(book.instruments) > 1 and issued:
        across = one_of(query.get("x"), "instrument", book.instruments)
        others = [name for name in book.instruments if name != across]
        up = one_of(query.get("y"), "instrument", book.instruments)
        pair = across, up if up in others else others[0]
        page |= {"pair": pair, "density": joint_density(data, session, rows, at, pair)}
    return page


def _method(data: BookViews, current: pl.DataFrame) -> str | None:
    """Find the activity method that these forecasts were made with, whatever the book names now."""
    if current["origin"][0] == "backtest":
        found = data.frame("SELECT activity_method FROM backtests WHERE book = $1")
    else:
        query = "SELECT activity_method FROM fits WHERE book = $1 AND fit_id = $2"
        found = data.frame(query, current["fit_id"][0])
    return next(iter(found["activity_method"]), None)


def _curve(data: BookViews, session: Session, current: pl.DataFrame) -> pl.DataFrame:
    """Read the shape of the variance to come: adaptive's curve, or the clock of liouville's fit."""
    model, at, fit_id = current.select("model", "checkpoint", "fit_id").row(0)
    if model == "adaptive":
        return data.at_checkpoint("forecast_curve", at)
    clocks = data.frame(
        "SELECT instrument, step, rho AS mean FROM seasonality WHERE book = $1 AND fit_id = $2",
        fit_id,
    )
    steps = pl.DataFrame({"step": session.slots + 1, "ts": session.ends})
    return clocks.join(steps, on="step").with_columns(pl.col("ts").cast(pl.Datetime("us", "UTC")))


def _board(data: BookViews, rows: pl.DataFrame, at: datetime) -> dict[str, Any]:
    """Make the table: a line for each series, with its forecasts by horizon and their history."""
    wanted = (pl.col("checkpoint") == at) | (pl.col("horizon") == DAY)
    known = in_trader_units(rows.filter(wanted, pl.col("checkpoint") <= at), data.book)
    lines = []
    for (name,), part in known.group_by("instrument", maintain_order=True):
        current = {row["horizon"]: row for row in part.filter(checkpoint=at).to_dicts()}
        if current:
            history = part.filter(horizon=DAY).sort("checkpoint")
            first, trend = history.row(0, named=True), history["vol"].to_list()
            lines.append({"name": name, "by": current, "first": first, "trend": trend})
    rest = known.filter(horizon=REST)
    ends = rest.filter(checkpoint=at).select("vol", "vol_q05", "vol_q95", "vol_actual").to_numpy()
    # One logarithmic scale for all the bands, so that a wild instrument does not flatten the rest.
    # A band may reach 0, which has no place on that scale, so it gets some room at the left.
    scale = np.log([ends[ends > 0].min() / (4 if (ends == 0).any() else 1), np.nanmax(ends)])
    return {
        "lines": lines,
        "place": lambda vol: f"{np.interp(np.log(vol), scale, (3, 97)) if vol else 3:.1f}%",
        "settled": rest["actual"].is_not_null().any(),
    }


def _reasons(data: BookViews, current: pl.DataFrame, shown: list[str]) -> list[dict[str, Any]]:
    """Say why each shown series' volatility to the close differs from the usual."""
    drivers = data.at_checkpoint("forecast_drivers", current["checkpoint"][0])
    rest = against_usual(current.filter(horizon=REST), drivers).drop_nulls("usual_vol")
    found = {row["instrument"]: row for row in rest.to_dicts()}
    for name, driver, factor in drivers.select("instrument", "driver", "factor").rows():
        if name in found:
            found[name].setdefault("effects", {})[driver] = factor**0.5 - 1
    return [found[name] for name in shown if name in found]
