"""Realized measures from bars, and simulated bars to try them on."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from numbers import Integral
from typing import Any

import polars as pl

from rvcast.api import views
from rvcast.api.bars import Source, bars_of, for_users
from rvcast.api.display import Result, Summary
from rvcast.pipeline.common.errors import NotEnoughHistory, UsageError
from rvcast.pipeline.common.user_warning import warn
from rvcast.pipeline.market import clock
from rvcast.pipeline.market.hours.sessions import sessions
from rvcast.pipeline.market.hours.times import parse_date
from rvcast.pipeline.market.measures import signature as signatures
from rvcast.pipeline.market.sampling.rows import book_rows
from rvcast.pipeline.market.survey.coverage import coverage
from rvcast.pipeline.reporting.annualise import session_vol
from rvcast.pipeline.reporting.fit_tables import TextTable
from rvcast.pipeline.sources import simulated
from rvcast.pipeline.workspace.settings import Book


def grid_of(
    bars: pl.DataFrame, book: Book, last: date = date.max
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Build the grid's rows and findings, with the warnings that an ingest would give."""
    rows, findings = book_rows(book, bars, clock.now(), last=last)
    for warning in coverage(views.NAME, book, rows, findings).warnings:
        warn(warning)
    return rows, findings


def realized(bars: Source, book: Book, **options: Any) -> pl.DataFrame:
    """Compute each session's realized variance and its kin, after cleaning the bars.

    Args:
        bars: A pandas or polars frame, or anything else that `read_bars` takes.
        book: The instruments, their hours, and the `bar` at which returns are taken.
        **options: Those of `read_bars`, such as `tz` and `stamp`.

    Returns:
        The rows of the view `daily_rv`: one for each session and instrument or spread. Where
        `usable` is false, `reason` says why the measures are not to be believed.

    Example:
        >>> rvcast.realized(bars, book).filter("usable").select("session_date", "rv", "medrv")
    """
    rows, _ = grid_of(bars_of(bars, book, options), book)
    if rows.is_empty():
        warn("No bar lies within the book's hours. Check its hours and timezone, and tz.")
    return views.daily_rv(rows)


@dataclass(frozen=True, eq=False, repr=False)
class Signature(Result):
    """A volatility signature: the mean realized variance at each sampling interval.

    `table` has `instrument`, `minutes`, `sessions`, the mean `rv`, its `std_error`, and `vol`, the
    annualised volatility.
    """

    table: pl.DataFrame

    def summary(self) -> Summary:
        """Tabulate the annualised volatility by instrument and interval."""
        vols = {
            (name, n): vol for name, n, vol in self.table["instrument", "minutes", "vol"].rows()
        }
        intervals = self.table["minutes"].unique().sort()
        rows = [
            (name, *(f"{vols[name, n]:.1%}" if (name, n) in vols else "" for n in intervals))
            for name in self.table["instrument"].unique(maintain_order=True)
        ]
        return Summary(
            "Volatility signature",
            [
                TextTable(("instrument", *(f"{n}m" for n in intervals)), rows),
                "Noise bends the curve at short intervals. Choose a bar from where it is flat.",
            ],
        )

    def plot(self) -> Any:
        """Draw the volatility against the interval, as a Plotly figure."""
        from rvcast.monitor.figures.notebook import signature_plot

        return signature_plot(self.table)


def signature(
    bars: Source, book: Book, minutes: Sequence[int] = signatures.INTERVALS, **options: Any
) -> Signature:
    """Compute the volatility signature, by which to choose the book's `bar`.

    Args:
        bars: A pandas or polars frame, or anything else that `read_bars` takes.
        book: The instruments and their hours.
        minutes: The sampling intervals. Those that are no multiple of the bars are left out.
        **options: Those of `read_bars`, such as `tz` and `stamp`.

    Example:
        >>> rvcast.signature(bars, book).plot()
    """
    if not all(isinstance(each, Integral) and each > 0 for each in minutes):
        raise UsageError(f"minutes must be whole numbers, as in [1, 5, 30], not {minutes!r}.")
    table = signatures.signature(book, bars_of(bars, book, options), list(map(int, minutes)))
    if table.is_empty():
        raise NotEnoughHistory(
            "There is no usable session at these intervals. Give multiples of the bars' length, "
            "and see rvcast.realized(bars, book) for why any session is left out."
        )
    return Signature(table.with_columns(vol=session_vol(pl.col("rv"), book)))


def simulate(book: Book, first: str | date, last: str | date, seed: int = 0) -> pl.DataFrame:
    """Simulate a market with long memory, an intraday shape, jumps and a tick size.

    It is no draw from either model, and it knows nothing of real releases, so give its book
    `builtin_events=[]`.

    Args:
        book: The instruments, their hours, and the length of a bar.
        first: The first date.
        last: The last date. A later one only adds sessions.
        seed: The same seed gives the same prices.

    Returns:
        Simulated bars, in the columns that `read_bars` gives.

    Example:
        >>> bars = rvcast.simulate(book, "2024-01-01", "2025-03-31")
    """
    start, end = parse_date(first), parse_date(last)
    if not sessions(book, start, end):
        raise UsageError(f"The book has no session from {start} to {end}.")
    return for_users(simulated.simulate(book, start, end, seed))
