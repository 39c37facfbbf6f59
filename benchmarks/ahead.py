"""The horizons past the close on the real books, as the rows of a table in docs/accuracy.md.

python -m benchmarks.ahead [BOOK ...]
"""

import sys

import polars as pl

import rvcast
from benchmarks.accuracy import WARM_UPS, load
from rvcast.pipeline.evaluation.risk_scores import summarise_risk

BOOKS = ("nse", "us", "nq", "cn", "eu")
HORIZONS = ("open", "1d", "5d", "21d")


def report(name: str) -> None:
    book, bars = load(name)
    book = book.model_copy(update={"horizons": HORIZONS})
    result = rvcast.backtest(bars, book, "2h", 20, WARM_UPS.get(name, 250), progress=False)
    for horizon in HORIZONS:
        own = result.comparison(horizon).row(by_predicate=pl.col("model") == "adaptive", named=True)
        [risk] = summarise_risk(result.risk_scores.filter(horizon=horizon)).to_dicts()
        print(
            f"| `{name}` | `{horizon}` | {own['pinball_ratio']:.3f} | {own['coverage90']:.1%} "
            f"| {risk['pinball_ratio']:.3f} | {risk['beyond_1']:.1%} |",
            flush=True,
        )


def run(*names: str) -> None:
    for name in names or BOOKS:
        report(name)


if __name__ == "__main__":
    run(*sys.argv[1:])
