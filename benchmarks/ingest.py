"""`rvcast ingest` of a clean CSV against DuckDB's bare load, each in a process of its own.

python -m benchmarks.ingest [--rows 3000000] [--repeats 5] [--no-scaling]
"""

import argparse
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import polars as pl

SYMBOLS = 10
_MINUTES_PER_PART = 50_000
_BARE_LOAD = (
    "import duckdb; "
    "duckdb.connect('out/bare.duckdb').execute(\"CREATE TABLE t AS FROM read_csv('bars.csv')\")"
    ".close()"
)


def write_bars(path: Path, rows: int) -> list[str]:
    """Simulated one-minute OHLCV bars around the clock, in order of time. Returns the symbols."""
    rng, names = np.random.default_rng(0), [f"SIM{i}" for i in range(SYMBOLS)]
    start, level = int(datetime(2015, 1, 1, tzinfo=UTC).timestamp()), np.full(SYMBOLS, 4000.0)
    with path.open("wb") as file:
        for done in range(0, rows // SYMBOLS, _MINUTES_PER_PART):
            minutes = min(_MINUTES_PER_PART, rows // SYMBOLS - done)
            close = level * np.exp(np.cumsum(rng.normal(0, 3e-4, (minutes, SYMBOLS)), axis=0))
            open_, level = np.vstack([level, close[:-1]]), close[-1]
            seconds = np.repeat(start + 60 * (done + 1 + np.arange(minutes)), SYMBOLS)
            part = {
                "symbol": names * minutes,
                "ts": pl.Series(seconds * 10**6).cast(pl.Datetime("us", "UTC")),
                "open": open_.ravel(),
                "high": np.maximum(open_, close).ravel() + 0.25,
                "low": np.minimum(open_, close).ravel() - 0.25,
                "close": close.ravel(),
                "volume": rng.integers(1, 1000, close.size),
            }
            pl.DataFrame(part).write_csv(
                file, include_header=not done, float_precision=2, datetime_format="%FT%T%:z"
            )
    return names


def _measure(folder: Path, config: str, *arguments: str) -> tuple[float, float]:
    """Seconds and peak megabytes of one Python process, on an empty workspace."""
    shutil.rmtree(folder / "out", ignore_errors=True)
    (folder / "out").mkdir()
    (folder / "out" / "rvcast.toml").write_text(config)
    began = time.perf_counter()
    process = subprocess.Popen([sys.executable, *arguments], cwd=folder, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{arguments} failed")
    megabyte = 2**20 if sys.platform == "darwin" else 2**10
    return time.perf_counter() - began, usage.ru_maxrss / megabyte


def run(rows: int = 3_000_000, repeats: int = 5, scaling: bool = True) -> None:
    """Every instrument is in a book, so the time includes building its grid."""
    ingest = ("-m", "rvcast", "ingest", "bars.csv", "--stamp", "end", "--workspace", "out")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        names = write_bars(folder / "bars.csv", rows)
        config = (
            f"simulated = true\n[books.sim]\ninstruments = {names}\ntimezone = 'UTC'\n"
            "hours = ['00:00-24:00']\ndays = 'all'\n"
        )
        pairs = [
            (_measure(folder, config, "-c", _BARE_LOAD)[0], _measure(folder, config, *ingest))
            for _ in range(repeats)
        ]
        bare = statistics.median(seconds for seconds, _ in pairs)
        ours = statistics.median(seconds for _, (seconds, _) in pairs)
        peak = max(megabytes for _, (_, megabytes) in pairs)
        print(
            f"ingest of {rows:,} simulated rows: {ours:.2f} s and {peak:,.0f} MB; "
            f"DuckDB's bare load {bare:.2f} s; ratio {ours / bare:.2f} (target: at most 3)"
        )
        if scaling:
            write_bars(folder / "bars.csv", 10 * rows)
            seconds, peak = _measure(folder, config, *ingest)
            print(
                f"ten times the rows, once: {seconds:.1f} s; ratio {seconds / ours:.1f} "
                f"(target: at most 12); {peak:,.0f} MB (target: under 2,000)"
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=3_000_000)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--scaling", action=argparse.BooleanOptionalAction, default=True)
    run(**vars(parser.parse_args()))
