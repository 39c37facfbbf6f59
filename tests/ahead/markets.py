"""Small simulated markets for the horizons past the close."""

from datetime import UTC, date, datetime

import polars as pl

from rvcast.pipeline.market.sampling.rows import book_rows
from rvcast.pipeline.sources.simulated import simulate
from tests import support

FIRST, LAST = date(2024, 11, 4), date(2025, 4, 11)
LATER = datetime(2030, 1, 1, tzinfo=UTC)
KEYS = {
    "hours": ["09:00-11:00", "12:00-14:00"],
    "bar": "30m",
    "horizons": ["60m", "open", "1d", "5d"],
    "builtin_events": [],
}


def small_book(**keys):
    return support.make_book(**KEYS | keys)


def bars_of(book, first=FIRST, last=LAST, seed=0):
    """Simulated bars that also move across the lunch break, by 0.2% up or down."""
    lunches = (pl.col("ts").dt.convert_time_zone(book.timezone).dt.hour() >= 12).cast(int)
    sign = 1 - 2 * (pl.col("ts").dt.day() % 2)
    prices = pl.col("open", "high", "low", "close") * (0.002 * sign * lunches).exp()
    return simulate(book, first, last, seed).with_columns(prices)


def rows_of(book, bars):
    return book_rows(book, bars, LATER)[0]


def at(text):
    """A time on London's clock, in the zone of the bars."""
    return support.at(text).astimezone(UTC)


def given(bars):
    """Bars as a user would hand them to the Python calls."""
    return bars.rename({"instrument": "symbol", "ts": "bar_end"}).drop("contract", "bar_seconds")
