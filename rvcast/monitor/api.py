"""The JSON API, version 1. Fields may be added to it, and never removed or changed."""

from typing import Annotated, Any

import polars as pl
from fastapi import APIRouter, Query

from rvcast.monitor import parameters, schemas
from rvcast.monitor.choices import MODELS, one_of
from rvcast.monitor.source import BookViews, Source
from rvcast.pipeline.market.hours.times import parse_date
from rvcast.pipeline.reporting.readout import in_trader_units, of_model

Answer = dict[str, Any]

_VIEWS = {
    "curve": "forecast_curve",
    "drivers": "forecast_drivers",
    "covariances": "forecast_covariances",
    "prices": "forecast_prices",
    "risk": "portfolio_risk",
}
_ORDER = ("checkpoint", "portfolio", "instrument", "instrument_a", "instrument_b", "horizon", "ts")
_IN_TRADER_UNITS = {
    "annualised_vol": "vol",
    "annualised_vol_q05": "vol_q05",
    "annualised_vol_q95": "vol_q95",
    "expected_move": "move",
}
_MISTAKES: dict[int | str, dict[str, Any]] = {
    400: {"model": schemas.Error, "description": "A parameter is missing, wrong or unknown."},
    "default": {"model": schemas.Error, "description": "The store cannot be read: status 503."},
}


def router(source: Source) -> APIRouter:
    """Make the routes. Each one's response model picks its fields from the rows of a view."""
    routes = APIRouter(prefix="/api/v1", responses=_MISTAKES)

    def answer(name: str, asked: parameters.ByBook) -> Answer:
        with source.views() as views:
            data, given = views.book(asked.book), asked.model_dump()
            rows = _forecasts(data, given) if name == "forecasts" else _rows(data, name, given)
        return {"simulated": views.workspace.settings.simulated, name: rows.to_dicts()}

    @routes.get("/books", response_model=schemas.Books)
    def books() -> Answer:
        """List the books, and what is forecast for each."""
        settings = source.workspace.settings
        described = [
            {
                "book": name,
                "timezone": book.timezone,
                "instruments": book.instruments,
                "spreads": list(book.spreads),
                "horizons": book.all_horizons,
                "primary_model": book.primary_model,
            }
            for name, book in settings.books.items()
        ]
        return {"simulated": settings.simulated, "books": described}

    @routes.get("/forecasts/latest", response_model=schemas.Forecasts)
    def latest_forecasts(asked: Annotated[parameters.ForecastSelection, Query()]) -> Answer:
        """Give the forecasts at a book's newest checkpoint."""
        return answer("forecasts", asked)

    @routes.get("/forecasts", response_model=schemas.Forecasts)
    def session_forecasts(asked: Annotated[parameters.SessionForecasts, Query()]) -> Answer:
        """Give the forecasts at every checkpoint of a session, oldest first."""
        return answer("forecasts", asked)

    @routes.get("/curve/latest", response_model=schemas.Curve)
    def latest_curve(asked: Annotated[parameters.ByInstrument, Query()]) -> Answer:
        """Give the expected variance of each step to come, at the newest checkpoint."""
        return answer("curve", asked)

    @routes.get("/drivers/latest", response_model=schemas.Drivers)
    def latest_drivers(asked: Annotated[parameters.ByInstrument, Query()]) -> Answer:
        """Give the factors of the forecast to the close, at the newest checkpoint."""
        return answer("drivers", asked)

    @routes.get("/covariances/latest", response_model=schemas.Covariances)
    def latest_covariances(asked: Annotated[parameters.ByHorizon, Query()]) -> Answer:
        """Give the covariance matrices of the returns, at the newest checkpoint."""
        return answer("covariances", asked)

    @routes.get("/prices/latest", response_model=schemas.Prices)
    def latest_prices(asked: Annotated[parameters.PriceSelection, Query()]) -> Answer:
        """Give the range of each price, at the newest checkpoint."""
        return answer("prices", asked)

    @routes.get("/prices", response_model=schemas.Prices)
    def session_prices(asked: Annotated[parameters.SessionPrices, Query()]) -> Answer:
        """Give the range of each price at every checkpoint of a session, oldest first."""
        return answer("prices", asked)

    @routes.get("/risk/latest", response_model=schemas.Risk)
    def latest_risk(asked: Annotated[parameters.RiskSelection, Query()]) -> Answer:
        """Give the risk of each portfolio, at the newest checkpoint."""
        return answer("risk", asked)

    @routes.get("/risk", response_model=schemas.Risk)
    def session_risk(asked: Annotated[parameters.SessionRisk, Query()]) -> Answer:
        """Give the risk of each portfolio at every checkpoint of a session, oldest first."""
        return answer("risk", asked)

    return routes


def _forecasts(data: BookViews, given: dict[str, str]) -> pl.DataFrame:
    book = data.book
    model = one_of(given["model"], "model", MODELS, book.primary_model)
    known = {"instrument": book.series, "horizon": book.all_horizons}
    rows = _read(data, "forecasts", given)
    rows = rows.filter(model=model) if given["model"] else of_model(rows, model)
    rows = _narrowed(rows, given, known)
    ordered = in_trader_units(rows, book).sort("checkpoint", maintain_order=True)
    return ordered.with_columns(**_IN_TRADER_UNITS)


def _rows(data: BookViews, name: str, given: dict[str, str]) -> pl.DataFrame:
    book, rows = data.book, _read(data, _VIEWS[name], given)
    known = {
        "instrument": book.instruments if name == "prices" else book.series,
        "horizon": book.scored_horizons,
    }
    if name == "risk" and not rows.is_empty():
        # A misspelt portfolio must not look like one that has no risk.
        known["portfolio"] = tuple(rows["portfolio"].unique().sort())
    order = [column for column in _ORDER if column in rows.columns]
    return _narrowed(rows, given, known).sort(order, maintain_order=True)


def _read(data: BookViews, view: str, given: dict[str, str]) -> pl.DataFrame:
    """Read the session that is asked for, or else the book's newest checkpoint."""
    if "session_date" in given:
        return data.of_session(view, parse_date(given["session_date"]))
    newest = data.newest_checkpoint()
    return data.at_checkpoint(view, newest[1] if newest else None)


def _narrowed(
    rows: pl.DataFrame, given: dict[str, str], known: dict[str, tuple[str, ...]]
) -> pl.DataFrame:
    for column, options in known.items():
        if given.get(column):
            rows = rows.filter(pl.col(column) == one_of(given[column], column, options))
    return rows
