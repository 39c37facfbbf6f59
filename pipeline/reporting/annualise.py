"""Variances as annualised volatilities, by trading time, or by calendar time past the close."""

from typing import TypeVar

import polars as pl

from rvcast.pipeline.common.arrays import Floats
from rvcast.pipeline.common.sql_text import query_text
from rvcast.pipeline.workspace.settings import Book
from rvcast.pipeline.workspace.settings.horizons import PAST_CLOSE

Variance = TypeVar("Variance", float, Floats, pl.Series, pl.Expr)


def annualised(variance: Variance, periods_per_year: Variance | float) -> Variance:
    """The volatility √(variance × periods per year), of a variance that covers one period."""
    vol: Variance = (variance * periods_per_year) ** 0.5
    return vol


def session_vol(variance: Variance, book: Book) -> Variance:
    """The annualised volatility of a variance that covers one regular session of this book."""
    return annualised(variance, book.sessions_per_year)


def horizons_per_year() -> pl.Expr:
    """How many times a year holds the horizon of a row of `forecasts`, by the views' own SQL."""
    return pl.sql_expr(query_text("horizons_per_year"))


def forecast_vol(column: str) -> pl.Expr:
    """The annualised volatility of a column of `forecasts` that covers the row's horizon."""
    return annualised(pl.col(column), horizons_per_year())


def known_variance() -> pl.Expr:
    """The variance of the session so far, with the estimate for steps that were not observed."""
    return pl.col("accrued") + pl.col("estimated")


def accrued_vol() -> pl.Expr:
    """The annualised volatility so far, from a row of `forecasts`. It is null at the open.

    It is null too in a row past the close, whose year is not one of trading time.
    """
    seen = pl.when(pl.col("seen_steps") > 0, ~pl.col("horizon").is_in(PAST_CLOSE)).then(
        "seen_steps"
    )
    return annualised(known_variance(), pl.col("steps_per_year") / seen)
