"""The templates, the files that they load, and how they write numbers and times."""

import json
import math
import shlex
from collections.abc import Callable, Mapping, Sequence
from datetime import date, datetime, timedelta
from importlib.resources import files
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

from jinja2 import Environment, PackageLoader, StrictUndefined

from rvcast.pipeline.reporting.comparison import HONEST_COVERAGE, SIGNIFICANCE
from rvcast.pipeline.reporting.readout import PAST_CLOSE_UNITS
from rvcast.pipeline.reporting.remarks import DRIVER_NAMES
from rvcast.pipeline.reporting.risk_tables import money
from rvcast.pipeline.workspace.settings.horizons import OPEN, REST, Horizon

STATIC = Path(__file__).with_name("static")
PLOTLY = Path(str(files("plotly") / "package_data" / "plotly.min.js"))
_UNKNOWN = "–"
_PRICE_FIGURES = 5


def _number(form: str, factor: float = 1) -> Callable[[float | None], str]:
    return lambda value: (
        _UNKNOWN if value is None else form.format(value * factor).replace("-", "−")
    )


def _price(value: float | None, level: float) -> str:
    """Write a price with as many decimals as suit its level, so that a row's prices align."""
    decimals = max(0, _PRICE_FIGURES - math.floor(math.log10(level)) - (level >= 10))
    return _number(f"{{:,.{decimals}f}}")(value)


def _amount(value: float | None, level: float) -> str:
    """Write money with the decimals that suit `level`, so that a table's amounts have one form."""
    return _UNKNOWN if value is None else money(value, abs(level)).replace("-", "−")


def _smallest(rows: Sequence[Mapping[str, Any]], column: str) -> float:
    """Find the smallest size in a column, other than 0."""
    return min((abs(row[column]) for row in rows if row[column]), default=0.0)


def _span(length: timedelta) -> str:
    """Write a length of time in the largest unit that gives at least two of it."""
    minutes = int(length.total_seconds() // 60)
    for unit, size in (("days", 24 * 60), ("h", 60)):
        if minutes >= 2 * size:
            return f"{minutes // size:,} {unit}"
    return f"{minutes} min" if minutes > 0 else "under a minute"


def _time(form: str) -> Callable[[datetime | None, Any], str]:
    return lambda time, zone: _UNKNOWN if time is None else time.astimezone(zone).strftime(form)


def _recent(time: datetime, zone: Any, now: datetime) -> str:
    """Write a time of day, with its date unless that is today's."""
    today = time.astimezone(zone).date() == now.astimezone(zone).date()
    return _time("%H:%M %Z" if today else "%Y-%m-%d %H:%M %Z")(time, zone)


def _within(time: datetime, zone: Any, session: date) -> str:
    """Write a time of day, with its weekday if that is not the session's."""
    same_day = time.astimezone(zone).date() == session
    return _time("%H:%M %Z" if same_day else "%a %H:%M %Z")(time, zone)


def _heat(excess: float | None) -> str:
    """Style a tint that is deepest where volatility is twice or half the usual."""
    if excess is None or excess <= -1:
        return ""
    doublings = math.log2(1 + excess)
    return (
        f"--tint: var(--{'hot' if excess > 0 else 'cold'}); --depth: {min(abs(doublings), 1):.2f}"
    )


def _sparkline(values: Sequence[float]) -> str:
    """The points of an SVG polyline in a box of 100 by 20."""
    low, high = min(values), max(values)
    across, up = 100 / max(1, len(values) - 1), 18 / (high - low or 1)
    return " ".join(f"{n * across:.1f},{19 - (v - low) * up:.1f}" for n, v in enumerate(values))


def address(path: str, /, **choices: object) -> str:
    given = {name: value for name, value in choices.items() if value}
    return f"{path}?{urlencode(given, doseq=True)}" if given else path


_templates = Environment(
    loader=PackageLoader("rvcast.monitor"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_templates.globals |= {
    "address": address,
    "DRIVERS": DRIVER_NAMES,
    "HONEST_COVERAGE": HONEST_COVERAGE,
    "SIGNIFICANCE": SIGNIFICANCE,
    "HORIZON_LABELS": {REST: "To the close", OPEN: "Overnight"},
    "PAST_CLOSE_UNITS": PAST_CLOSE_UNITS,
}
_templates.filters |= {
    "percent": _number("{:.1%}"),
    "move": _number("±{:.2%}"),
    "change": _number("{:+z.0%}"),
    "points": _number("{:+z.1f}", 100),
    "fine_points": _number("{:+z.2f}", 100),
    "tenths": _number("{:,.1f}"),
    "hundredths": _number("{:,.2f}"),
    "fine": _number("{:z.3f}"),
    "whole": _number("{:,.0f}"),
    "amount": _amount,
    "smallest": _smallest,
    "price": _price,
    "weekday": lambda day: f"{day:%a} {day.day} {day:%b %Y}",
    "p_value": lambda p: _UNKNOWN if p is None else "< 0.001" if p < 0.001 else f"{p:.3f}",
    "clock": _time("%H:%M %Z"),
    "moment": _time("%Y-%m-%d %H:%M %Z"),
    "instant": _time("%Y-%m-%d %H:%M:%S %Z"),
    "recent": _recent,
    "within": _within,
    "span": _span,
    "horizon": Horizon,
    "heat": _heat,
    "sparkline": _sparkline,
    "shell": shlex.quote,
    "json": lambda value: json.dumps(value, separators=(",", ":"), allow_nan=False),
}


def render(template: str, **variables: Any) -> str:
    return _templates.get_template(template).render(**variables)
