"""Query back to back from plain DuckDB connections while checkpoints are written.

python -m benchmarks.queries [--queries 20000]

Each version of DuckDB has one connection, in a process of its own, which never retries. Any error,
and any answer that is empty, partial, older than the one before or made of two writes, is a fault.
Bars are simulated. Each checkpoint is a real ingest and a real forecast, and each close a settle.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from datetime import date, timedelta
from pathlib import Path
from typing import Any

import polars as pl

from rvcast.pipeline.market.clock import instant
from rvcast.pipeline.market.hours.sessions import checkpoints, sessions
from rvcast.pipeline.sources.simulated import simulate
from rvcast.pipeline.steps.checkpoint import issue
from rvcast.pipeline.steps.ingest.load import ingest_bars
from rvcast.pipeline.steps.settle import settle
from rvcast.pipeline.workspace.folder import Workspace

# `make install` installs the oldest DuckDB that the manual promises here.
OLDEST_DUCKDB = Path(sys.prefix) / "oldest-duckdb"
VERSIONS = ("newest", "oldest")

_CONFIG = """simulated = true
[books.eu]
instruments = ["FTSE", "DAX"]
timezone = "Europe/London"
hours = ["09:00-17:00"]
checkpoint_every = "2h"
"""
_FIRST, _LIVE = date(2015, 1, 5), date(2015, 3, 16)
_MOST_DAYS = 3000


def start_client(version: str, program: Path, *arguments: object) -> "subprocess.Popen[str]":
    """Start a program under one of `VERSIONS`, with pipes to talk to it."""
    if version == "oldest" and not OLDEST_DUCKDB.is_dir():
        raise FileNotFoundError(f"{OLDEST_DUCKDB} is missing. Run `make install`.")
    return subprocess.Popen(
        [sys.executable, "-P", str(program), *map(str, arguments)],
        env=os.environ | {"PYTHONPATH": str(OLDEST_DUCKDB) if version == "oldest" else ""},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def query_while_writing(
    folder: Path, queries: int, least_checkpoints: int = 10, days: int = _MOST_DAYS
) -> list[dict[str, Any]]:
    """Return each client's report, once it has run that many queries over that many checkpoints."""
    (folder / "rvcast.toml").write_text(_CONFIG)
    workspace = Workspace.open(folder)
    writes = _write_checkpoints(workspace, days)
    next(writes)
    program = Path(__file__).with_name("query_client.py")
    arguments = workspace.catalogue, queries, least_checkpoints
    clients = [start_client(version, program, *arguments) for version in VERSIONS]
    try:
        while any(client.poll() is None for client in clients):
            next(writes)
        return [json.loads(client.communicate()[0]) for client in clients]
    finally:
        for client in clients:
            client.kill()


def _write_checkpoints(workspace: Workspace, days: int) -> Iterator[None]:
    book = workspace.book("eu")
    live = sessions(book, _LIVE, _LIVE + timedelta(days=days))
    bars, since = simulate(book, _FIRST, live[-1].date), instant(0)
    for session in live:
        for at in (*map(instant, checkpoints(book, session)), session.closes):
            ingest_bars(workspace, bars.filter(pl.col("ts").is_between(since, at)), "simulated", at)
            since = at
            if at < session.closes:
                issue(workspace, "eu", at, origin="scheduled", now=at)
                yield
        settle(workspace, "eu", session.date, session.closes)


def run(queries: int = 20_000) -> None:
    with tempfile.TemporaryDirectory() as folder:
        reports = query_while_writing(Path(folder), queries)
    for report in reports:
        print(
            "DuckDB {version}: {queries:,} queries over {checkpoints:,} checkpoints, with a median "
            "of {milliseconds:.0f} ms. Faults: {faults}".format(**report)
        )
    if any(report["faults"] for report in reports):
        raise SystemExit(1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--queries", type=int, default=20_000)
    run(**vars(parser.parse_args()))
