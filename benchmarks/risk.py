"""The risk of standard portfolios on the real books, as the rows of tables in docs/accuracy.md."""

import sys
import warnings
from itertools import pairwise

import polars as pl

import rvcast
from benchmarks.accuracy import WARM_UPS, load
from benchmarks.backtest import REAL_DATA
from rvcast.pipeline.evaluation.risk_scores import summarise_risk

BOOKS = ("nse", "us", "panel", "nq", "moex", "crypto")
WITH_EXPIRIES = {"expiries": "1h", "nq": "6h"}  # The time between their checkpoints.
COINS = ("BTC", "ETH", "LTC", "XRP")
MOST_PAIRS = 6


def standard_portfolios(book: rvcast.Book, bars: pl.DataFrame) -> dict[str, dict[str, float]]:
    """Hold every instrument at equal risk, and then each against the next."""
    daily = rvcast.realized(bars, book).filter("usable")
    usual = dict(daily.group_by("instrument").agg(pl.col("rv").median()).rows())
    legs = {name: 1e4 / usual[name] ** 0.5 for name in book.instruments}
    pairs = list(pairwise(legs))[:MOST_PAIRS]
    return {"long": legs} | {f"pairs {a} {b}": {a: legs[a], b: -legs[b]} for a, b in pairs}


def report_portfolios(name: str) -> None:
    book, bars = load(name)
    if name == "crypto":
        book = rvcast.Book(**book.model_dump(exclude_unset=True) | {"instruments": COINS})
    held, warm_up = standard_portfolios(book, bars), WARM_UPS.get(name, 250)
    result = rvcast.backtest(bars, book, "30m", warm_up=warm_up, portfolios=held, progress=False)
    scores = result.risk_scores.filter(kind="portfolio", horizon="rest")
    scores = scores.with_columns(pl.col("name").str.extract(r"\w+", 0))
    for row in summarise_risk(scores, "name").to_dicts():
        shares = ("beyond_1", "beyond_5", "below_worst_q01", "below_worst_q05")
        print(
            f"| `{name}` | {row['name']} | {row['pinball_ratio']:.3f} | {row['qlike_ratio']:.2f} |",
            *(f"{row[share]:.1%} |" for share in shares),
            flush=True,
        )


def calendar_spreads(bars: pl.DataFrame) -> dict[str, dict[str, float]]:
    """Hold each expiry against the next, taking them in the order of their last bars."""
    lasts = bars.group_by("symbol", "contract").agg(pl.col("bar_end").max(), pl.len())
    lasts = lasts.sort("symbol", "bar_end", "len", descending=[False, False, True])
    return {
        f"{symbol} {near} {far}": {near: 1e6, far: -1e6}
        for (symbol,), own in lasts.group_by("symbol", maintain_order=True)
        for near, far in pairwise(own["contract"])
    }


def report_spreads(name: str) -> None:
    """Compare the spreads' moves to the close with their forecast deviations, where learned."""
    book, bars = load(name)
    held, every = calendar_spreads(bars), WITH_EXPIRIES[name]
    warm_up = 120 if name == "expiries" else 250
    result = rvcast.backtest(bars, book, every, 60, warm_up, portfolios=held, progress=False)
    rows = result.risk.filter(horizon="rest", status="ok").drop_nulls("actual")
    actual = pl.col("actual")
    figures = {
        "forecasts": pl.len(),
        "ratio": ((actual**2).mean() / pl.col("variance").mean()).sqrt(),
        "beyond": ((actual < pl.col("q01")) | (actual > pl.col("q99"))).mean() / 2,
        "worst": (pl.col("actual_worst") < pl.col("worst_q01")).mean(),
    }
    each = rows.group_by("portfolio").agg(**figures).filter(pl.col("forecasts") >= 100)
    whole = rows.select(**figures).row(0, named=True)
    print(
        f"| `{name}` | {len(each)} | {whole['ratio']:.2f} | {each['ratio'].min():.2f} to "
        f"{each['ratio'].max():.2f} | {whole['beyond']:.1%} | {whole['worst']:.1%} |",
        flush=True,
    )


def run(*names: str) -> None:
    if not REAL_DATA.is_dir():
        sys.exit("The real bars are absent. Set RVCAST_REAL_DATA: see docs/development.md.")
    warnings.simplefilter("ignore", UserWarning)  # The books' faults are in docs/accuracy.md.
    for name in filter(BOOKS.__contains__, names or BOOKS):
        report_portfolios(name)
    for name in filter(WITH_EXPIRIES.__contains__, names or WITH_EXPIRIES):
        report_spreads(name)


if __name__ == "__main__":
    run(*sys.argv[1:])
