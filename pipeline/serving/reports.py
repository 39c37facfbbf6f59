"""Say what each step of a run has done: in lines for its log, rows for its table, and events."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date
from typing import Any

import polars as pl

from rvcast.pipeline.common.listing import first_few
from rvcast.pipeline.market.hours.times import local
from rvcast.pipeline.reporting.comparison import pooled, summarise
from rvcast.pipeline.reporting.readout import readout
from rvcast.pipeline.steps.checkpoint import Issued
from rvcast.pipeline.steps.ingest.inbox import Collected
from rvcast.pipeline.workspace.folder import Workspace

_MOST_LINES_OF_TEXT = 10
_STATUSES = {
    "stale": "the newest bar did not come",
    "young": "there is little history",
    "estimated": "some of today's steps were not observed",
}


@dataclass(frozen=True)
class Report:
    """`rows` go to the run's `table`. An `event` has a name, and a payload that names its book."""

    lines: list[str]
    warnings: list[str] = field(default_factory=list)
    table: str = ""
    rows: list[dict[str, Any]] = field(default_factory=list)
    event: tuple[str, dict[str, str]] | None = None


def of_imports(collected: Collected) -> Report:
    warnings = [f"{name} is in inbox/rejected: {why}" for name, why in collected.rejected.items()]
    warnings += collected.text[:_MOST_LINES_OF_TEXT]
    lines, rows = [], list[dict[str, Any]]()
    for report in collected.reports:
        names = first_few(list(report.instruments), 5)
        lines += [f"Stored {report.new:,} new and {report.revised:,} revised bars of {names}."]
        warnings += report.warnings
        if report.set_aside:
            warnings += [f"Rows set aside: {report.set_aside:,}. The view data_issues lists them."]
        rows += [
            {"what": name, "new": tally.new, "revised": tally.revised, "unchanged": tally.unchanged}
            for name, tally in report.instruments.items()
        ]
    return Report(lines, warnings, "ingest", rows)


def of_fit(fit: Mapping[str, Any]) -> Report:
    name, error = fit["book"], fit["error"]
    line = f"{name}: fitted for {fit['session_date']}, on sessions up to {fit['last_session']}."
    failed = [f"{name}: the refit failed, so the last good fit serves: {error}"] if error else []
    return Report([line], failed)


def of_forecast(workspace: Workspace, issued: Issued) -> Report:
    name, book, rows = issued.book, workspace.book(issued.book), issued.rows
    when, statuses = local(issued.checkpoint, book), sorted(set(rows["status"]) - {"ok"})
    status = " and ".join(statuses) or "ok"
    warnings = [
        f"{name}: {first_few(_series_with(rows, amiss), 10)} {amiss} at {when}: {_STATUSES[amiss]}."
        for amiss in statuses
        if amiss in _STATUSES
    ]
    payload = {
        "book": name,
        "checkpoint": issued.checkpoint.isoformat(),
        "session_date": str(issued.session.date),
        "origin": rows["origin"][0],
        "status": status,
    }
    return Report(
        [f"{name}: {when} {book.timezone} {issued.outcome}, {status}"],
        [*warnings, *(f"{name}: {warning}" for warning in issued.warnings)],
        "forecast",
        [{"book": name, "checkpoint": when} | row for row in readout(rows, book)],
        ("rvcast.forecast.issued", payload) if issued.outcome == "stored" else None,
    )


def of_settling(workspace: Workspace, name: str, day: date, scores: pl.DataFrame) -> Report:
    summary = summarise(pooled(scores, workspace.book(name), horizon=None), "model", "horizon")
    rounded = pl.col("qlike").round(4), pl.col("coverage90").round(3)
    rows = summary.select(pl.lit(name).alias("book"), "model", "horizon", "forecasts", *rounded)
    event = "rvcast.session.settled", {"book": name, "session_date": str(day)}
    return Report([f"{name}: settled {day}"], [], "scores", rows.to_dicts(), event)


def _series_with(rows: pl.DataFrame, status: str) -> list[str]:
    return rows.filter(status=status)["instrument"].unique(maintain_order=True).to_list()
