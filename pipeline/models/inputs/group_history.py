"""One group of series' history, with what both models work out from it."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from rvcast.pipeline.common.arrays import Ints
from rvcast.pipeline.market.grid import Dates, Grid
from rvcast.pipeline.market.hours.events import Event
from rvcast.pipeline.models.inputs.clocks import ForeignClocks
from rvcast.pipeline.models.inputs.session_levels import Levels
from rvcast.pipeline.models.inputs.spec import Spec

TYPICAL_DAILY_VARIANCE = 0.2**2 / 252
"""The level of a series that has neither a past nor a book to borrow from: 20% a year."""


@dataclass(frozen=True, eq=False)
class GroupHistory:
    """Past sessions on one set of hours, and the events of those and of the sessions to come."""

    grid: Grid
    spec: Spec
    events: tuple[Event, ...]
    levels: Levels
    clocks: ForeignClocks

    @classmethod
    def of(cls, grid: Grid, spec: Spec, events: tuple[Event, ...] = ()) -> Self:
        levels = Levels.of(grid, spec.constants.levels)
        return cls(grid, spec, events, levels, ForeignClocks(grid.dates, levels.relative, spec))

    def known_before(self, dates: Dates) -> Ints:
        """Count the sessions that precede each date."""
        return np.searchsorted(self.grid.dates, dates)
