"""Replay the demo's simulated day through the real flows."""

import threading
from collections.abc import Iterator
from contextlib import suppress
from datetime import timedelta
from typing import Any

from prefect import Flow
from prefect.exceptions import TerminationSignal

from rvcast.flows import live
from rvcast.flows.backtest import backtest
from rvcast.pipeline.serving.demo import BOOK, WARM_UP, Market
from rvcast.pipeline.serving.timetable import SETTLE_AFTER, Job, jobs, prepare_time
from rvcast.pipeline.steps.replay import workspace_now


def load_history(market: Market) -> None:
    """Ingest the years before the day, and backtest the last of them."""
    _run(live.ingest, market, [str(path) for path in market.files])
    _run(backtest, market, [BOOK], warm_up=WARM_UP)


def day_of(market: Market) -> list[Job]:
    book, session = market.workspace.book(BOOK), market.session
    start = prepare_time(book, session) - timedelta(seconds=1)
    return jobs(book, timedelta(0), start, session.closes + SETTLE_AFTER)


def replay(market: Market, pause: float, stop: threading.Event) -> Iterator[Job]:
    """Move the clock to each job in turn, deliver the bars so far, and run the job's flow."""
    workspace = market.workspace
    for job in day_of(market):
        if stop.wait(pause):
            return
        market.advance(workspace_now(workspace), job.due)
        _run(live.FLOWS[job.flow], market, BOOK)
        yield job


def _run(flow: Flow[..., Any], market: Market, argument: object, **options: object) -> None:
    # Prefect takes SIGTERM for itself during a run, and then passes it on to whoever had it.
    with suppress(TerminationSignal):
        flow(str(market.workspace.root), argument, **options)
