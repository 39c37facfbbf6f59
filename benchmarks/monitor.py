"""How long each page takes to come: with five years of one book, and with many books.

python -m benchmarks.monitor [--repeats 7] [--books 100]
"""

import argparse
import tempfile
import time
from collections.abc import Iterator, Sequence
from datetime import date, datetime, timedelta
from itertools import islice
from pathlib import Path

import httpx
import numpy as np

from rvcast.monitor.server import running
from rvcast.pipeline.evaluation.plan import Schedule
from rvcast.pipeline.market.clock import instant
from rvcast.pipeline.market.hours.sessions import checkpoints, sessions
from rvcast.pipeline.serving.runs import RunRow, record_runs
from rvcast.pipeline.steps.backtest import backtest
from rvcast.pipeline.steps.checkpoint import Request, issue_together
from rvcast.pipeline.steps.fit import fit_book
from rvcast.pipeline.steps.replay import set_replay_clock
from rvcast.pipeline.steps.settle import settle
from rvcast.pipeline.store.writing.writer import writing
from rvcast.pipeline.workspace.folder import Workspace
from tests.support import EU, simulated_workspace

FIRST_DAY, LAST_DAY = date(2020, 11, 12), date(2025, 11, 12)
PAGES = (
    "/",
    "/risk",
    "/model",
    "/record?source=live",
    "/record?source=backtest",
    "/operations",
    "/api/v1/forecasts/latest?book=eu",
    "/books",
    "/metrics",
)
_POSITIONS = "portfolio,instrument,notional\npair,FTSE,5e6\npair,DAX,-4e6\n"
_BOOK = """
[books.b{0}]
instruments = ["A{0}", "B{0}"]
timezone = "Europe/London"
hours = ["09:00-17:00"]
"""
# For each table that grows with live use: the columns that move when a session is copied.
_MOVED = {
    "forecasts": "checkpoint + shift AS checkpoint, horizon_end + shift AS horizon_end, "
    "issued_at + shift AS issued_at",
    "laws": "checkpoint + shift AS checkpoint",
    "fits": "fit_id || day AS fit_id, fitted_at + shift AS fitted_at",
    "scores": "source AS source",
    "curves": "checkpoint + shift AS checkpoint",
    "risk_laws": "checkpoint + shift AS checkpoint, horizon_end + shift AS horizon_end",
    "portfolios": "checkpoint + shift AS checkpoint, horizon_end + shift AS horizon_end",
    "risk_scores": "source AS source",
}


def build(folder: Path) -> Workspace:
    """Store bars, a backtest, and live forecasts every five minutes up to the eve of LAST_DAY.

    Issuing five years of checkpoints would take hours, so one session is issued and then copied.
    """
    (folder / "positions.csv").write_text(_POSITIONS)
    workspace = simulated_workspace(
        folder, EU + 'positions = "positions.csv"', first=FIRST_DAY, last=LAST_DAY
    )
    book = workspace.book("eu")
    *earlier, eve, _ = sessions(book, FIRST_DAY, LAST_DAY)
    for _ in _issue_session(workspace, eve.date):
        pass
    settle(workspace, "eu", eve.date)
    shifts = [session.opens - eve.opens for session in earlier]
    with writing(folder) as store:
        for table, moved in _MOVED.items():
            store.rows(
                f"INSERT INTO {table} SELECT {table}.* REPLACE (day AS session_date, {moved}) "
                f"FROM {table}, (SELECT unnest($1) AS day, unnest($2) AS shift) ORDER BY day",
                [[session.date for session in earlier], shifts],
            )
        store.rewrote_history()
    times = [instant(end) for session in earlier[-20:] for end in checkpoints(book, session)]
    record_runs(workspace, [RunRow(str(t), "checkpoint", "eu", t, t, t) for t in times])
    backtest(workspace, "eu", Schedule(refit_every=60, warm_up=60))
    return workspace


def _issue_session(workspace: Workspace, day: date) -> Iterator[datetime]:
    """Issue every book's checkpoints of this day, one at a time. The books share their hours."""
    names = list(workspace.settings.books)
    book = workspace.book(names[0])
    [session] = sessions(book, day, day)
    for name in names:
        fit_book(workspace, name, day, session.opens)
    for due in map(instant, checkpoints(book, session)):
        now = due + timedelta(seconds=1)
        requests = [Request(name, session, due, "scheduled") for name in names]
        for result in issue_together(workspace, requests, now=now):
            if isinstance(result, Exception):
                raise result
        set_replay_clock(workspace, now)
        yield due


def build_many(folder: Path, count: int) -> Workspace:
    """Make a workspace of this many books, each with three months of bars."""
    config = "simulated = true" + "".join(map(_BOOK.format, range(count)))
    return simulated_workspace(folder, config, LAST_DAY - timedelta(days=91), LAST_DAY)


def measure(workspace: Workspace, pages: Sequence[str], repeats: int) -> None:
    """Each measurement follows a new checkpoint, which empties the monitor's caches.

    An open page polls for changes, and the poll runs the health check that all pages share. So an
    update fetches only the page, and a first visit pays for both.
    """
    day = _issue_session(workspace, LAST_DAY)
    for _ in range(20):
        next(day)
    with running(workspace, port=0) as url, httpx.Client(base_url=url, trust_env=False) as client:

        def milliseconds(page: str) -> float:
            began = time.perf_counter()
            client.get(page, timeout=60).raise_for_status()
            return 1000 * (time.perf_counter() - began)

        title = f"books: {len(workspace.settings.books)}"
        print(f"{title:34}{'health':>8}{'page':>8}{'both':>8}{'cached':>8}")
        for page in pages:
            milliseconds(page)
            times = []
            for _ in islice(day, repeats):
                health, fresh = milliseconds("/_/pulse"), milliseconds(page)
                times.append((health, fresh, health + fresh, milliseconds(page)))
            print(f"{page:34}" + "".join(f"{median:8.0f}" for median in np.median(times, axis=0)))


def run(repeats: int = 7, books: int = 100) -> None:
    print(f"Median milliseconds of {repeats} requests over HTTP (target: page under 300)")
    with tempfile.TemporaryDirectory() as one, tempfile.TemporaryDirectory() as many:
        measure(build(Path(one)), PAGES, repeats)
        measure(build_many(Path(many), books), ("/books", "/", "/metrics"), repeats)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=7, choices=range(1, 9))
    parser.add_argument("--books", type=int, default=100)
    run(**vars(parser.parse_args()))
