"""From a book's bars to the rows of its grid: one per session and series, with steps as lists."""

from collections.abc import Mapping
from datetime import date, datetime
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from rvcast.pipeline.common.arrays import Flags, Ints
from rvcast.pipeline.market.bars import Bars, Finding, in_turn, split
from rvcast.pipeline.market.cleaning.earlier import Earlier, by_instrument
from rvcast.pipeline.market.clock import instant, micros
from rvcast.pipeline.market.hours.sessions import dates, session_on, sessions_between, usual_hours
from rvcast.pipeline.market.hours.timeline import Timeline
from rvcast.pipeline.market.hours.week import DAY
from rvcast.pipeline.market.measures import realized
from rvcast.pipeline.market.measures.completeness import judge
from rvcast.pipeline.market.sampling import columns
from rvcast.pipeline.market.sampling.returns import Returns, combine, on_grid
from rvcast.pipeline.workspace.settings import Book

Dated = tuple[date, str, Finding]
"""A finding, after its session's date and its instrument."""


def book_rows(
    book: Book,
    bars: pl.DataFrame,
    now: datetime,
    first: date = date.min,
    last: date = date.max,
    earlier: pl.DataFrame | None = None,
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Build the rows of `grid` and of `grid_issues` from bars that `validation` has kept.

    `bars` has the columns of `BAR_SCHEMA`, with one row per instrument, contract and time. To build
    only the sessions from `first` to `last`, give their bars and, as `earlier`, the rows of the
    `MEMORY` before `first`, with at least `EARLIER_COLUMNS`. The result is then the same as that
    part of the grid built at once.
    """
    own = split(bars, book.instruments)
    times = [t for each in own.values() if len(each.ts) for t in (each.ts[0], each.ts[-1])]
    if not times:
        return columns.grid_frame([]), columns.findings_frame([])
    start, end = instant(min(times)), instant(max(times))
    open_days = [s for s in sessions_between(book, start, end) if first <= s.date <= last]
    parts: list[dict[str, Any]] = []
    findings = _on_closed_days(book, own, first, last, start, end)
    if open_days:
        timeline, past = Timeline.of(open_days), by_instrument(earlier)
        legs, traded = {}, {}

        def build(name: str) -> tuple[Returns, dict[str, Any]]:
            series = on_grid(own[name], timeline, past.get(name) or Earlier(), micros(now))
            return series, _part(name, series, timeline, now, past.get(name))

        built = in_turn(build, book.instruments, len(bars))
        for name, (series, part) in zip(book.instruments, built, strict=True):
            traded[name] = ~np.isnan(series.first_price)
            if any(name in weights for weights in book.spreads.values()):
                legs[name] = series
            parts.append(part)
            findings += _dated(name, series.findings, timeline)
        findings += _missing_sessions(traded, timeline, now)
        for name, weights in book.spreads.items():
            series = combine([(weight, legs[leg]) for leg, weight in weights.items() if weight])
            parts.append(_part(name, series, timeline, now, past.get(name)))
    return columns.grid_frame(parts), columns.findings_frame(findings)


def _part(
    name: str, series: Returns, timeline: Timeline, now: datetime, earlier: Earlier | None
) -> dict[str, Any]:
    """Gather one series' columns, for the sessions in which it has bars."""
    measures = realized.measures(series.returns, timeline)
    verdicts = judge(series, measures["rv"], timeline, micros(now))
    has_bars = ~np.isnan(series.first_price)
    rows = has_bars.nonzero()[0]
    # A gap is only believed from a price that was the previous session's close.
    closed = np.append(bool(earlier and earlier.has_close), verdicts.has_close[rows])[:-1]
    per_session: dict[str, Any] = {
        "session_date": timeline.days,
        **measures,
        **realized.fine_measures(series.moves, timeline),
        **vars(verdicts),
        "steps": timeline.lengths,
        **{key: getattr(series, key) for key in columns.OF_SESSIONS},
    }
    per_step = {
        "ends": timeline.ends,
        "accrued": timeline.running(np.add, series.returns**2),
        **{key: getattr(series, key) for key in columns.OF_STEPS},
    }

    def of_rows(values: NDArray[Any], lengths: Ints) -> NDArray[Any]:
        return values if has_bars.all() else values[has_bars.repeat(lengths)]

    return {
        "instrument": [name] * len(rows),
        "is_spread": np.full(len(rows), series.activity is None),
        "prices": of_rows(series.prices, timeline.lengths + 1),
        "gap": np.where(closed, series.overnight[rows], np.nan),
        "activity": [
            None if series.activity is None else series.activity[k].tobytes() for k in rows
        ],
        **{
            key: [values[k] for k in rows.tolist()] if isinstance(values, list) else values[rows]
            for key, values in per_session.items()
        },
        **{key: of_rows(values, timeline.lengths) for key, values in per_step.items()},
    }


def _dated(name: str, findings: list[Finding], timeline: Timeline) -> list[Dated]:
    steps = np.searchsorted(timeline.ends, [each.ts + each.opens_span for each in findings])
    return [
        (timeline.sessions[timeline.session[step]].date, name, finding)
        for step, finding in zip(steps, findings, strict=True)
    ]


def _missing_sessions(traded: dict[str, Flags], timeline: Timeline, now: datetime) -> list[Dated]:
    detail = "no bar all session, though others in the book have some"
    anyone = np.any([*traded.values()], axis=0)
    return [
        (session.date, name, Finding(session.ends[0], "missing_session", "no session", detail))
        for name, has_bars in traded.items()
        for number in np.flatnonzero(anyone & ~has_bars)
        if (session := timeline.sessions[number]).closes <= now
    ]


def _on_closed_days(
    book: Book, bars: Mapping[str, Bars], first: date, last: date, start: datetime, end: datetime
) -> list[Dated]:
    """Report the bars within the hours of days that are closed, which no other session uses."""
    findings = []
    first = max(first, start.astimezone(book.zone).date())
    for day in dates(first, min(last, end.astimezone(book.zone).date() + DAY)):
        if session_on(book, day) or not (hours := usual_hours(book, day)):
            continue
        starts, ends = hours.starts, hours.ends
        if book.spans[0][0] < 0:
            for session in sessions_between(book, hours.opens, hours.closes):
                free = ~np.isin(ends, session.ends)
                starts, ends = starts[free], ends[free]
        for name, own in bars.items():
            begin, past = own.ts.searchsorted(starts, "right"), own.ts.searchsorted(ends, "right")
            if count := (past - begin).sum():
                detail = f"{count} bars on a day when the book does not trade"
                ts = own.ts[begin[past > begin][0]]
                findings.append((day, name, Finding(ts, "closed_day", "no session", detail)))
    return findings
