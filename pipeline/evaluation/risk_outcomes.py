"""A backtest's forecasts of prices and portfolios, beside what then happened."""

import numpy as np
import polars as pl

from rvcast.pipeline.common.arrays import Floats, Ints
from rvcast.pipeline.evaluation.risk_scores import score_risk
from rvcast.pipeline.market.grid import Grid, running_sum
from rvcast.pipeline.market.quality import Quality, unobserved
from rvcast.pipeline.market.soundness import MOST_UNOBSERVED
from rvcast.pipeline.models.origins import Origins
from rvcast.pipeline.models.risk.holdings import Holdings
from rvcast.pipeline.models.risk.labels import Labels
from rvcast.pipeline.models.risk.model import RiskForecast
from rvcast.pipeline.models.risk.portfolio_rows import portfolio_rows
from rvcast.pipeline.models.risk.portfolios import Portfolios
from rvcast.pipeline.models.risk.tails import QUANTILES
from rvcast.pipeline.models.risk.worst import WORST
from rvcast.pipeline.models.spec import Spec


def simple_returns(today: Grid, origins: Origins) -> Floats:
    """Return (B, H, n) returns over each horizon, or NaN where the last price is not to be trusted.

    That price counts if it is real, or if it is locked at the session's high or low so far: a loss
    into a limit is a loss. In a sound session it also counts if few steps were unobserved.
    """
    unknown, prices = unobserved(today.quality), today.prices
    at_low, at_high = (prices == extreme.accumulate(prices, 1) for extreme in (np.fmin, np.fmax))
    locked = (today.quality != Quality.MISSING) & (at_low != at_high)[:, 1:]
    real = (~unknown | locked)[origins.session[:, None], origins.end - 1]
    steps = origins.end[..., None] - origins.seen[:, None]
    nearly_whole = origins.ahead(running_sum(unknown.astype(float))) <= MOST_UNOBSERVED * steps
    counts = real | (today.sound[origins.session, None] & nearly_whole)
    return np.where(counts, np.expm1(origins.ahead(running_sum(today.returns))), np.nan)


def portfolio_outcomes(
    today: Grid, origins: Origins, ends: Ints, holdings: Holdings
) -> dict[str, Floats]:
    """Return (B, H, P) `actual`, `actual_worst` and `actual_variance`.

    `ends` (S, K) are the steps' ends. The worst point is the lowest profit at the checkpoint or at
    one of them. The first two results are NaN unless every leg's last price is to be trusted.
    """
    owners, columns = holdings.owners, holdings.notionals.swapaxes(1, 2)
    cells = np.arange(len(columns))[:, None], origins.end - 1
    to_come = np.arange(len(today.slots))[:, None] >= origins.seen[:, None]
    spreads = holdings.spread_paths(ends[origins.session])
    paths = (today.returns[origins.session] * to_come).cumsum(1)[..., owners] + np.nan_to_num(
        spreads
    )
    unknown = np.isnan(simple_returns(today, origins)[..., owners] + spreads[cells]) @ (
        columns != 0
    )
    profits, squares = np.expm1(paths) @ columns, (np.diff(paths, axis=1, prepend=0) @ columns) ** 2
    lowest = np.minimum(np.minimum.accumulate(profits, 1), 0)
    return {
        "actual": np.where(unknown, np.nan, profits[cells]),
        "actual_worst": np.where(unknown, np.nan, lowest[cells]),
        "actual_variance": squares.cumsum(1)[cells],
    }


class RiskRecord:
    """Gathers batches of forecasts, and turns them into rows of `backtest_risk` and scores."""

    def __init__(self, spec: Spec, held: Portfolios | None) -> None:
        self._instruments, self._horizons = spec.instruments, ("rest", *spec.horizon_names)
        self._held = held or Portfolios.of((), spec.instruments)
        self._prices: list[pl.DataFrame] = []
        self._portfolios: list[pl.DataFrame] = []

    def add(self, made: RiskForecast, today: Grid, checkpoints: Ints, ends: Ints) -> None:
        """Add a forecast of `today`, whose checkpoints (B,) and steps' ends (S, K) are given."""
        origins, today = made.origins, today.series(slice(len(self._instruments)))
        labels = Labels(
            self._instruments,
            self._horizons,
            today.dates[origins.session],
            checkpoints,
            ends[origins.session[:, None], origins.end - 1],
            made.status,
        )
        self._prices.append(_price_rows(made, today, labels))
        if self._held or not self._portfolios:  # Without positions, one batch gives the columns.
            holdings = Holdings.of(self._held, labels, made.prices, made.law.variances)
            extra = portfolio_outcomes(today, origins, ends, holdings)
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


def _price_rows(made: RiskForecast, today: Grid, labels: Labels) -> pl.DataFrame:
    """Return the figures of each instrument's simple return, with names as their places."""
    actual = simple_returns(today, made.origins)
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
        "actual_variance": made.origins.ahead(running_sum(today.returns**2)).ravel(),
    }
    return pl.DataFrame(columns, nan_to_null=True)
