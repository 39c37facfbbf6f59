"""Books: each one's health, and each instrument's forecast against its usual level."""

from typing import Any

from rvcast.monitor.pages.moment import Visit
from rvcast.pipeline.reporting.readout import against_usual
from rvcast.pipeline.workspace.settings.horizons import REST


def build(visit: Visit) -> dict[str, Any]:
    """Make a line for each book, in a number of queries that does not grow with the books."""
    views = visit.data.views
    to_close, drivers = views.latest().filter(horizon=REST), views.at_newest("forecast_drivers")
    latest = against_usual(to_close, drivers).partition_by("book", as_dict=True)
    lines = []
    for name, book in views.workspace.settings.books.items():
        rows = latest[name,].to_dicts() if (name,) in latest else []
        by_name = {row["instrument"]: row for row in rows}
        series = [by_name[each] for each in book.series if each in by_name]
        lines.append({"name": name, "zone": book.zone, "series": series})
    return {"lines": lines}
