"""One checkpoint's forecast, as a notebook holds it."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Self

import numpy as np
import polars as pl

from rvcast.api import views
from rvcast.api.display import Result, Summary
from rvcast.api.positions import PositionPricer
from rvcast.pipeline.common.arrays import Floats, Ints
from rvcast.pipeline.common.errors import UsageError
from rvcast.pipeline.common.user_warning import warn
from rvcast.pipeline.evaluation.risk_outcomes import portfolio_outcomes, price_outcomes
from rvcast.pipeline.market.hours.times import local
from rvcast.pipeline.market.measures.continuous import ContinuousSeries
from rvcast.pipeline.market.measures.outcomes import with_later_outcomes
from rvcast.pipeline.models import book as models
from rvcast.pipeline.models.outputs.joint_forecast import StoredForecast
from rvcast.pipeline.models.risk.checkpoint import CheckpointRisk
from rvcast.pipeline.reporting.fit_tables import Part
from rvcast.pipeline.reporting.readout import readout_tables, units
from rvcast.pipeline.reporting.remarks import (
    cautions,
    cut_horizons,
    events_line,
    on_liouvilles_bands,
)
from rvcast.pipeline.sources.positions.amounts import parse_amount
from rvcast.pipeline.sources.positions.given import Amounts
from rvcast.pipeline.workspace.settings import Book
from rvcast.pipeline.workspace.settings.horizons import REST


@dataclass(frozen=True, eq=False, repr=False)
class Forecast(Result):
    """The variance still to come at one checkpoint. `Fit.forecast` makes one.

    Variances are sums of squared log returns, not annualised.

    Attributes:
        table: The rows of the view `forecasts`, for both models.
        curve: The rows of `forecast_curve`: the expected variance of each step to come.
        drivers: The rows of `forecast_drivers`: why the forecast differs from its usual amount.
    """

    book: Book
    checkpoint: datetime
    table: pl.DataFrame
    curve: pl.DataFrame
    drivers: pl.DataFrame
    _laws: list[dict[str, Any]]
    _risk: CheckpointRisk
    _fit_row: Mapping[str, Any]
    _path: pl.DataFrame
    _prices: PositionPricer
    _series: ContinuousSeries
    _seen: Ints  # (1, n) the steps that each instrument had seen

    @classmethod
    def of(
        cls,
        book: Book,
        checkpoint: datetime,
        tables: Mapping[str, pl.DataFrame],
        fit: models.BookFit,
        fit_row: Mapping[str, Any],
        path: pl.DataFrame,
        prices: PositionPricer,
        series: ContinuousSeries,
    ) -> Self:
        """Gather the tables that conditioning a fit gives."""
        return cls(
            book,
            checkpoint.astimezone(book.zone),
            views.forecasts(
                with_later_outcomes(tables["forecasts"], series),
                book,
                pl.lit(fit_row["fit_id"]),
                "manual",
            ),
            views.forecast_curve(tables["curves"]),
            views.forecast_drivers(tables["curves"]),
            tables["laws"].to_dicts(),
            CheckpointRisk.from_rows(tables["risk_laws"], fit.risk.parameters.aggregation),
            {key: fit_row[key] for key in ("events", "adaptive_series", "activity_method")},
            path,
            prices,
            series,
            np.array(tables["risk_laws"]["seen_steps"][:1].to_list()),
        )

    def law(
        self, horizon: str = REST, model: str | None = None, spread: str | None = None
    ) -> StoredForecast:
        """Give the joint law of the instruments' RVs, as `load_forecast` does.

        Args:
            horizon: "rest", "day", or one of the book's `horizons`.
            model: "adaptive" or "liouville". By default it is the book's primary model, and past
                the close adaptive, which alone goes there.
            spread: One of the book's spreads, which has a law of its own.

        Example:
            >>> noon.law().sample(10_000, rng=1)
        """
        model = model or self.book.model_for(horizon)
        which = self._laws, self.table.filter(model=model), model, horizon, spread
        return StoredForecast.from_rows(views.NAME, self.book, self.checkpoint, *which)

    def covariance(self, horizon: str = REST) -> Floats:
        """Give the covariance matrix of the log returns, in the order of `book.instruments`."""
        return self._risk.covariance(horizon)

    @property
    def covariances(self) -> pl.DataFrame:
        """The rows of `forecast_covariances`: each pair's covariance and correlation by horizon."""
        return views.of_checkpoint(self._risk.covariances())

    @property
    def prices(self) -> pl.DataFrame:
        """The rows of `forecast_prices`: each price's range by horizon, and its outcome."""
        labels, key = self._risk.labels, ["horizon", "instrument"]
        outcomes = views.price_outcomes(price_outcomes(self._series, labels, self._seen), labels)
        rows = self._risk.prices().join(outcomes, key, maintain_order="left")
        return views.of_checkpoint(rows, "actual_variance")

    def risk(
        self,
        positions: Amounts | None = None,
        loss_limit: float | None = None,
        *,
        lots: Amounts | None = None,
    ) -> pl.DataFrame:
        """Give the quantiles, shortfall and worst point of these positions' profit, by horizon.

        Args:
            positions: Notionals by instrument or by expiry, such as "ESM5", or several such
                portfolios by name. They are in the currency of the results. A pandas Series will
                do, and its repeated keys add up.
            loss_limit: An amount. It adds `scale`, `shortfall_scale`, `worst_scale` and
                `worst_q05_scale`: the factors on the positions at which `q01`, `shortfall`,
                `worst_q01` and `worst_q05` are a loss of this much.
            lots: Numbers of contracts, in the same form. They are valued by the book's
                `contracts` or the built-in ones, and converted by its `fx`.

        Returns:
            The rows of the view `portfolio_risk`.

        Example:
            >>> noon.risk({"ES": 5e6, "NQ": -4e6})
            >>> noon.risk(lots={"NQM5": 10, "NQU5": -10})
        """
        if not (held := self._prices.held(positions, lots, self.checkpoint)):
            raise UsageError(f'Give some positions, as in {{"{self.book.instruments[0]}": 5e6}}.')
        limit = None
        if loss_limit is not None:
            limit = parse_amount(loss_limit, "loss_limit", held.currencies)
        holdings = self._risk.holdings(held)
        for remark in dict.fromkeys(text for own in holdings.remarks() for text in own):
            warn(remark)
        outcomes = portfolio_outcomes(self._series, holdings, self._seen)
        return views.portfolio_risk(self._risk.risk(holdings, limit, outcomes))

    def summary(self) -> Summary:
        """Give the forecasts as annualised volatilities, as `rvcast forecast` does."""
        book = self.book
        parts: list[Part] = [units(book)]
        if events := events_line(self._fit_row["events"], book, self.checkpoint):
            parts.append(events)
        parts += readout_tables(self.table, book).values()
        if bands := on_liouvilles_bands(self._fit_row["activity_method"], book):
            parts.append(bands)
        parts += [*cautions(self.table, self._fit_row["adaptive_series"]), *cut_horizons(book)]
        return Summary(f"Forecast at {local(self.checkpoint, book)} {book.timezone}", parts)

    def plot(self, model: str | None = None, show: str | list[str] | None = None) -> Any:
        """Draw the variance so far and the fan to the close, for the series in `show`."""
        from rvcast.monitor.figures.notebook import forecast_plot

        listed = [
            {"ts": time, **{key: kind[key] for key in ("name", "weight", "multiplier")}}
            for kind in self._fit_row["events"]
            for time in kind["times"]
        ]
        events = pl.DataFrame(listed) if listed else None
        return forecast_plot(self.book, self.table, self._path, self.curve, events, model, show)
