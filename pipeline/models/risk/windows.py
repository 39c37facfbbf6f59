"""A window is a part of the trading day. Similar windows share what is learned."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from rvcast.pipeline.common.arrays import Floats, Ints
from rvcast.pipeline.models.inputs.origins import Origins
from rvcast.pipeline.models.risk.constants import RISK


@dataclass(frozen=True, eq=False)
class Windows:
    """W windows, as points (W, 2): the log of the number of steps, and the time of the start."""

    points: Floats

    @classmethod
    def of(cls, origins: Origins, slots: Ints, regular_steps: int) -> Self:
        """Return the window of each origin's horizons in turn."""
        length = origins.end - origins.step[:, None]
        start = slots[origins.step, None] / regular_steps / RISK.start_unit
        return cls(np.stack(np.broadcast_arrays(np.log(length), start), -1).reshape(-1, 2))

    def kernel(self, others: Self, width: float) -> Floats:
        """Return (W, others) weights that sum to 1 in each row, and fall with distance."""
        distance = ((self.points[:, None] - others.points) ** 2).sum(-1)
        weights = np.exp((distance.min(1, keepdims=True) - distance) / (2 * width**2))
        return np.asarray(weights / weights.sum(1, keepdims=True))
