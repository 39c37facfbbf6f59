"""Time checkpoints while another process makes a large ingest, a backtest, or twenty settles.

python -m benchmarks.interference [--rows 3000000]

Twenty books have simulated bars. One of them gets a new bar and a forecast once a second. The
report gives how long that took, and the longest wait for the write lock within it.
"""

import argparse
import multiprocessing
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import date, datetime
from pathlib import Path

import polars as pl

from benchmarks.ingest import write_bars
from rvcast.pipeline.market.clock import instant
from rvcast.pipeline.market.hours.sessions import Session, sessions
from rvcast.pipeline.sources.simulated import simulate
from rvcast.pipeline.steps.backtest import Schedule, backtest
from rvcast.pipeline.steps.checkpoint import Request, issue_together
from rvcast.pipeline.steps.fit import fit_book
from rvcast.pipeline.steps.ingest.load import ingest_bars, ingest_files
from rvcast.pipeline.steps.settle import settle
from rvcast.pipeline.store.files import StoreFiles
from rvcast.pipeline.store.writing import writer
from rvcast.pipeline.workspace.folder import Workspace
from rvcast.pipeline.workspace.settings.ingest import ReadOptions

_BOOKS = 20
_FIRST, _CLOSED, _LIVE, _LAST = (date(2024, *d) for d in ((1, 2), (12, 6), (12, 9), (12, 20)))
_BOOK = "[books.{}]\ninstruments = {}\ntimezone = 'UTC'\nhours = ['{}']\n"


def _idle(_: Workspace) -> None:
    time.sleep(10)


def _ingest(workspace: Workspace) -> None:
    ingest_files(workspace, [workspace.root / "bars.csv"], ReadOptions(stamp="end"))


def _backtest(workspace: Workspace) -> None:
    backtest(workspace, "b1", Schedule("5m", 20, 60))


def _settle(workspace: Workspace) -> None:
    with ThreadPoolExecutor(_BOOKS) as pool:
        list(pool.map(lambda n: settle(workspace, f"b{n}", _CLOSED), range(_BOOKS)))


_RIVALS = {
    "nothing else": _idle,
    "a large ingest": _ingest,
    "a backtest": _backtest,
    "twenty settles": _settle,
}


def _open_and_run(root: Path, work: Callable[[Workspace], None]) -> None:
    work(Workspace.open(root))


def _set_up(root: Path, rows: int) -> tuple[Workspace, pl.DataFrame]:
    """Store every book's history with a forecast on its last day. Returns the bars to come."""
    books = [_BOOK.format(f"b{n}", [f"A{n}", f"B{n}"], "09:00-17:00") for n in range(_BOOKS)]
    large = _BOOK.format("large", write_bars(root / "bars.csv", rows), "00:00-24:00")
    (root / "rvcast.toml").write_text("\n".join(["simulated = true", *books, large]))
    workspace = Workspace.open(root)
    names = [f"b{n}" for n in range(_BOOKS)]
    bars = pl.concat(simulate(workspace.book(b), _FIRST, _LAST, n) for n, b in enumerate(names))
    [closed] = sessions(workspace.book("b0"), _CLOSED, _CLOSED)
    ingest_bars(workspace, bars.filter(pl.col("ts") <= closed.closes), "simulated")
    for name in names:
        fit_book(workspace, name, _CLOSED)
    issue_together(workspace, [Request(name, closed, closed.opens, "scheduled") for name in names])
    return workspace, bars.filter(pl.col("instrument").is_in(["A0", "B0"]))


def _grid_times(workspace: Workspace) -> Iterator[tuple[Session, datetime]]:
    for session in sessions(workspace.book("b0"), _LIVE, _LAST):
        for end in session.ends[:-1]:
            fit_book(workspace, "b0", session.date, session.opens)
            yield session, instant(end)


@contextmanager
def _timing_the_lock(waits: list[float]) -> Iterator[None]:
    write_lock = writer.write_lock

    @contextmanager
    def timed(files: StoreFiles, urgent: bool) -> Iterator[None]:
        started = time.monotonic()
        with write_lock(files, urgent):
            if urgent:
                waits.append(time.monotonic() - started)
            yield

    writer.write_lock = timed
    yield
    writer.write_lock = write_lock


def run(rows: int = 3_000_000) -> None:
    with tempfile.TemporaryDirectory() as folder:
        workspace, bars = _set_up(Path(folder), rows)
        times = _grid_times(workspace)
        for title, work in _RIVALS.items():
            context, seconds, waits = multiprocessing.get_context("spawn"), [], list[float]()
            rival = context.Process(target=_open_and_run, args=(workspace.root, work))
            rival.start()
            with _timing_the_lock(waits):
                while rival.is_alive():
                    session, at = next(times)
                    new, started = bars.filter(ts=at), time.monotonic()
                    ingest_bars(workspace, new, "simulated", at, urgent=True)
                    request = Request("b0", session, at, "scheduled")
                    [result] = issue_together(workspace, [request], now=at, urgent=True)
                    if isinstance(result, Exception):
                        raise result
                    seconds.append(time.monotonic() - started)
                    rival.join(1)
            assert rival.exitcode == 0, f"The process that made {title} failed."
            print(
                f"With {title}: {len(seconds)} checkpoints, "
                f"median {statistics.median(seconds):.2f} s, slowest {max(seconds):.2f} s; "
                f"longest wait for the lock {max(waits):.2f} s"
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=3_000_000)
    run(**vars(parser.parse_args()))
