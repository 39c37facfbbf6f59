"""What became of forecasts of prices and portfolios, and a backtest's record of them."""

from collections.abc import Callable, Sequence

import numpy as np
import polars as pl

from rvcast.pipeline.common.arrays import Floats, Ints
from rvcast.pipeline.evaluation.risk_scores import score_risk
from rvcast.pipeline.market.grid import Dates
from rvcast.pipeline.market.measures.continuous import ContinuousSeries, Outcomes, time_key
from rvcast.pipeline.models.inputs.spec import Spec
from rvcast.pipeline.models.risk.holdings import Holdings
from rvcast.pipeline.models.risk.labels import Labels
from rvcast.pipeline.models.risk.model import RiskForecast
from rvcast.pipeline.models.risk.portfolio_rows import portfolio_rows
from rvcast.pipeline.models.risk.portfolios import Portfolios
from rvcast.pipeline.models.risk.tails import QUANTILES
from rvcast.pipeline.models.risk.worst import WORST
from rvcast.pipeline.workspace.settings.horizons import Horizon

OUTCOMES = ("actual", "actual_worst", "actual_variance")
_CELLS_AT_ONCE = 2_000_000  # Origins times points times legs: bounds the memory that paths take.

SpreadPaths = Callable[[Ints, Ints], Floats]
"""Gives how far each leg's spread (B, T, m) has moved, from origins (B,) by time keys (B, T)."""


def price_outcomes(prices: ContinuousSeries, labels: Labels, seen: Ints) -> Outcomes:
    """Return the instruments' outcomes (B, H, n), given the steps (B, n) that each had seen."""
    series = prices.numbers(labels.instruments)
    start = prices.after(series, labels.dates[:, None], seen)
    end = prices.ends_of(series, labels.horizon_ends, labels.horizons)
    return prices.outcomes(start[:, None], end, labels.crossing[:, None])


def portfolio_outcomes(
    prices: ContinuousSeries, holdings: Holdings, seen: Ints
) -> dict[str, Floats]:
    """Return the OUTCOMES (B, H, P) of some holdings, whose instruments had `seen` (B, n) steps."""
    labels, owners = holdings.labels, holdings.owners
    series = prices.numbers(labels.instruments)[owners]
    start = prices.after(series, labels.dates[:, None], seen[:, owners])
    legs = series, start, holdings.notionals, holdings.spread_paths
    found = profits(prices, *legs, labels.horizons, labels.horizon_ends)
    return dict(zip(OUTCOMES, found, strict=True))


def profits(
    prices: ContinuousSeries,
    series: Ints,
    start: Ints,
    notionals: Floats,
    spreads: SpreadPaths,
    horizons: Sequence[Horizon],
    ends: Ints,
) -> Floats:
    """Return the OUTCOMES (3, B, H, P) of notionals (B, P, m) that are held until `ends` (B, H).

    Each leg follows one of `series` (m,) from a point of `start` (B, m). The worst point is the
    lowest profit at the checkpoint, at the end of a step, or after a night or a break. All three
    are NaN unless the last price of every leg that is held is to be trusted.
    """
    found = np.full((len(OUTCOMES), *ends.shape, notionals.shape[1]), np.nan)
    crossing = np.array([horizon.crosses_close for horizon in horizons])
    moved = prices.outcomes(
        start[:, None], prices.ends_of(series, ends, horizons), crossing[:, None]
    )
    unknown, columns = np.isnan(moved.log_return), notionals.swapaxes(1, 2)
    last = time_key(ends, np.array([horizon.ends_at_open for horizon in horizons]))
    for crosses in np.unique(crossing).tolist():
        [kind] = np.nonzero(crossing == crosses)
        if not len(origins := np.flatnonzero(~unknown[:, kind].all((1, 2)))):
            continue
        begin = prices.start_of(start, crosses)
        since = np.where(begin >= 0, prices.time_keys(begin), last.max())
        times, places = prices.paths(series, since[origins].min(), last[origins][:, kind], crosses)
        levels, first = prices.level(places, crosses), times.searchsorted(since.min(1), "right")
        final = np.maximum(times.searchsorted(last[:, kind]) - first[:, None], 0)
        steps = np.arange(final[origins].max() + 1)
        parts = 1 + len(origins) * len(steps) * max(columns.shape[1:]) // _CELLS_AT_ONCE
        for rows in np.array_split(origins, min(parts, len(origins))):
            at = np.minimum(first[rows, None] + steps, len(times) - 1)
            paths = levels[at] - prices.level(begin[rows], crosses)[:, None]
            of_spreads = spreads(rows, times[at])
            paths = paths * (times[at, None] > since[rows, None]) + np.nan_to_num(of_spreads)
            profit = np.expm1(paths) @ columns[rows]
            squares = (np.diff(paths, axis=1, prepend=0) @ columns[rows]) ** 2
            figures = profit, np.minimum(np.minimum.accumulate(profit, 1), 0), squares.cumsum(1)
            cells = np.arange(len(rows))[:, None], final[rows]
            lacking = (unknown[rows][:, kind] | np.isnan(of_spreads[cells])) @ (columns[rows] != 0)
            found[:, rows[:, None], kind] = [np.where(lacking, np.nan, f[cells]) for f in figures]
    return found


class RiskRecord:
    """Gathers batches of forecasts, and turns them into rows of `backtest_risk` and scores."""

    def __init__(self, spec: Spec, held: Portfolios | None, prices: ContinuousSeries) -> None:
        self._spec, self._series = spec, prices
        self._instruments, self._horizons = spec.instruments, spec.within_session + spec.past_close
        self._held = held or Portfolios.of((), spec.instruments)
        self._prices: list[pl.DataFrame] = []
        self._portfolios: list[pl.DataFrame] = []

    def add(self, made: RiskForecast, dates: Dates, checkpoints: Ints, ends: Ints) -> None:
        """Add a forecast, given its sessions (S,), checkpoints (B,) and steps' ends (S, K)."""
        labels, seen = made.labels(self._spec, dates, checkpoints, ends), made.origins.seen
        self._prices.append(_price_rows(made, labels, price_outcomes(self._series, labels, seen)))
        if self._held or not self._portfolios:  # Without positions, one batch gives the columns.
            holdings = Holdings.of(self._held, labels, made.prices, made.law.variances)
            extra = portfolio_outcomes(self._series, holdings, seen)
            extra["baseline_variance"] = made.baseline_of(holdings)
            self._portfolios.append(portfolio_rows(made.law, holdings, extra))

    def tables(self) -> tuple[pl.DataFrame, pl.DataFrame]:
        """Return the rows of `backtest_risk`, and those of `risk_scores`."""
        portfolios = pl.concat(self._portfolios)
        prices = pl.concat(self._prices).with_columns(
            pl.lit(pl.Series(self._horizons)).gather(pl.col("horizon")).alias("horizon"),
            pl.lit(pl.Series(self._instruments)).gather(pl.col("name")).alias("name"),
            kind=pl.lit("price"),
        )
        named = portfolios.with_columns(kind=pl.lit("portfolio"), name="portfolio")
        scores = score_risk(
            pl.concat(
                [prices, named.select(*prices.columns, *WORST, "actual_worst")], how="diagonal"
            )
        )
        return portfolios.drop("actual_variance"), scores


def _price_rows(made: RiskForecast, labels: Labels, found: Outcomes) -> pl.DataFrame:
    """Return the figures of each instrument's simple return, with names as their places."""
    actual = np.expm1(found.log_return)
    origin, horizon, instrument = np.indices(actual.shape).reshape(3, -1)
    quantiles = np.expm1(made.law.return_quantiles()).reshape(actual.size, -1).T
    columns = {
        "session_date": labels.dates[origin],
        "name": instrument,
        "horizon": horizon,
        "variance": made.law.variances.ravel(),
        "baseline_variance": made.baseline_variances().ravel(),
        **dict(zip(QUANTILES, quantiles, strict=True)),
        "actual": actual.ravel(),
        "actual_variance": found.squares.ravel(),
    }
    return pl.DataFrame(columns, nan_to_null=True)
