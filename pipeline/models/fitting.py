"""From a book's rows of the grid to a learner, with no store."""

from collections.abc import Sequence
from datetime import date

import numpy as np
import polars as pl

from rvcast.pipeline.common.errors import NotEnoughHistory
from rvcast.pipeline.market.grid import Grid
from rvcast.pipeline.market.hours.events import ScheduledEvent, place_events
from rvcast.pipeline.market.survey.coverage import coverage
from rvcast.pipeline.models.ahead.calendar import PastTheClose
from rvcast.pipeline.models.book import Learner
from rvcast.pipeline.models.inputs.history import MIN_SESSIONS, informative
from rvcast.pipeline.models.inputs.spec import Spec
from rvcast.pipeline.workspace.settings import Book


def history_of(rows: pl.DataFrame, book: Book) -> Grid:
    """Lay past sessions on the book's plain hours, however little of each was seen.

    Only a session in which no price moved at all, as on a padded holiday, is left out.
    """
    dates = rows["session_date"].unique().sort().to_list()
    grid = Grid.on_hours(rows, dates, book)
    moved = (grid.returns != 0).any((1, 2)) | (np.nan_to_num(grid.gap) != 0).any(1)
    return grid if moved.all() else grid.sessions(moved)


def counted_dates(history: Grid) -> list[date]:
    """List the sessions that count as history: those that are informative about some series."""
    return list(history.dates[informative(history).any(1)].tolist())


def learner_for(
    rows: pl.DataFrame,
    findings: pl.DataFrame,
    name: str,
    book: Book,
    scheduled: Sequence[ScheduledEvent],
    day: date,
) -> Learner:
    """Make the learner for a session, on its hours, from what `book_rows` gives before it.

    Raises NotEnoughHistory if the book cannot be fitted.
    """
    hours, earlier = book.on(day), pl.col("session_date") < day
    rows = rows.filter(earlier)
    history = history_of(rows, hours)
    if (count := len(counted_dates(history))) < MIN_SESSIONS:
        raise NotEnoughHistory(
            f'Book "{name}" has {count} informative sessions before {day}, and a fit needs '
            f"{MIN_SESSIONS}. {why_so_few(rows, findings.filter(earlier), name, book)}"
        )
    check_spreads(history, name, book)
    events = place_events(scheduled, hours, history.dates[0].item(), day)
    beyond = PastTheClose.of(rows, book, scheduled, day)
    return Learner(history, Spec.of(hours, tuple(scheduled)), events, beyond)


def check_spreads(history: Grid, name: str, book: Book) -> None:
    """Refuse a spread that has never moved, though its legs have a history together."""
    counts = informative(history)
    for spread, legs in book.spreads.items():
        together = counts[:, [book.series.index(leg) for leg in legs]].all(1).sum()
        if together >= MIN_SESSIONS and not counts[:, book.series.index(spread)].any():
            raise NotEnoughHistory(
                f'Book "{name}" has 0 informative sessions for {spread}: it never moves. If that '
                "spread's legs cancel, change its weights or remove it."
            )


def why_so_few(rows: pl.DataFrame, findings: pl.DataFrame, name: str, book: Book) -> str:
    """Name the commonest reason for a short history, and its cure."""
    if advice := coverage(name, book, rows, findings).advice:
        return advice
    if rows.is_empty():
        return (
            f"It has no earlier bars of {', '.join(book.instruments)} within its hours. Ingest "
            "earlier history, or check the book's instruments, hours and timezone."
        )
    return f"Ingest more history: the first session is {rows['session_date'].min()!s}."
