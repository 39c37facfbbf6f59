"""What a book's recent bars say, as far as is needed to understand its positions."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import date, datetime
from typing import Self

import numpy as np
import polars as pl

from rvcast.pipeline.market import clock

RECENT_SESSIONS = 6
# A price that is this many times its level of a few sessions ago may be in another unit.
_SHIFT = 1.9


def recent_prices(grid: pl.DataFrame) -> pl.DataFrame:
    """Keep what `Market.of` reads of a grid: the prices of each instrument's last sessions."""
    columns = "session_date", "instrument", "ends", "prices", "last_price", "last_contract"
    traded = grid.select(columns).filter(pl.col("last_price").is_finite())
    age = pl.col("session_date").rank("ordinal", descending=True).over("instrument")
    return traded.filter(age <= RECENT_SESSIONS).sort("session_date")


@dataclass(frozen=True, eq=False)
class Market:
    """A book's prices at one time. An instrument that has none is absent from each mapping."""

    day: date = date.min
    prices: Mapping[str, float] = field(default_factory=dict)
    # For a price whose level has shifted: the one before, and whether that was today or yesterday.
    shifts: Mapping[str, tuple[float, bool]] = field(default_factory=dict)
    with_contracts: frozenset[str] = frozenset()  # The instruments whose bars name their expiries.
    bars_of: Callable[[str], pl.DataFrame] = lambda instrument: pl.DataFrame()
    is_history: bool = False  # The positions are held throughout a backtest.

    @classmethod
    def of(
        cls, grid: pl.DataFrame, at: datetime | None, bars_of: Callable[[str], pl.DataFrame]
    ) -> Self:
        """Read the last rows of a grid as they stood at a time, or at their end for a backtest."""
        recent = recent_prices(grid).with_columns(pl.col("ends").cast(pl.List(pl.Int64)))
        until, seen = np.inf if at is None else clock.micros(at), dict[str, list[float]]()
        for name, ends, prices in recent["instrument", "ends", "prices"].rows():
            known = np.array(prices or (), float)[: np.searchsorted(ends, until, "right") + 1]
            seen.setdefault(name, []).extend(known[known > 0][[0, -1]] if any(known > 0) else ())
        last = {name: float(prices[-1]) for name, prices in seen.items() if prices}
        shifts = {}
        for name, price in last.items():
            [far] = np.nonzero(np.abs(np.log(np.divide(seen[name], price))) > np.log(_SHIFT))
            if len(far):
                shifts[name] = float(seen[name][far[-1]]), bool(far[-1] >= len(seen[name]) - 3)
        named = frozenset(recent.filter(pl.col("last_contract") != "")["instrument"])
        return cls(
            max(recent["session_date"], default=date.min), last, shifts, named, bars_of, at is None
        )
