"""After a session's close: judge it, fill in its outcomes, score it, and renew the backup."""

from collections.abc import Mapping
from datetime import date, datetime, timedelta

import polars as pl

from rvcast.pipeline.evaluation.later_baselines import beside_live
from rvcast.pipeline.evaluation.scores import score, time_of_day
from rvcast.pipeline.market import clock
from rvcast.pipeline.steps.risk import live_risk_scores
from rvcast.pipeline.store.integrity.copies import renew_backup
from rvcast.pipeline.store.prices.derive import close_books
from rvcast.pipeline.store.prices.history import read_history
from rvcast.pipeline.store.results.forecasts import read_scheduled
from rvcast.pipeline.store.results.risk import replace_live_risk_scores
from rvcast.pipeline.store.results.scores import replace_live_scores
from rvcast.pipeline.store.writing.transaction import snapshot, transaction
from rvcast.pipeline.store.writing.writer import Store
from rvcast.pipeline.workspace.folder import Workspace
from rvcast.pipeline.workspace.settings import Book

# Late and revised bars change outcomes, so recent sessions are scored again.
_RESCORED = timedelta(days=7)
_HOLIDAYS = 21  # The most days by which closures are expected to lengthen a horizon.


def settle(workspace: Workspace, name: str, day: date, now: datetime | None = None) -> pl.DataFrame:
    """Settle one book's session, and return its rows of `scores`."""
    return settle_books(workspace, {name: day}, now)[name]


def settle_books(
    workspace: Workspace, days: Mapping[str, date], now: datetime | None = None
) -> dict[str, pl.DataFrame]:
    """Settle a session of each of these books, and return each session's rows of `scores`.

    Earlier forecasts whose horizons have ended since are scored too, under their own sessions.
    Only scheduled forecasts count toward the live record. The store is not locked while they are
    scored, nor while the backup is copied.
    """
    if not days:
        return {}
    books = {name: workspace.book(name) for name in days}
    recent = {name: (day - _RESCORED - _reach(books[name]), day) for name, day in days.items()}
    with transaction(workspace) as store:
        close_books(store, books, now or clock.now())
    with snapshot(workspace) as store:
        scores = {
            name: _score(_with_baselines(store, name, books[name], rows))
            for name, rows in read_scheduled(store, recent).items()
        }
    risk_scores = live_risk_scores(workspace, recent)
    with transaction(workspace) as store:
        replace_live_scores(store, recent, scores)
        replace_live_risk_scores(store, recent, risk_scores)
    renew_backup(workspace.root)
    return {name: scores[name].filter(session_date=day) for name, day in days.items()}


def _reach(book: Book) -> timedelta:
    """Bound the time that the book's longest horizon takes to end, holidays included."""
    nights = max((horizon.nights for horizon in book.past_close), default=0)
    return timedelta(days=7 * nights // len(book.weekdays) + _HOLIDAYS) if nights else timedelta()


def _with_baselines(store: Store, name: str, book: Book, rows: pl.DataFrame) -> pl.DataFrame:
    """Add the baselines past the close, where there is no second model to compare with."""
    later = rows.drop_nulls("actual").filter(
        pl.col("horizon").is_in(book.past_close), pl.col("instrument").is_in(book.series)
    )
    if later.is_empty():
        return rows
    grid, _ = read_history(store, name, max(later["session_date"]) + timedelta(days=1))
    return rows if grid.is_empty() else pl.concat([rows, beside_live(later, grid, book)])


def _score(rows: pl.DataFrame) -> pl.DataFrame:
    step = pl.col("seen_steps").max().over("checkpoint")
    steps = pl.col("last_step").max().over("session_date")
    return score(rows.with_columns(time_of_day(step, steps)))
