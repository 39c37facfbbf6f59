"""Books: each one's health, and each instrument's forecast against its usual level."""

from datetime import datetime
from typing import Any

from starlette.datastructures import QueryParams

from rvcast.monitor.source import BookViews
from rvcast.pipeline.reporting.readout import against_usual
from rvcast.pipeline.workspace.settings.horizons import REST


def build(data: BookViews, query: QueryParams, now: datetime) -> dict[str, Any]:
    """Make a line for each book, in a number of queries that does not grow with the books."""
    to_close, drivers = (
        data.views.latest().filter(horizon=REST),
        data.views.at_newest("forecast_drivers"),
    )
    latest = against_usual(to_close, drivers).partition_by("book", as_dict=True)
    lines = []
    for name, book in data.views.workspace.settings.books.items():
        rows = latest[name,].to_dicts() if (name,) in latest else []
        by_name = {row["instrument"]: row for row in rows}
        series = [by_name[each] for each in book.series if each in by_name]
        lines.append({"name": name, "zone": book.zone, "series": series})
    return {"lines": lines}
