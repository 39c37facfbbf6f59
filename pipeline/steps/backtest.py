"""Backtest a book: plan the walk from the store, run it anywhere, and store the result."""

from collections.abc import Iterator, Sequence
from datetime import date

import polars as pl

from rvcast.pipeline.common.digest import digest
from rvcast.pipeline.common.progress import Progress, silent
from rvcast.pipeline.evaluation.plan import BacktestPlan, Schedule, plan_backtest
from rvcast.pipeline.evaluation.walk_forward import BacktestRows, walk_forward
from rvcast.pipeline.market import clock
from rvcast.pipeline.market.measures.definitions import book_columns, by_hours
from rvcast.pipeline.steps.events import spec_of
from rvcast.pipeline.steps.positions import book_positions
from rvcast.pipeline.store.prices.derive import close_sessions
from rvcast.pipeline.store.prices.grid import read_grid
from rvcast.pipeline.store.prices.history import read_findings
from rvcast.pipeline.store.results.risk import replace_backtest_risk
from rvcast.pipeline.store.results.scores import replace_backtest
from rvcast.pipeline.store.writing.transaction import long_transaction, snapshot, transaction
from rvcast.pipeline.workspace.folder import Workspace

__all__ = ["Schedule", "backtest", "plan", "record"]

_ROWS_AT_ONCE = 4 * 122_880  # Four of DuckDB's row groups.


def backtest(
    workspace: Workspace, name: str, schedule: Schedule, progress: Progress = silent
) -> pl.DataFrame:
    """Run a book's backtest in this process, and return its rows of `scores`."""
    planned, task = plan(workspace, name, schedule), f"Backtesting {name}"
    result = walk_forward(planned, lambda done: progress(task, done, len(planned.blocks)))
    return record(workspace, name, schedule, [result])


def plan(workspace: Workspace, name: str, schedule: Schedule) -> BacktestPlan:
    """Plan a book's backtest from its stored grid."""
    book = workspace.book(name)
    schedule.check(book)
    with transaction(workspace) as store:
        close_sessions(store, name, book, clock.now())
    with snapshot(workspace) as store:
        rows, findings = read_grid(store, name, date.min, date.max), read_findings(store, name)
    scheduled, held = spec_of(workspace, book).scheduled, book_positions(workspace, name)
    return plan_backtest(rows, findings, name, book, scheduled, schedule, held.portfolios)


def record(
    workspace: Workspace, name: str, schedule: Schedule, results: Sequence[BacktestRows]
) -> pl.DataFrame:
    """Store the results of a plan's parts, in order of date, as the book's latest backtest."""
    now, result, book = clock.now(), BacktestRows.joined(results), workspace.book(name)
    forecasts, backtest_id = result.forecasts, digest(name, now)[:8]
    run: dict[str, object] = vars(schedule) | {
        "book": name,
        "backtest_id": backtest_id,
        "ran_at": now,
        "activity_method": book.activity_method,
        "first_session": forecasts["session_date"].min(),
        "last_session": forecasts["session_date"].max(),
    }

    def labelled(rows: pl.DataFrame) -> Iterator[pl.DataFrame]:
        """Yield slices, so that only one at a time is copied on its way into the store."""
        for hours, own in by_hours(rows, book):
            for part in own.iter_slices(_ROWS_AT_ONCE):
                added = part.with_columns(
                    **book_columns(name, hours),
                    origin=pl.lit("backtest"),
                    issued_at=pl.lit(now),
                    fit_id=pl.format("{}/{}", pl.lit(backtest_id), "refit"),
                )
                yield added.drop("refit").rechunk()

    tables = {
        "backtest_forecasts": labelled(forecasts),
        "baseline_forecasts": labelled(result.baselines),
        "backtest_left_out": [result.left_out.with_columns(book=pl.lit(name))],
    }
    with long_transaction(workspace) as store:
        replace_backtest(store, run, tables, result.scores)
        replace_backtest_risk(store, name, result.risk, result.risk_scores)
    return result.scores
