"""One checkpoint's law of returns: its stored rows, and the answers that it gives."""

from dataclasses import dataclass
from datetime import date, datetime
from typing import Any, Self

import numpy as np
import polars as pl

from rvcast.pipeline.common.arrays import Floats, Ints
from rvcast.pipeline.common.errors import RvcastError, UsageError
from rvcast.pipeline.market import clock
from rvcast.pipeline.market.hours.sessions import Session
from rvcast.pipeline.market.sampling.columns import INSTANT
from rvcast.pipeline.models.inputs.spec import Spec
from rvcast.pipeline.models.risk.aggregation import Aggregation
from rvcast.pipeline.models.risk.holdings import Holdings
from rvcast.pipeline.models.risk.labels import STATUSES, Labels
from rvcast.pipeline.models.risk.law import ReturnLaw
from rvcast.pipeline.models.risk.model import RiskForecast
from rvcast.pipeline.models.risk.portfolio_rows import portfolio_rows
from rvcast.pipeline.models.risk.portfolios import Portfolios
from rvcast.pipeline.models.risk.tails import QUANTILES, TAIL_SHAPE
from rvcast.pipeline.models.risk.triangles import lower_triangle, symmetric
from rvcast.pipeline.workspace.settings.horizons import REST, Horizon

SCALES = {
    "scale": "q01",
    "shortfall_scale": "shortfall",
    "worst_scale": "worst_q01",
    "worst_q05_scale": "worst_q05",
}
"""The factors that a loss limit gives, each with the figure that it brings to the limit."""


def risk_tables(
    made: RiskForecast, spec: Spec, session: Session, checkpoint: datetime, held: Portfolios | None
) -> dict[str, pl.DataFrame]:
    """Return one checkpoint's rows of the tables `risk_laws` and `portfolios`."""
    dates, times = np.array([session.date], "datetime64[D]"), np.array([clock.micros(checkpoint)])
    law, labels = made.law, made.labels(spec, dates, times, session.ends[None])
    horizons, seen = labels.horizons, made.origins.seen[0]

    def each_horizon(values: list[Any], kind: pl.DataType) -> pl.Series:
        return pl.Series([values] * len(horizons), dtype=pl.List(kind))

    lists = {
        "variances": law.variances[0],
        "baseline_variances": made.baseline_variances()[0],
        "correlations": lower_triangle(law.correlation[0]).astype(np.float32),
        "tails": law.tails[0].reshape(len(horizons), -1),
        "factor": np.repeat(law.factor, len(horizons), 0),
        **dict(zip(QUANTILES, np.moveaxis(law.return_quantiles()[0], -1, 0), strict=True)),
    }
    priced_at = np.append(session.starts[0], session.ends)[seen]
    prices = [price if price > 0 else None for price in made.prices[0].tolist()]
    laws = pl.DataFrame(
        {
            **labels.keys(np.zeros(len(horizons), int), np.arange(len(horizons))),
            "steps": np.minimum(law.steps[0], np.iinfo(np.int16).max),
            "last_step": np.minimum(
                session.steps_done(checkpoint) + law.steps[0], len(session.ends)
            ),
            "instruments": each_horizon(list(spec.instruments), pl.String()),
            "statuses": np.array(STATUSES)[made.status[0]].tolist(),
            "seen_steps": each_horizon(seen.tolist(), pl.Int16()),
            "priced_at": each_horizon(priced_at.tolist(), pl.Int64()).cast(pl.List(INSTANT)),
            "prices": each_horizon(prices, pl.Float64()),
            **{name: _list_column(values) for name, values in lists.items()},
        }
    )
    if not held:
        return {"risk_laws": laws}
    holdings = Holdings.of(held, labels, made.prices, law.variances)
    extra = {"baseline_variance": made.baseline_of(holdings)}
    rows = portfolio_rows(law, holdings, extra, in_detail=True)
    return {"risk_laws": laws, "portfolios": rows}


def _list_column(values: Floats) -> pl.Series:
    flat = pl.Series(values.ravel())
    return flat.reshape(values.shape).cast(pl.List(flat.dtype))


@dataclass(frozen=True, eq=False)
class CheckpointRisk:
    """The covariances, price ranges and risk of any positions, as forecast at one checkpoint."""

    session_date: date
    checkpoint: datetime
    last_prices: Floats  # (n,) NaN for an instrument that has never had one
    labels: Labels
    law: ReturnLaw

    @classmethod
    def from_rows(cls, rows: pl.DataFrame, aggregation: Aggregation) -> Self:
        """Rebuild it from a checkpoint's rows of `risk_laws`, and its fit's variance ratios."""
        listed = [(Horizon(name), steps) for name, steps in rows["horizon", "steps"].rows()]
        ranks = [(name != REST, name.nights, steps, name) for name, steps in listed]
        rows = rows[sorted(range(len(rows)), key=ranks.__getitem__)]
        first = rows.row(0, named=True)

        def stacked(column: str) -> Floats:
            return np.array([rows[column].to_list()], dtype=float)

        steps: Ints = rows["steps"].to_numpy()[None].astype(int)
        law = ReturnLaw(
            stacked("variances"),
            symmetric(stacked("correlations")),
            stacked("factor")[:, 0],
            stacked("tails").reshape(1, -1, *TAIL_SHAPE),
            steps,
            aggregation,
        )
        labels = Labels(
            tuple(first["instruments"]),
            tuple(map(Horizon, rows["horizon"])),
            np.array([first["session_date"]], "datetime64[D]"),
            np.array([clock.micros(first["checkpoint"])]),
            rows["horizon_end"].dt.epoch("us").to_numpy()[None],
            np.array([[list(map(STATUSES.index, own)) for own in rows["statuses"]]]),
        )
        return cls(first["session_date"], first["checkpoint"], stacked("prices")[0, 0], labels, law)

    @property
    def instruments(self) -> tuple[str, ...]:
        return self.labels.instruments

    def covariance(self, horizon: str = REST) -> Floats:
        """Return the (n, n) covariance of the instruments' log returns over a horizon."""
        return np.asarray(self.law.covariance()[0, self._place(horizon)])

    def covariances(self, horizon: str | None = None) -> pl.DataFrame:
        """Return the rows of `forecast_covariances`, for one horizon or for all."""
        place, a, b = np.indices(self.law.correlation.shape[1:]).reshape(3, -1)
        names, status = pl.Series(self.instruments), self.labels.status[0]
        rows = pl.DataFrame(
            {
                **self.labels.keys(np.zeros_like(place), place),
                "instrument_a": names.gather(a),
                "instrument_b": names.gather(b),
                "covariance": self.law.covariance().ravel(),
                "correlation": self.law.correlation.ravel(),
                "status": pl.Series(STATUSES).gather(
                    np.maximum(status[place, a], status[place, b])
                ),
            }
        )
        return rows if horizon is None else rows.filter(pl.Series(place == self._place(horizon)))

    def prices(self) -> pl.DataFrame:
        """Return the rows of `forecast_prices`, without their outcomes."""
        place, column = np.indices(self.law.variances.shape[1:]).reshape(2, -1)
        price = self.last_prices[column]
        quantiles = price * np.exp(self.law.return_quantiles().reshape(len(price), -1).T)
        return pl.DataFrame(
            {
                **self.labels.keys(np.zeros_like(place), place),
                "instrument": pl.Series(self.instruments).gather(column),
                "price": price,
                **dict(zip(QUANTILES, quantiles, strict=True)),
                "status": pl.Series(STATUSES).gather(self.labels.status[0, place, column]),
            },
            nan_to_null=True,
        )

    def holdings(self, held: Portfolios) -> Holdings:
        """Value some portfolios at this checkpoint. Raises RvcastError if a price is lacking."""
        holdings = Holdings.of(held, self.labels, self.last_prices[None], self.law.variances)
        for column in np.flatnonzero(np.isnan(holdings.notionals).any((0, 1))):
            raise RvcastError(
                f"{held.legs[column].instrument} has no price yet, so its contracts cannot be "
                "valued. Ingest its bars, or give the position as a notional."
            )
        return holdings

    def risk(
        self,
        holdings: Holdings,
        loss_limit: float | None = None,
        extra: dict[str, Floats] | None = None,
    ) -> pl.DataFrame:
        """Return the rows of `portfolio_risk`, with `extra` columns (1, H, P) such as outcomes.

        A `loss_limit` adds the columns of SCALES: the factor on every position at which that figure
        is a loss of the limit. Each is null for a portfolio that has no risk.
        """
        rows = portfolio_rows(self.law, holdings, extra or {}, in_detail=True).drop("legs")
        if loss_limit is None:
            return rows
        if loss_limit <= 0:
            raise UsageError(f"A loss limit is an amount above zero, not {loss_limit:g}.")
        return rows.with_columns(
            pl.when(pl.col(loss) < 0).then(-loss_limit / pl.col(loss)).alias(name)
            for name, loss in SCALES.items()
        )

    def _place(self, horizon: str) -> int:
        if horizon not in self.labels.horizons:
            listed = ", ".join(self.labels.horizons)
            raise UsageError(f'Returns have no horizon "{horizon}". Choose one of: {listed}.')
        return self.labels.horizons.index(Horizon(horizon))
