"""What is asked of a model: checkpoints of some sessions, and the horizons from each."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from rvcast.pipeline.common.arrays import Floats, Ints
from rvcast.pipeline.market.grid import Grid


@dataclass(frozen=True, eq=False)
class Origins:
    """B forecast origins, for n series and H horizons, the first of which is `rest`.

    Times count steps. A series' horizon runs from `seen` to `end`, so where its feed lags, the
    steps that have not been seen are forecast, and are never read as zero variance.
    """

    session: Ints  # (B,) a row of the grid
    step: Ints  # (B,) steps that have ended
    seen: Ints  # (B, n) steps whose returns were known
    end: Ints  # (B, H) the last step of each horizon, counting from 1

    @classmethod
    def at(cls, grid: Grid, steps: Ints, horizons: tuple[int, ...]) -> Self:
        """Take these checkpoints of every session of the grid, session by session."""
        session, step = np.repeat(np.arange(len(grid)), len(steps)), np.tile(steps, len(grid))
        seen = np.where(step[:, None] > 0, grid.seen[session, step - 1], 0)
        last = len(grid.slots)
        return cls(session, step, seen, np.minimum(step[:, None] + (last, *horizons), last))

    @property
    def lengths(self) -> Ints:
        """The number of steps in each horizon of each series, of shape (B, H, n)."""
        return self.end[..., None] - self.seen[:, None]

    def places(self, steps: int, regular_steps: int) -> Ints:
        """Give the step (B, n) of a regular session that stands for what each series has seen.

        A session of another number of `steps` is matched to a regular one from its nearer end.
        """
        places = np.where(2 * self.seen > steps, self.seen + regular_steps - steps, self.seen)
        return np.clip(places, 0, regular_steps - 1)

    def so_far(self, running: Floats) -> Floats:
        """Read a running total (S, K + 1, n, ...) as each series last saw it: (B, n, ...)."""
        return running[self.session[:, None], self.seen, np.arange(self.seen.shape[1])]

    def ahead(self, running: Floats) -> Floats:
        """Give the growth of a running total over each horizon: (B, H, n, ...)."""
        return running[self.session[:, None], self.end] - self.so_far(running)[:, None]
