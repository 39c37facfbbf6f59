"""The backtest as a flow, which runs in this process or is split across Dask workers."""

import polars as pl
from prefect import flow

from rvcast.flows.runs import recorded, show_table
from rvcast.pipeline.evaluation.plan import Schedule
from rvcast.pipeline.reporting.comparison import compare, pooled
from rvcast.pipeline.steps import backtest as steps
from rvcast.pipeline.store.prices.recency import books_with_bars


@flow(name="rvcast-backtest", persist_result=False)
def backtest(
    workspace: str,
    books: list[str] | None = None,
    every: str = "30m",
    refit_every: int = 5,
    warm_up: int = 250,
    dask: str | None = None,
) -> dict[str, pl.DataFrame]:
    """Backtest these books, or all that have bars. `dask` is `local` or a scheduler's address."""
    schedule = Schedule(every, refit_every, warm_up)
    with recorded(
        "backtest", workspace, books[0] if books and len(books) == 1 else None, []
    ) as run:
        opened = run.workspace
        names = books or books_with_bars(opened)
        if dask is None:
            scores = {name: steps.backtest(opened, name, schedule) for name in names}
        else:
            from rvcast.flows.cluster import run_on_dask

            results = run_on_dask([steps.plan(opened, name, schedule) for name in names], dask)
            scores = {name: steps.record(opened, name, schedule, results[name]) for name in names}
        for name, rows in scores.items():
            columns = ("model", "pinball_ratio", "qlike_ratio", "coverage90", "above_q99")
            table = compare(pooled(rows, opened.book(name))).select(columns).to_dicts()
            show_table(f"backtest-{name}", "Scores of the variance to the close", table)
    return scores
