"""The modelling constants of the variance models. They are the same for every market."""

from dataclasses import dataclass, field

from rvcast.pipeline.models.paper_constants import PredictiveConstants


@dataclass(frozen=True)
class Constants:
    """The constants that a fit is made with. `benchmarks/ablation.py` varies them."""

    predictive: PredictiveConstants = field(default_factory=PredictiveConstants)


CONSTANTS = Constants()
