"""`rvcast backtest` as a whole process: on the real book `nse` if it is at hand."""

import os
import shutil
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.timing import Cost, process_cost, simulated_workspace

REAL_DATA = Path(os.environ.get("RVCAST_REAL_DATA", Path(__file__).parents[2] / "shared" / "data"))
_PAST_CLOSE = 'horizons = ["30m", "60m", "open", "1d", "5d"]'


def run() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder, bars = Path(scratch), REAL_DATA / "nse_1m.parquet"
        book = "nse" if bars.exists() else "sim"
        if book == "nse":
            shutil.copyfile(REAL_DATA / "rvcast.toml", folder / "rvcast.toml")
            process_cost(folder, "-m", "rvcast", "ingest", bars.resolve(), "--stamp", "end")
        else:
            print("The real bars are absent, so this is a simulated book of the same size.")
            simulated_workspace(folder, 1280)
        for every, target in (("30m", "20 s and 2 GB"), ("5m", "60 s")):
            _measure(folder, book, every, f"Every {every}", target)
        config, heading = folder / "rvcast.toml", f"[books.{book}]"
        config.write_text(config.read_text().replace(heading, f"{heading}\n{_PAST_CLOSE}"))
        _measure(folder, book, "30m", "Every 30m, with open, 1d and 5d", "30 s")


def _measure(folder: Path, book: str, every: str, title: str, target: str) -> None:
    command = ("-m", "rvcast", "backtest", "--book", book, "--every", every)
    cost = Cost(*np.median([process_cost(folder, *command) for _ in range(3)], axis=0))
    print(f"{title}: {cost.seconds:.1f} s, {cost.megabytes:,.0f} MB (at most {target})")
