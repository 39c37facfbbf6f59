"""Operations: whether bars arrive and forecasts are issued on time, and what has gone wrong."""

from collections import Counter
from datetime import date, datetime, timedelta
from typing import Any

import polars as pl

from rvcast.monitor.figures import parts
from rvcast.monitor.figures.parts import Figure
from rvcast.monitor.figures.style import ACCENT, WARN
from rvcast.monitor.pages.moment import Visit
from rvcast.monitor.source import BookViews
from rvcast.pipeline.market import clock
from rvcast.pipeline.market.hours.sessions import Session, checkpoints, next_session, sessions
from rvcast.pipeline.serving.timetable import prepare_time, timeouts

_SESSIONS, _ROWS, _FAILURES = 8, 15, 5
_LOOK_BACK = timedelta(days=_SESSIONS + 4)  # With the weekends among them.


def build(visit: Visit) -> dict[str, Any]:
    data, now = visit.data, visit.now
    issued, last_bars = _recent_checkpoints(data), data.views.last_bars()
    # The forecast for the open is made beforehand, and in a replay no time passes.
    # One that a catch-up issued says how long the outage was, and nothing of the latency.
    allowed = timeouts(data.views.workspace, data.book).late_after.total_seconds()
    timed = issued.filter(pl.col("latency").is_between(0, allowed, "right"), origin="scheduled")
    return {
        "coming": next_session(data.book, now),
        "feeds": {name: last_bars.get((data.name, name)) for name in data.book.instruments},
        "sessions": _sessions(data, issued, now),
        "latency": None if timed.is_empty() else _latency(data, timed),
        "median_latency": timed["latency"].median(),
        "slow_latency": timed["latency"].quantile(0.95),
        "runs": data.query("recent_runs", _ROWS, _FAILURES).to_dicts(),
        "findings": data.query("recent_findings", data.book.instruments, _ROWS).to_dicts(),
    }


def _recent_checkpoints(data: BookViews) -> pl.DataFrame:
    """The checkpoints of the last sessions, with each one's worst status and its latency."""
    newest = data.newest_checkpoint()
    return data.query("recent_checkpoints", newest[0] - _LOOK_BACK if newest else date.max)


def _sessions(data: BookViews, issued: pl.DataFrame, now: datetime) -> list[dict[str, Any]]:
    """List the sessions, newest first. No forecast was due before the first scheduled one."""
    scheduled = issued.filter(origin="scheduled")
    if scheduled.is_empty():
        return []
    first, last = scheduled["session_date"].gather([0, -1])
    today = now.astimezone(data.book.zone).date()
    # After a long stop, the sessions before it say more than a run of empty ones.
    until = today + timedelta(days=1) if today - last < timedelta(days=_SESSIONS) else last
    begun = [
        s for s in sessions(data.book, first, max(until, last)) if s.opens <= now or s.date == last
    ]
    cancelled = data.frame(
        "SELECT flow, scheduled_for FROM runs WHERE book = $1 AND state = 'cancelled'"
    )
    times = [time for flow, time in cancelled.rows() if flow == "checkpoint"]
    times += [s.opens for s in begun if ("prepare", prepare_time(data.book, s)) in cancelled.rows()]
    states = dict.fromkeys(times, "cancelled") | {
        time: status if origin == "scheduled" else "manual"
        for time, status, origin in issued.select("checkpoint", "status", "origin").rows()
    }
    # A checkpoint that has only just come is waiting for its bar, not missing.
    due = scheduled["checkpoint"][0], now - timeouts(data.views.workspace, data.book).late_after
    return [_session(data, session, states, due) for session in begun[::-1][:_SESSIONS]]


def _session(
    data: BookViews, session: Session, states: dict[datetime, str], due: tuple[datetime, datetime]
) -> dict[str, Any]:
    cells = [
        (time, states.get(time) or ("missing" if due[0] <= time <= due[1] else "idle"))
        for time in map(clock.instant, checkpoints(data.book, session))
    ]
    count = Counter(state for _, state in cells)
    owed = len(cells) - count["idle"] - count["cancelled"]
    return {"day": session.date, "cells": cells, "due": owed, "issued": owed - count["missing"]}


def _latency(data: BookViews, timed: pl.DataFrame) -> Figure:
    local = timed["checkpoint"].dt.convert_time_zone(data.book.timezone)
    timed = timed.with_row_index().with_columns(label=local.dt.strftime("%Y-%m-%d %H:%M %Z"))
    traces = [
        parts.line(
            own["index"],
            own["latency"],
            str(status),
            ACCENT if status == "ok" else WARN,
            mode="markers",
            text=own["label"].to_list(),
            hovertemplate="%{text}: %{y:.2f} s",
        )
        for (status,), own in timed.group_by("status", maintain_order=True)
    ]
    opens = timed.unique("session_date", keep="first", maintain_order=True)
    return parts.figure(
        [*traces, parts.room_for([0, 0], [1.0, 10.0])],
        "latency",
        xaxis=parts.axis(
            tickvals=opens["index"].to_list(),
            ticktext=opens["session_date"].dt.strftime("%e").to_list(),
            title="checkpoints, by day of the month",
            showgrid=True,
        ),
        yaxis=parts.axis("seconds", type="log", dtick=1),
    )
