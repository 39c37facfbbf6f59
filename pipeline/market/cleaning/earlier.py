"""What an instrument's earlier rows of the grid tell the building of later ones.

Nothing here reaches back further than `MEMORY`, so today's row needs today's bars alone, and a
revised bar changes only a few weeks of rows.
"""

from dataclasses import dataclass, field
from datetime import timedelta

import numpy as np
import polars as pl

from rvcast.pipeline.common.arrays import Floats, Ints
from rvcast.pipeline.market.quality import in_own_step

USUAL_DAYS = 42  # What is usual is learnt from this many days before a session.
MEMORY = timedelta(days=USUAL_DAYS)
# Rows that a revised bar has changed can change later ones in turn, by `rv` and `complete`.
INFLUENCE = MEMORY + timedelta(days=21)
ADVISERS = ("fine", "ranges", "volume")
EARLIER_COLUMNS = (
    *("instrument", "session_date", "rv", "first_price", "last_price"),
    *("last_contract", "contracts", "has_close", "activity"),
    *("returns", "quality", *ADVISERS),
)


@dataclass(frozen=True, eq=False)
class Earlier:
    """These are one instrument's earlier rows in order of date, by the columns of `grid`."""

    days: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.int64))  # Since 1970.
    rv: Floats = field(default_factory=lambda: np.zeros(0))
    first_price: Floats = field(default_factory=lambda: np.zeros(0))
    activity: bytes = b""
    lengths: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.int64))  # In steps.
    # The absolute return, where it is the step's own, and then ADVISERS, of all steps end to end.
    steps: Floats = field(default_factory=lambda: np.zeros((1 + len(ADVISERS), 0)))
    # These are of the last row alone.
    last_price: float = np.nan
    last_contract: str = ""
    contracts: str = ""
    has_close: bool = False


def by_instrument(rows: pl.DataFrame | None) -> dict[str, Earlier]:
    """Arrange rows that have `EARLIER_COLUMNS`, in any order."""
    if rows is None or rows.is_empty():
        return {}
    days = rows["session_date"].to_physical().to_numpy().astype(np.int64)
    rv, first_price = rows["rv"].to_numpy(), rows["first_price"].to_numpy()
    names, activity = rows["instrument"].to_list(), rows["activity"].to_list()
    places: dict[str, list[int]] = {}
    for place in np.argsort(days).tolist():
        places.setdefault(names[place], []).append(place)
    of_last = [rows[name] for name in ("last_price", "last_contract", "contracts", "has_close")]
    lengths, steps = _steps(rows)
    return {
        name: Earlier(
            days[own],
            rv[own],
            first_price[own],
            b"".join(activity[place] or b"" for place in own),
            lengths[own],
            np.hstack([steps[place] for place in own]),
            *(column[own[-1]] for column in of_last),
        )
        for name, own in places.items()
    }


def _steps(rows: pl.DataFrame) -> tuple[Ints, list[Floats]]:
    """Give each row's number of steps, and its part of `Earlier.steps`."""
    lengths = rows["returns"].list.len().to_numpy().astype(np.int64)
    steps = np.full((1 + len(ADVISERS), lengths.sum()), np.nan)
    for values, name in zip(steps, ("returns", *ADVISERS), strict=True):
        if (given := rows[name].is_not_null().to_numpy()).any():
            values[given.repeat(lengths)] = rows[name].drop_nulls().explode().to_numpy()
    steps[0] = np.where(in_own_step(rows["quality"].explode().to_numpy()), np.abs(steps[0]), np.nan)
    return lengths, np.split(steps, lengths.cumsum()[:-1], axis=1)
