"""What names the cells of a law of returns, and the statuses that they may have."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from rvcast.pipeline.common.arrays import Flags, Ints
from rvcast.pipeline.market.grid import Dates
from rvcast.pipeline.market.sampling.columns import INSTANT
from rvcast.pipeline.workspace.settings.horizons import Horizon

STATUSES = ("ok", "open", "young", "stale")
"""From best to worst: all is well, the price is the previous close, the instrument has too little
history for the horizon, or its feed lags. A portfolio has the worst status among its positions."""


@dataclass(frozen=True, eq=False)
class Labels:
    """What names the cells of a law of B origins, H horizons and n instruments."""

    instruments: tuple[str, ...]
    horizons: tuple[Horizon, ...]
    dates: Dates  # (B,)
    checkpoints: Ints  # (B,) in microseconds
    horizon_ends: Ints  # (B, H)
    status: Ints  # (B, H, n) places in STATUSES

    @property
    def crossing(self) -> Flags:
        """Whether each horizon (H,) crosses a close."""
        return np.array([horizon.crosses_close for horizon in self.horizons])

    def keys(self, origin: Ints, horizon: Ints) -> dict[str, pl.Series]:
        """Return the columns that name the rows at these places."""
        return {
            "session_date": pl.Series(self.dates[origin].astype(np.int32)).cast(pl.Date),
            "checkpoint": pl.Series(self.checkpoints[origin]).cast(INSTANT),
            "horizon": pl.Series(self.horizons).gather(horizon),
            "horizon_end": pl.Series(self.horizon_ends[origin, horizon]).cast(INSTANT),
        }
