"""How much of a book's history is usable, why the rest is not, and what to do about it."""

from dataclasses import dataclass
from datetime import date

import polars as pl

from rvcast.pipeline.common.listing import first_few
from rvcast.pipeline.market.hours.calendars import calendar_warning
from rvcast.pipeline.market.measures.completeness import IN_PROGRESS, IRREGULAR
from rvcast.pipeline.market.survey import cures
from rvcast.pipeline.workspace.settings import Book

# A warning needs these shares of the sessions to be unusable, or to fall on closed days,
MANY_UNUSABLE = 0.10
MANY_CLOSED = 0.05
FEWEST_SESSIONS = 3  # and at least this many of them.


@dataclass(frozen=True)
class Coverage:
    """A coverage report describes a book's history in whole sentences."""

    sessions: int  # These are over, and have bars.
    usable: int  # These are usable for every instrument that has bars in them.
    line: str  # It gives both counts, and the commonest reason for the difference.
    advice: str | None  # It gives that reason with its cure, if there is much to gain by one.
    warnings: list[str]


def coverage(name: str, book: Book, rows: pl.DataFrame, findings: pl.DataFrame) -> Coverage:
    """Report on what `book_rows` gives. Only the unusable rows need `ends` and `quality`."""
    title = f'Book "{name}"'
    latest = rows["session_date"].max()
    rows = rows.filter(~pl.col("is_spread"), pl.col("reason").ne_missing(IN_PROGRESS))
    days = rows.group_by("session_date").agg(pl.col("usable").all())["usable"]
    sessions, usable = len(days), int(days.sum())
    line = f"{title}: {usable:,} of {sessions:,} finished sessions are usable."
    if latest is None:
        line = f"{title} has no bars within its hours."
    advice, warnings = None, []

    faulty = rows.filter(~pl.col("usable"))
    if len(faulty):
        line += f' The commonest reason for the rest is "{_commonest(faulty)}".'
    # Irregular sessions are as the book says they should be, so there is nothing to cure.
    lost = ~pl.col("usable") & (pl.col("reason") != IRREGULAR)
    hit = rows.filter(
        ((lost.mean() > MANY_UNUSABLE) & (lost.sum() >= FEWEST_SESSIONS)).over("instrument")
    )
    if len(hit):
        cause = _commonest(hit.filter(lost))
        names = hit["instrument"].unique(maintain_order=True).to_list()
        count = hit.filter(lost)["session_date"].n_unique()
        alone = len(names) < rows["instrument"].n_unique()
        advice = (
            f"{count:,} sessions of {first_few(sorted(names), 4)} are not usable, "
            f'most often as "{cause}". '
            + cures.for_sessions(book, cause, hit.filter(lost | pl.col("usable")), alone)
        )
        warnings.append(f"{title}: {advice}")

    closed = findings.filter(kind="closed_day")["session_date"].unique().sort()
    if len(closed) >= max(MANY_CLOSED * sessions, FEWEST_SESSIONS):
        unused = (
            f"The bars of {len(closed):,} days are not used, as the book is closed on them (the "
            f"first is {closed[0]:%A %Y-%m-%d}). "
            + cures.for_closed_days(book, closed.to_list(), rows["session_date"].to_list())
        )
        warnings.append(f"{title}: {unused}")
        advice = advice or unused
    if isinstance(latest, date) and (ending := calendar_warning(book, latest)):
        warnings.append(f"{title}: {ending}")
    return Coverage(sessions, usable, line, advice, warnings)


def _commonest(rows: pl.DataFrame) -> str:
    """Find the commonest reason, without its count of steps."""
    causes = rows["reason"].str.replace(r", and \d.*", "")
    return str(causes.mode().sort()[0])
