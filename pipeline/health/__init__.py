"""Judge whether a workspace is healthy, and send alerts when that changes."""

from rvcast.pipeline.health.checks import check, of_the_configuration, warnings
from rvcast.pipeline.health.problem import Problem

__all__ = ["Problem", "check", "of_the_configuration", "warnings"]
