"""Kill writers with SIGKILL at random moments, and then damage stored files at random.

python -m benchmarks.faults [--kills 200] [--harms 72] [--seed 0]

A writer works through simulated days (fit, checkpoints, ingests, settle, a large import and its
undoing) and reports each operation that it has finished. It is killed in each operation, and again
while it recovers. After a kill, an analyst's connection must show all that was reported and no part
of a write, and the next writer must go on unaided. At the end, the workspace must equal one that
was never disturbed. damage.py describes the second half.
"""

import argparse
import multiprocessing
import random
import shutil
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from datetime import date, datetime, timedelta
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple

import duckdb
import polars as pl

from benchmarks.damage import damage_files
from rvcast.pipeline.market.clock import instant
from rvcast.pipeline.market.hours.sessions import checkpoints, sessions
from rvcast.pipeline.sources.simulated import simulate
from rvcast.pipeline.steps import settle as settling
from rvcast.pipeline.steps.checkpoint import issue
from rvcast.pipeline.steps.fit import fit_book
from rvcast.pipeline.steps.ingest import load
from rvcast.pipeline.steps.ingest.undo import latest_imports, undo_import
from rvcast.pipeline.store.writing import long_write, writer
from rvcast.pipeline.workspace.folder import Workspace

# Each kind of operation, and the stages within it at which a kill is also aimed.
_STAGES = {
    "fit": ("publish",),
    "checkpoint": ("publish",),
    "ingest": ("publish",),
    "settle": ("publish", "backup"),
    "large import": ("swap",),
    "undo": ("swap",),
}
PHASES = (*_STAGES, "publish", "backup", "swap")

_CONFIG = """simulated = true
[books.eu]
instruments = ["FTSE", "DAX"]
timezone = "Europe/London"
hours = ["09:00-17:00"]
checkpoint_every = "3h"
"""
_FIRST, _LIVE = date(2020, 1, 6), date(2020, 3, 16)
_ROWS_PER_CHECKPOINT, _LAWS_PER_CHECKPOINT, _BARS_PER_SESSION = 2 * 2 * 4, 2 * 3, 2 * 96
_CONTENTS = (
    "SELECT instrument, ts, close FROM bars",
    "SELECT session_date, instrument, rv, usable FROM daily_rv",
    "SELECT fit_id FROM fits",
    "SELECT checkpoint, model, instrument, horizon, mean::FLOAT, actual, status FROM forecasts",
    "SELECT session_date, model, instrument, horizon, time_of_day, forecasts FROM scores",
)
_BARS = """
    WITH revisions AS (FROM imports WHERE sources = ['revised'] AND undone_at IS NULL)
    SELECT
        count(*) - 2 * count(DISTINCT ts),
        count(*) FILTER (timezone('Europe/London', ts)::TIME > '09:00'),
        (SELECT sum(steps_known) FROM daily_rv),
        count(*) FILTER (import_id IN (SELECT import_id FROM revisions)),
        (SELECT count(*) FROM revisions)
    FROM raw_bars
"""


class Operation(NamedTuple):
    kind: str
    day: date
    at: datetime


class Writers:
    """Runs operations in order, each time in a new process, and counts those that are done."""

    def __init__(self, workspace: Workspace, operations: list[Operation]) -> None:
        self.done = 0
        self._root, self._operations = workspace.root, operations
        self._seconds = dict.fromkeys(PHASES, 0.05)
        self._context = multiprocessing.get_context("forkserver")
        modules = [name for name in sys.modules if name.startswith("rvcast.pipeline.")]
        self._context.set_forkserver_preload([*modules, "pandas", "pyarrow.dataset"])

    def run(self, last: int, target: str | None = None, fraction: float = 0) -> str | None:
        """Run up to operation `last`, and kill that at a fraction of the target's last length.

        Returns the phase in which the writer died, or None if it finished first.
        """
        reports, sender = self._context.Pipe(duplex=False)
        work = self._root, self._operations[: last + 1], self.done, sender
        process = self._context.Process(target=_work, args=work)
        process.start()
        sender.close()
        phase = None
        try:
            while True:
                phase, self.done, seconds = reports.recv()
                self._seconds |= seconds
                if phase == target and self.done == last:
                    time.sleep(fraction * self._seconds[phase])
                    process.kill()
                    target = ""
        except EOFError:
            process.join()
        finally:
            process.kill()
        assert process.exitcode in (0, -9), f"A writer failed in {phase}."
        return None if self.done > last else phase


def kill_writers(folder: Path, kills: int, seed: int = 0) -> Counter[str]:
    """Returns how many kills fell in each phase. Any fault raises AssertionError."""
    workspace, operations = _set_up(folder / "disturbed", days=kills // 2 + 7)
    calm = Workspace.open(shutil.copytree(workspace.root, folder / "calm"))
    writers, rng, struck = Writers(workspace, operations), random.Random(seed), Counter[str]()
    repeats = 1 if kills < 100 else 4
    with duckdb.connect(workspace.catalogue, read_only=True) as analyst:
        for number, operation in enumerate(operations):
            # A fit is mostly arithmetic, so it is killed only once.
            for _ in range(1 if operation.kind == "fit" else repeats):
                if writers.done > number or struck.total() == kills:
                    break
                target = rng.choice([operation.kind, *_STAGES[operation.kind]])
                if phase := writers.run(number, target, rng.random()):
                    struck[phase] += 1
                _check(analyst, operations, writers.done)
            if struck.total() == kills and operation.kind == "undo":
                break
        writers.run(number)
        Writers(calm, operations).run(number)
        with duckdb.connect(calm.catalogue, read_only=True) as reference:
            for query in (f"{query} ORDER BY ALL" for query in _CONTENTS):
                rows = analyst.execute(query).fetchall()
                assert rows and rows == reference.execute(query).fetchall(), query
    return struck


def _set_up(root: Path, days: int) -> tuple[Workspace, list[Operation]]:
    root.mkdir(parents=True)
    (root / "rvcast.toml").write_text(_CONFIG)
    workspace = Workspace.open(root)
    book = workspace.book("eu")
    live = sessions(book, _LIVE, _LIVE + timedelta(days=days))
    bars = simulate(book, _FIRST, live[-1].date)
    bars.write_parquet(root / "simulated.parquet")
    load.ingest_bars(workspace, bars.filter(pl.col("ts") <= live[0].opens), "simulated")
    timetable = []
    for session in live:
        day = session.date
        timetable += [("fit", day, session.opens), ("checkpoint", day, session.opens)]
        for at in map(instant, checkpoints(book, session)[1:]):
            timetable += [("ingest", day, at), ("checkpoint", day, at)]
        closing = ("ingest", "settle", "large import", "undo")
        timetable += [(kind, day, session.closes) for kind in closing]
    return workspace, [Operation(*entry) for entry in timetable]


def _work(root: Path, operations: list[Operation], done: int, sender: Connection) -> None:
    workspace, bars = Workspace.open(root), pl.read_parquet(root / "simulated.parquet")

    def reporting(phase: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def reported(*arguments: object) -> Any:
            sender.send((phase, done, {}))
            started = time.monotonic()
            result = function(*arguments)
            sender.send((operations[done].kind, done, {phase: time.monotonic() - started}))
            return result

        return reported

    def publishing(connection: Any, files: object, batch_before: int, *rest: object) -> Any:
        changed = writer.current_batch(connection) != batch_before
        chosen = reporting("publish", publish) if changed else publish
        return chosen(connection, files, batch_before, *rest)

    publish, writer.publish = writer.publish, publishing
    settling.renew_backup = reporting("backup", settling.renew_backup)
    long_write._take_over = reporting("swap", long_write._take_over)
    while done < len(operations):
        reporting(operations[done].kind, _operate)(workspace, bars, operations[done])
        done += 1
    sender.send((None, done, {}))


def _operate(workspace: Workspace, bars: pl.DataFrame, operation: Operation) -> None:
    kind, day, at = operation
    recent = bars.filter(pl.col("ts").is_between(at - timedelta(hours=8), at, "right"))
    load._LARGE_BARS = 0 if kind == "large import" else bars.height
    if kind == "ingest":
        load.ingest_bars(workspace, recent, "simulated", at)
    elif kind == "fit":
        fit_book(workspace, "eu", day, at)
    elif kind == "checkpoint":
        issue(workspace, "eu", at, origin="scheduled", now=at)
    elif kind == "settle":
        settling.settle(workspace, "eu", day, at)
    elif kind == "large import":
        revised = recent.with_columns(pl.col("open", "high", "low", "close") * 1.01)
        load.ingest_bars(workspace, revised, "revised", at)
    else:
        with writer.writing(workspace.root):
            pass  # This publishes an undoing that was killed just after its commit.
        for number, _, source, _, _ in latest_imports(workspace, 1):
            if source == "revised":
                undo_import(workspace, number)


def _check(analyst: duckdb.DuckDBPyConnection, operations: list[Operation], done: int) -> None:
    def found(query: str) -> dict:
        return dict(analyst.execute(query).fetchall())

    forecasts = found("SELECT checkpoint, count(*) FROM forecasts GROUP BY checkpoint")
    laws = found("SELECT checkpoint, count(*) FROM forecast_laws GROUP BY checkpoint")
    assert forecasts == dict.fromkeys(forecasts, _ROWS_PER_CHECKPOINT), "A checkpoint is partial."
    assert laws == dict.fromkeys(forecasts, _LAWS_PER_CHECKPOINT), "A checkpoint lacks its laws."
    [(odd, steps, known, revised, logged)] = analyst.execute(_BARS).fetchall()
    assert not odd and steps == known, "An ingest is partial."
    assert revised == _BARS_PER_SESSION * logged <= _BARS_PER_SESSION, "A large import is partial."
    if operations[done].kind not in ("large import", "undo"):
        assert not revised, "An undoing is lost."
    since = f"FROM raw_bars WHERE ts >= '{_LIVE}' AND minute(ts) = 0"
    kept = {
        "ingest": found(f"SELECT ts, 1 {since}"),
        "checkpoint": forecasts,
        "fit": found("SELECT session_date, 1 FROM fits"),
        "settle": found("SELECT session_date, 1 FROM scores"),
        "large import": found("SELECT imported_at, 1 FROM imports WHERE sources = ['revised']"),
    }
    for kind, day, at in operations[:done]:
        assert kind == "undo" or {at, day} & kept[kind].keys(), f"The {kind} at {at} is lost."


def run(kills: int = 200, harms: int = 72, seed: int = 0) -> None:
    with tempfile.TemporaryDirectory() as folder:
        struck = kill_writers(Path(folder), kills, seed)
        ends = damage_files(Path(folder), harms, seed)
    phases = ", ".join(f"{phase} {count}" for phase, count in struck.most_common())
    print(f"{kills} kills ({phases}): nothing lost, nothing partial, and the same end result.")
    listed = ", ".join(f"{kind} {end} {count}" for (kind, end), count in sorted(ends.items()))
    print(f"{harms} damaged files ({listed}): no wrong answer, and each backup restored.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--harms", type=int, default=72)
    parser.add_argument("--seed", type=int, default=0)
    run(**vars(parser.parse_args()))
