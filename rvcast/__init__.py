"""Joint intraday forecasts of realized variance. Only the names in `__all__` are public.

They are imported on first use, so that the command line starts without NumPy and SciPy.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pipeline.errors import RvcastError
    from pipeline.liouville.laws import LogNormal
    from pipeline.liouville.process import LiouvilleProcess
    from pipeline.liouville.vector import Liouville

__all__ = ["Liouville", "LiouvilleProcess", "LogNormal", "RvcastError"]

_HOMES = {
    "Liouville": "pipeline.liouville.vector",
    "LiouvilleProcess": "pipeline.liouville.process",
    "LogNormal": "pipeline.liouville.laws",
    "RvcastError": "pipeline.errors",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'rvcast' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
