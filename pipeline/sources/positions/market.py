"""What a book's recent bars say, as far as is needed to understand its positions."""

import math
from bisect import bisect_right
from collections import defaultdict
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


def recent_sessions(grid: pl.DataFrame) -> pl.DataFrame:
    """Keep what `MarketState.of` reads of a grid: each instrument's last rows with a price."""
    traded = grid.filter(pl.col("last_price").is_finite())
    age = pl.col("session_date").rank("ordinal", descending=True).over("instrument")
    return traded.filter(age <= RECENT_SESSIONS)


def prices_at(session: pl.DataFrame, at: datetime) -> dict[str, float]:
    """Read each instrument's price at a time, from one session's rows of a grid."""
    rows = session.select("instrument", pl.col("ends").cast(pl.List(pl.Int64)), "prices").rows()
    return {
        name: prices[bisect_right(ends, clock.micros(at))] for name, ends, prices in rows if prices
    }


@dataclass(frozen=True, eq=False)
class MarketState:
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
        cls,
        recent: pl.DataFrame,
        bars_of: Callable[[str], pl.DataFrame],
        day: date | None = None,
        latest: Mapping[str, float] | None = None,
    ) -> Self:
        """Read the sessions before a day, and then its `latest` prices. A backtest has no day."""
        past = recent.filter(pl.col("session_date") < (day or date.max)).sort("session_date")
        seen = defaultdict[str, list[float]](list)
        for name, *logs in past["instrument", "first_price", "last_price"].rows():
            seen[name] += map(math.exp, logs)
        for name, price in (latest or {}).items():
            seen[name] += [price, price] if price > 0 else []
        last = {name: float(prices[-1]) for name, prices in seen.items() if prices}
        shifts = {}
        for name, price in last.items():
            [far] = np.nonzero(np.abs(np.log(np.divide(seen[name], price))) > np.log(_SHIFT))
            if len(far):
                shifts[name] = float(seen[name][far[-1]]), bool(far[-1] >= len(seen[name]) - 3)
        named = frozenset(recent.filter(pl.col("last_contract") != "")["instrument"])
        return cls(
            max(recent["session_date"], default=date.min), last, shifts, named, bars_of, day is None
        )
