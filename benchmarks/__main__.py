"""Run every benchmark, or the named ones: `make bench BENCH="mathematics har"`."""

import os
import platform
import subprocess
import sys

QUICK = (
    "mathematics",
    "notebook",
    "checkpoint",
    "har",
    "commands",
    "backtest",
    "ingest",
    "monitor",
)
# These take many minutes, and run only by name.
BY_NAME = ("accuracy", "risk", "ahead", "ablation", "books", "interference", "queries", "faults")


def main(names: list[str]) -> None:
    if unknown := set(names) - {*QUICK, *BY_NAME}:
        sys.exit(f"No benchmark {unknown.pop()}. Choose from: {', '.join(QUICK + BY_NAME)}.")
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    for name in names or QUICK:
        print(f"\n{name}", flush=True)
        # A process each, so that one's imports, caches and memory do not flatter the next.
        command = f"from benchmarks.{name} import run; run()"
        subprocess.run([sys.executable, "-c", command], check=True)


if __name__ == "__main__":
    main(sys.argv[1:])
