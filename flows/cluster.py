"""Run backtests on Dask. Workers receive arrays and return rows; the caller alone writes."""

import logging
import os
import time
from collections.abc import Sequence
from typing import Any

from distributed import KilledWorker
from prefect_dask.task_runners import DaskTaskRunner

from rvcast.pipeline.common.errors import RvcastError
from rvcast.pipeline.evaluation.plan import BacktestPlan
from rvcast.pipeline.evaluation.walk_forward import BacktestRows, walk_forward

# There are more parts than workers, so that losing a worker loses little, but not many more, since
# each part derives its features from the history afresh.
_PARTS_PER_THREAD = 2
_WAIT_SECONDS = 60


def run_on_dask(plans: Sequence[BacktestPlan], cluster: str) -> dict[str, list[BacktestRows]]:
    """Give each book's results in order of date. The work of a worker that dies is run again."""
    try:
        with _runner(cluster) as runner:
            client: Any = runner.client
            client.wait_for_workers(1, timeout=_WAIT_SECONDS)
            parts = _PARTS_PER_THREAD * sum(client.nthreads().values())
            # Plain functions, not Prefect tasks: a task would need Prefect's API, which listens on
            # this machine's loopback, where a worker elsewhere cannot reach it.
            futures = {
                plan.book: [
                    client.submit(walk_forward, part, threads=1, pure=False)
                    for part in plan.split(parts)
                ]
                for plan in plans
            }
            _wait_while_there_are_workers(client, [f for book in futures.values() for f in book])
            return {book: client.gather(pending) for book, pending in futures.items()}
    except (OSError, KilledWorker, ImportError) as error:
        raise RvcastError(
            f"The Dask cluster at {cluster} did not finish the backtest: {error}\n"
            "Nothing was stored. Check that its scheduler is up, and that it has workers with "
            "enough memory and this version of rvcast."
        ) from error


def _runner(cluster: str) -> DaskTaskRunner:
    if cluster != "local":
        return DaskTaskRunner(address=cluster, client_kwargs={"timeout": 15})
    return DaskTaskRunner(
        cluster_kwargs={
            "n_workers": os.cpu_count(),
            "threads_per_worker": 1,
            "host": "127.0.0.1",
            "dashboard_address": "127.0.0.1:0",
            "silence_logs": logging.CRITICAL,
        }
    )


def _wait_while_there_are_workers(client: Any, futures: list[Any]) -> None:
    """Wait for the futures, but not for a new worker, for which Dask would wait for ever."""
    staffed = time.monotonic()
    while not all(future.done() for future in futures):
        time.sleep(0.2)
        if client.nthreads():
            staffed = time.monotonic()
        elif time.monotonic() - staffed > _WAIT_SECONDS:
            raise TimeoutError("all its workers have gone")
