"""Positions in Python, set against frames of bars as the commands set them against the store."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from pathlib import Path
from typing import Any, Self

import polars as pl

from rvcast.pipeline.common.user_warning import warn
from rvcast.pipeline.market.hours.sessions import next_session
from rvcast.pipeline.models.risk.constants import RISK
from rvcast.pipeline.models.risk.portfolios import Portfolios
from rvcast.pipeline.sources.files.instruments.symbols import Symbols, codes_of
from rvcast.pipeline.sources.positions.entries import Listed
from rvcast.pipeline.sources.positions.given import Amounts
from rvcast.pipeline.sources.positions.market import MarketState, prices_at, recent_sessions
from rvcast.pipeline.sources.positions.of_book import listed_for
from rvcast.pipeline.sources.positions.valuation import Held, held_in_python, held_of
from rvcast.pipeline.workspace.settings import Book

_AROUND_A_DATE = timedelta(days=5)  # A session may open days before its date.


def recent_expiries(bars: pl.DataFrame, day: date | None) -> pl.DataFrame:
    """Keep the bars that name their contract, and that a session's spreads may need, or all."""
    named = bars.select("instrument", "contract", "ts", "close", "volume").filter(
        pl.col("contract") != ""
    )
    if day is None:
        return named
    first = day - timedelta(RISK.spread_days) - _AROUND_A_DATE
    return named.filter(pl.col("ts").dt.date().is_between(first, day + _AROUND_A_DATE))


@dataclass(frozen=True, eq=False)
class PositionPricer:
    """What positions are valued by: the last rows of a book's grid, and its expiries' bars."""

    book: Book
    grid: pl.DataFrame
    expiries: pl.DataFrame
    aliases: Mapping[str, str]

    @classmethod
    def of(
        cls,
        book: Book,
        grid: pl.DataFrame,
        bars: list[pl.DataFrame],
        options: Mapping[str, Any],
        day: date | None = None,
    ) -> Self:
        """Take what a session needs, or a backtest. A later frame's bars replace an earlier's."""
        expiries = pl.concat(recent_expiries(each, day) for each in bars)
        expiries = expiries.unique(["instrument", "contract", "ts"], keep="last")
        return cls(book, recent_sessions(grid), expiries, dict(options.get("aliases") or {}))

    def held(
        self, notionals: Amounts | None, lots: Amounts | None, at: datetime | None
    ) -> Portfolios:
        """Value positions at a time, or for a backtest. Raises UsageError if any cannot be used."""
        # A contract may be named as the bars name it, even if its root is not its instrument's.
        named = (
            self.expiries.select("contract", "instrument").unique().unique("contract", keep="none")
        )
        aliases = {contract: name for contract, name in named.rows() if codes_of(contract)}
        symbols = Symbols(self.book.instruments, {**aliases, **self.aliases})
        return _announced(held_in_python(notionals, lots, self.book, self._market(at), symbols))

    def held_throughout(self, notionals: Amounts | None) -> Portfolios:
        """Value a backtest's portfolios: those that are given, or else those of the book's file."""
        if notionals is not None:
            return self.held(notionals, None, None)
        book = self.book
        listed = (
            listed_for(book, Path.cwd() / book.positions, [book], {})
            if book.positions
            else Listed()
        )
        return _announced(held_of(listed, self.book, self._market(None)))

    def _market(self, at: datetime | None) -> MarketState:
        def bars_of(name: str) -> pl.DataFrame:
            return self.expiries.filter(instrument=name)

        if at is None:
            return MarketState.of(self.grid, bars_of)
        day = next_session(self.book, at).date
        return MarketState.of(
            self.grid, bars_of, day, prices_at(self.grid.filter(session_date=day), at)
        )


def _announced(held: Held) -> Portfolios:
    for message in (*held.problems, *held.notes):
        warn(message)
    return held.portfolios
