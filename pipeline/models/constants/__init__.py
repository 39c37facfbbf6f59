"""The modelling constants of the variance models, which are the same for every market.

A count of `sessions` in a prior is its weight: an estimate from s sessions is averaged with that
many sessions of a steadier guess. Unless a field says otherwise, its value is a round figure that
did well on the books that docs/accuracy.md names. That page also has what each mechanism gains.
Numbers that only serve the arithmetic, such as tolerances, stand beside their code.
"""

from dataclasses import dataclass, field

from rvcast.pipeline.models.constants.adaptive import AdaptiveConstants
from rvcast.pipeline.models.constants.history import ClockConstants, LevelConstants
from rvcast.pipeline.models.constants.paper import PredictiveConstants


@dataclass(frozen=True)
class Constants:
    """The constants that a fit is made with. `benchmarks/ablation.py` varies them."""

    levels: LevelConstants = field(default_factory=LevelConstants)
    clocks: ClockConstants = field(default_factory=ClockConstants)
    adaptive: AdaptiveConstants = field(default_factory=AdaptiveConstants)
    predictive: PredictiveConstants = field(default_factory=PredictiveConstants)


CONSTANTS = Constants()
