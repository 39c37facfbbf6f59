"""The backtests of the real books, as the rows of the tables in docs/accuracy.md."""

import sys
import tomllib

import polars as pl

import rvcast
from benchmarks.backtest import REAL_DATA
from rvcast.pipeline.models.outputs.forecast_rows import QUANTILES
from rvcast.pipeline.reporting.comparison import summarise

BOOKS = ("nse", "nq", "cme", "cn", "expiries", "us", "eu", "panel", "moex", "crypto")
WARM_UPS = {"cme": 20, "cn": 120, "expiries": 120, "moex": 120, "panel": 80}
BASELINES = ("har", "har_accrued", "garch")


def real_books() -> dict[str, dict]:
    """Read the settings of the books that docs/accuracy.md reports."""
    if not REAL_DATA.is_dir():
        sys.exit("The real bars are absent. Set RVCAST_REAL_DATA: see docs/development.md.")
    books = tomllib.loads((REAL_DATA / "rvcast.toml").read_text())["books"]
    return {name: books[name] for name in BOOKS if name in books}


def load(name: str, most_instruments: int | None = None) -> tuple[rvcast.Book, pl.DataFrame]:
    settings = real_books()[name]
    settings["instruments"] = settings["instruments"][:most_instruments]
    [file] = REAL_DATA.glob(f"{name}_*.parquet")
    bars = pl.read_parquet(file).filter(pl.col("symbol").is_in(settings["instruments"]))
    return rvcast.Book(**settings), bars.rename({"ts": "bar_end"})


def out_of_order(forecasts: pl.DataFrame) -> int:
    """Count the rows with a mean or a quantile below that of a shorter horizon."""
    rows = forecasts.filter(pl.col("horizon") != "day", model="adaptive").sort("last_step")
    falls = (pl.col(c).diff().over("checkpoint", "instrument") < 0 for c in ("mean", *QUANTILES))
    return len(rows.filter(pl.any_horizontal(falls)))


def backtest(name: str) -> rvcast.Backtest:
    book, bars = load(name)
    every = "1h" if book.bar == "1h" else "30m"
    return rvcast.backtest(bars, book, every, warm_up=WARM_UPS.get(name, 250), progress=False)


def report(name: str, result: rvcast.Backtest) -> None:
    """Print a book's row of each model's table."""
    rows = {row["model"]: row for row in result.comparison().to_dicts()}
    own, paper = rows["adaptive"], rows["liouville"]
    thirds = summarise(result.scores.filter(model="adaptive"), "horizon", "time_of_day")
    shorter = summarise(
        result.scores.filter(pl.col("horizon") != "rest", model="liouville"), "model"
    )
    print(
        f"| `{name}` | {own['sessions']:,} | {own['pinball_ratio']:.3f} | {own['qlike_ratio']:.3f} "
        f"| {own['coverage90']:.1%} "
        f"| {thirds['coverage90'].min():.1%} to {thirds['coverage90'].max():.1%} "
        f"| {own['above_q99']:.1%} | {own['log_score']:.3f} "
        f"| {min(rows[model]['log_score'] for model in BASELINES):.3f} |\n"
        f"| `{name}` | {paper['pinball_ratio']:.3f} | {paper['qlike_ratio']:.3f} "
        f"| {paper['coverage90']:.1%} | {paper['above_q99']:.1%} "
        f"| {shorter['coverage90'].item():.1%} "
        f"| {rows['har']['pinball_ratio']:.2f} | {rows['garch']['pinball_ratio']:.2f} |\n"
        f"  p = {own['pinball_p']:.4f}; out of order: {out_of_order(result.forecasts)}",
        flush=True,
    )


def run(*names: str) -> None:
    for name in names or real_books():
        report(name, backtest(name))


if __name__ == "__main__":
    run(*sys.argv[1:])
