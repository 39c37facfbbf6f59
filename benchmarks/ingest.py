"""Time `ingest` of one CSV, and `init` from a folder of days, against DuckDB's bare load.

python -m benchmarks.ingest [--rows 3000000] [--repeats 5] [--no-scaling] [--days 900]

If `RVCAST_REAL_DATA` names a folder with crypto_5m.parquet, that is timed too, saved as CSV.
"""

import argparse
import os
import shutil
import tempfile
from datetime import UTC, date, datetime, timedelta
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.timing import Cost, process_cost

SYMBOLS = 10
_TARGET, _FOLDER_TARGET = 5, 6
_MINUTES_PER_PART = 50_000
_INGEST = ("-m", "rvcast", "ingest", "bars.csv", "--stamp", "end", "--workspace", "out")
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


def write_download(folder: Path, days: int) -> int:
    """Simulate Databento's batch download of one future: a file a day, with expiries and spreads.

    The front month trades in every minute of CME's hours, and the others in fewer.
    It returns the number of rows.
    """
    rng, level, rows = np.random.default_rng(0), 15_000.0, 0
    folder.mkdir()
    dates = (date(2022, 1, 2) + timedelta(days=n) for n in range(2 * days))
    for day in [day for day in dates if day.weekday() != 5][:days]:
        first = datetime(day.year, day.month, day.day, tzinfo=UTC)
        times = pl.datetime_range(first, first + timedelta(days=1), "1m", closed="left", eager=True)
        wall = (times.dt.convert_time_zone("America/Chicago").dt.offset_by("7h")).dt
        times = times.filter((wall.weekday() <= 5) & (wall.hour() < 23))
        path = level * np.exp(np.cumsum(rng.normal(0, 3e-4, len(times) + 1)))
        ahead = day + timedelta(days=16)  # Trading rolls in the middle of a contract's month.
        level, quarter = path[-1], 4 * ahead.year + (ahead.month - 1) // 3
        codes = [f"NQ{'HMUZ'[q % 4]}{q // 4 % 10}" for q in range(quarter, quarter + 3)]
        series = [(codes[0], 1, 1), (codes[1], 0.45, 1.01), (codes[2], 0.02, 1.02)]
        series += [(f"{codes[0]}-{codes[1]}", 0.25, 0.01), (f"{codes[1]}-{codes[2]}", 0.01, 0.01)]
        parts = []
        for number, (symbol, share, ratio) in enumerate(series):
            price = np.round(4 * ratio * path) / 4
            part = {
                "ts_event": times,
                "rtype": 33,
                "publisher_id": 1,
                "instrument_id": 10 * quarter + number,
                "open": price[:-1],
                "high": np.maximum(price[:-1], price[1:]) + 0.25,
                "low": np.minimum(price[:-1], price[1:]) - 0.25,
                "close": price[1:],
                "volume": rng.integers(1, 2 + int(900 * share**4), len(times)),
                "symbol": symbol,
            }
            parts.append(pl.DataFrame(part).filter(rng.random(len(times)) < share))
        bars = pl.concat(parts).sort("ts_event")
        name, rows = f"glbx-mdp3-{day:%Y%m%d}.ohlcv-1m.csv", rows + bars.height
        bars.write_csv(folder / name, float_precision=9, datetime_format="%FT%T%.9fZ")
    (folder / "manifest.json").write_text('{"job_id": "simulated", "files": []}')
    return rows


def _init_against_bare_load(folder: Path, days: int, repeats: int) -> None:
    rows = write_download(folder / "download", days)
    commands = (
        ("-c", _BARE_LOAD.replace("bars.csv", "download/*.csv")),
        ("-m", "rvcast", "init", "out/desk", "--from", "download"),
    )
    turns = [[_measure(folder, "", *command) for command in commands] for _ in range(repeats)]
    bare, ours = (Cost(*medians) for medians in np.median(turns, axis=0))
    title = f"Init from {days} daily files with {rows:,} simulated rows, and DuckDB's bare load"
    _compare(title, ours, bare, _FOLDER_TARGET)


def _measure(folder: Path, config: str, *arguments: str) -> Cost:
    """Run one Python process, on an empty workspace."""
    shutil.rmtree(folder / "out", ignore_errors=True)
    (folder / "out").mkdir()
    (folder / "out" / "rvcast.toml").write_text(config)
    return process_cost(folder, *arguments)


def _compare(title: str, cost: Cost, base: Cost, target: int) -> None:
    print(
        f"{title}: {cost.seconds:.2f} s against {base.seconds:.2f} s, ratio "
        f"{cost.seconds / base.seconds:.1f} (target: at most {target}); in processor time "
        f"{cost.processor_seconds / base.processor_seconds:.1f}; peak {cost.megabytes:,.0f} MB"
    )


def _config(names: list[str]) -> str:
    return (
        f"[books.all]\ninstruments = {names}\ntimezone = 'UTC'\nhours = ['00:00-24:00']\n"
        "days = 'all'\n"
    )


def _against_bare_load(title: str, folder: Path, config: str, repeats: int) -> Cost:
    turns = [
        [_measure(folder, config, *command) for command in (("-c", _BARE_LOAD), _INGEST)]
        for _ in range(repeats)
    ]
    bare, ours = (Cost(*medians) for medians in np.median(turns, axis=0))
    _compare(f"Ingest of {title}, and DuckDB's bare load", ours, bare, _TARGET)
    return ours


def run(rows: int = 3_000_000, repeats: int = 5, scaling: bool = True, days: int = 900) -> None:
    """Every instrument is in a book, so the time includes building its grid."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        _init_against_bare_load(folder, days, repeats)
        if (real := Path(os.environ.get("RVCAST_REAL_DATA", "")) / "crypto_5m.parquet").exists():
            bars = pl.read_parquet(real)
            bars.write_csv(folder / "bars.csv")
            config = _config(bars["symbol"].unique().sort().to_list())
            _against_bare_load(f"{real.name} as CSV", folder, config, repeats)
        config = "simulated = true\n" + _config(write_bars(folder / "bars.csv", rows))
        ours = _against_bare_load(f"{rows:,} simulated rows", folder, config, repeats)
        if scaling:
            write_bars(folder / "bars.csv", 10 * rows)
            _compare("Ten times the rows, once", _measure(folder, config, *_INGEST), ours, 12)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=3_000_000)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--scaling", action=argparse.BooleanOptionalAction, default=True)
    parser.add_argument("--days", type=int, default=900)
    run(**vars(parser.parse_args()))
