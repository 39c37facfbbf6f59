"""What either model gives at a batch of origins."""

from dataclasses import dataclass

import numpy as np

from rvcast.pipeline.common.arrays import Floats
from rvcast.pipeline.liouville.vector import Liouville
from rvcast.pipeline.models.adaptive.law import CopulaLaw

LEVELS = np.array([0.01, 0.05, 0.10, 0.25, 0.50, 0.75, 0.90, 0.95, 0.99])
"""The levels of the quantiles that are stored."""

Law = Liouville | CopulaLaw


@dataclass(frozen=True, eq=False)
class Prediction:
    """The laws of the variance to come at B origins, over H horizons, for n series."""

    law: Law  # A batch of B·H laws: each origin's horizons in turn.
    quantiles: Floats  # (levels, B, H, n)
    unobserved: Floats  # (B, n) the variance expected of today's past steps that were not observed
