"""What a backtest left out, as sentences and a table for people."""

from collections.abc import Sequence
from datetime import date

import polars as pl

from rvcast.pipeline.common.listing import first_few
from rvcast.pipeline.reporting.fit_tables import Part, TextTable

_WILDEST = 10
_DATES_SHOWN = 2


def sessions_scored(scored: Sequence[date], left_out: pl.DataFrame) -> str:
    """Count the sessions that have scores and those that have none, given `backtest_left_out`."""
    days, lacking = set(scored), set(left_out["session_date"])
    line = f"{len(days):,} session{'s' * (len(days) != 1)} scored"
    if in_part := len(days & lacking):
        line += f" ({in_part:,} in part)"
    if none := len(lacking - days):
        line += f" and {none:,} left out"
    return f"{line}, {min(days | lacking)} to {max(days | lacking)}"


def describe_left_out(left_out: pl.DataFrame) -> list[Part]:
    """Say why forecasts were not scored, and whether the wildest sessions are among them."""
    if left_out.is_empty():
        return ["Every forecast was scored."]
    by_reason = (
        left_out.sort("rv_rank", "session_date", nulls_last=True)
        .group_by("reason")
        .agg(pl.col("session_date").unique(maintain_order=True), pl.col("unscored").sum())
        .sort("unscored", "reason", descending=[True, False])
    )
    lines = [
        (
            reason,
            f"{len(days):,}",
            f"{unscored:,}",
            first_few(list(map(str, days)), _DATES_SHOWN, ""),
        )
        for reason, days, unscored in by_reason.rows()
    ]
    parts: list[Part] = [
        "A forecast is scored if its outcome is known. These, over all horizons, were not:",
        TextTable(("left out because", "sessions", "forecasts", "the wildest"), lines),
    ]
    wild = left_out.filter(pl.col("rv_rank") <= _WILDEST).sort("rv_rank", "session_date")
    if days := [str(day) for day in wild["session_date"].unique(maintain_order=True)]:
        parts.append(
            f"Of the {_WILDEST} wildest sessions of each series, these are not scored in full, so "
            f"the scores may flatter every model: {first_few(days, _WILDEST)}."
        )
    return parts
