"""Medians of timings, and simulated workspaces to take them on."""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from datetime import date, timedelta
from pathlib import Path
from typing import NamedTuple

from rvcast.pipeline.sources.simulated import simulate
from rvcast.pipeline.steps.ingest.load import ingest_bars
from rvcast.pipeline.workspace.folder import Workspace

LAST_DAY = date(2025, 6, 13)


def medians(*calls: Callable[[], object], repeats: int) -> list[float]:
    """Seconds for each call. They take turns, so that a busy spell falls on all alike."""
    times: list[list[float]] = [[] for _ in calls]
    for _ in range(repeats):
        for call, taken in zip(calls, times, strict=True):
            began = time.perf_counter()
            call()
            taken.append(time.perf_counter() - began)
    return [statistics.median(taken) for taken in times]


class Cost(NamedTuple):
    seconds: float
    processor_seconds: float
    megabytes: float


def process_cost(folder: Path, *arguments: object) -> Cost:
    """Of one Python process, from its start to its end."""
    began = time.perf_counter()
    command = [sys.executable, *map(str, arguments)]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
    process = subprocess.Popen(command, cwd=folder, **quiet)
    said = process.stderr.read()
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{arguments} failed: {said}")
    megabyte = 2**20 if sys.platform == "darwin" else 2**10
    seconds = time.perf_counter() - began
    return Cost(seconds, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / megabyte)


def simulated_workspace(folder: Path, sessions: int, instruments: int = 2) -> Workspace:
    """The book `sim`, with 96 bars a session, up to LAST_DAY."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "rvcast.toml").write_text(
        f"simulated = true\n[books.sim]\ninstruments = {[f'S{n}' for n in range(instruments)]}\n"
        "timezone = 'UTC'\nhours = ['09:00-17:00']\n"
    )
    workspace, first = Workspace.open(folder), LAST_DAY - timedelta(days=sessions * 7 // 5)
    ingest_bars(workspace, simulate(workspace.book("sim"), first, LAST_DAY), "simulated")
    return workspace
