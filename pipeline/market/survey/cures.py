"""Cures for a book that does not fit its bars, worded as the settings to write."""

import json
from collections import Counter
from collections.abc import Sequence
from datetime import date

import numpy as np
import polars as pl

from rvcast.pipeline.market.hours.week import night_rule
from rvcast.pipeline.market.measures import completeness
from rvcast.pipeline.market.quality import Quality
from rvcast.pipeline.workspace.settings import Book
from rvcast.pipeline.workspace.settings.book import DAY_NAMES, MIN_BARS
from rvcast.pipeline.workspace.settings.hours import MINUTES_PER_DAY, night_spans, step_starts

MOSTLY = 0.8  # What holds for this share of the sessions is taken for a rule.
SHORTEST_RUN = 5  # Fewer sessions in a row are not taken for a change of hours.
_MOST_NEW_BREAKS = 2  # More holes than this in a day are thin trading, and no market's hours.

_FEED = (
    "If the market was trading then, the source has repeated its last price: ingest those days "
    "from another. A limit or a halt needs no cure."
)
_HOLES = "If the market was trading then, ingest the missing bars."
_THIN = (
    "Their bars are scattered through the day, like those of a contract that is little traded or "
    "about to expire. Ingest the most traded contract, or else the missing bars."
)
_SHORT_DAYS = (
    "If they are half days, name the exchange under calendars, or list them under special_hours. "
    "If the hours follow another zone's clocks, add summer_hours. Otherwise ingest the rest."
)
_OTHERWISE = {
    completeness.STOOD_STILL: _FEED,
    completeness.NEVER_MOVED: "If the market was closed, list those days under closed. " + _FEED,
    completeness.NEAR_ZERO: "If the series is back-adjusted, ingest the contracts' own prices.",
    completeness.STARTS_LATE: _SHORT_DAYS,
    completeness.ENDS_EARLY: _SHORT_DAYS,
}


def for_sessions(book: Book, cause: str, rows: pl.DataFrame, alone: bool) -> str:
    """Word the cure for the unusable ones among some instruments' rows.

    `alone` says that the book has other instruments, which its settings do fit.
    """
    lost = rows.filter(~pl.col("usable"))
    days = rows.group_by("session_date").agg(pl.col("usable").all()).sort("session_date")
    cure = _night(book, lost) or _longer_bar(book, lost) or _shorter_hours(book, lost, days)
    if cure is None:
        return _OTHERWISE.get(cause, _HOLES) + " Their observed steps are used meanwhile."
    return cure + (" The others fit this book, so do that in a book of its own." if alone else "")


def for_closed_days(book: Book, closed: Sequence[date], traded: Sequence[date]) -> str:
    """Word the cure for bars on days when the book is closed, given the days that it traded."""
    counts = Counter(day.weekday() for day in {*closed, *traded})
    week = sorted(day for day, count in counts.items() if 2 * count > max(counts.values()))
    open_on = {day.weekday() for day in traded}
    if not set(week) - open_on:
        return (
            "If the market traded on them, list them under special_hours, or remove the calendar "
            "or the closed dates that shut it. If they are padding, nothing is lost."
        )
    if (
        night_spans(tuple(book.spans))
        and night_rule(book, closed[0]) == "day_before"
        and len(week) < 7
    ):
        return 'If Friday\'s night belongs to Monday, set night = "last_session".'
    days = json.dumps("all" if len(week) == 7 else [DAY_NAMES[day] for day in week])
    calendars = ", and remove any calendar that closes them" if book.calendars else ""
    return f"If the market trades on them, set days = {days}{calendars}."


def _night(book: Book, lost: pl.DataFrame) -> str | None:
    """Suggest the other rule for nights, if it is Mondays that start late."""
    mondays = lost.select(
        (pl.col("session_date").dt.weekday() == 1)
        & pl.col("reason").str.starts_with(completeness.STARTS_LATE)
    ).to_series()
    if not night_spans(tuple(book.spans)) or mondays.sum() < MOSTLY * len(lost):
        return None
    if night_rule(book, lost["session_date"][0]) == "day_before":
        return 'Mondays lack their night. If it trades on Friday, set night = "last_session".'
    return 'Mondays lack their night. If it trades on Sunday, set night = "day_before".'


def _longer_bar(book: Book, lost: pl.DataFrame) -> str | None:
    starts = _observed_starts(book, lost)
    if len(starts) < MIN_BARS or (spacing := int(np.median(np.diff(starts)))) == book.bar_minutes:
        return None
    return (
        f'The bars are {spacing} minutes apart. Ingest finer ones, or set bar = "{spacing}m", '
        "with hours and horizons that are multiples of it."
    )


def _shorter_hours(book: Book, lost: pl.DataFrame, days: pl.DataFrame) -> str | None:
    """Suggest hours for each run of days on which the same steps were unobserved."""
    # One or two days that differ from their neighbours do not end a run.
    fits = (
        pl.col("usable").cast(pl.Float64).rolling_median(SHORTEST_RUN, center=True, min_samples=1)
        > 0.5
    )
    runs = days.group_by(fits.rle_id().alias("run"), maintain_order=True).agg(
        "session_date", "usable"
    )
    until: dict[date, str] = {day: json.dumps(hours) for day, hours in book.hours_until.items()}
    cured, before = 0, None
    for _, dates, usable in runs.rows():
        stated = book.on(dates[-1])
        hours, own = json.dumps(stated.hours), lost.filter(pl.col("session_date").is_in(dates))
        if np.mean(usable) <= 1 - MOSTLY and len(dates) >= min(SHORTEST_RUN, len(days)):
            starts = _observed_starts(book, own)
            if MIN_BARS <= len(starts) < stated.bars_per_session:
                spans = _as_hours(starts, book.bar_minutes)
                if len(spans) > len(stated.hours) + _MOST_NEW_BREAKS:
                    return _THIN
                hours, cured = json.dumps(spans), cured + len(own)
                until = {day: v for day, v in until.items() if not dates[0] <= day <= dates[-1]}
        if before and before[1] != hours:
            until[before[0]] = before[1]
        before = dates[-1], hours
    if before is None or cured < MOSTLY * len(lost):
        return None
    settings = [f"hours = {before[1]}"] * (before[1] != json.dumps(book.hours))
    if until:
        entries = ", ".join(f"{day} = {hours}" for day, hours in sorted(until.items()))
        settings.append(f"hours_until = {{ {entries} }}")
    return (
        "The same times of day have no prices, day after day. If the market is shut then, set "
        f"{' and '.join(settings)}. If not, check the time zone of the book and of its files."
    )


def _observed_starts(book: Book, rows: pl.DataFrame) -> list[int]:
    """List the starts of the steps, in wall-clock minutes, that these rows observe now and then."""
    wall, bar = pl.col("ends").dt.convert_time_zone(book.timezone).dt, book.bar_minutes
    seen = (
        rows.select("ends", "quality")
        .explode("ends", "quality", empty_as_null=False)
        .group_by(minute=wall.hour().cast(pl.Int32) * 60 + wall.minute())
        .agg(pl.col("quality").is_in([Quality.GOOD.value, Quality.RESUMED.value]).mean())
    )
    observed = set(seen.filter(pl.col("quality") > 1 - MOSTLY)["minute"])
    usual = step_starts(tuple(book.on(rows["session_date"].sort()[-1]).spans), bar)
    return [start for start in usual if (start + bar) % MINUTES_PER_DAY in observed]


def _as_hours(starts: list[int], bar: int) -> list[str]:
    """Write the steps that start at these minutes as a list of spans."""
    spans = np.split(np.array(starts), np.flatnonzero(np.diff(starts) > bar) + 1)
    edges = [(span[0] % MINUTES_PER_DAY, (span[-1] + bar) % MINUTES_PER_DAY) for span in spans]
    return ["-".join(f"{t // 60:02d}:{t % 60:02d}" for t in edge) for edge in edges]
