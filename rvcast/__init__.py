"""Joint intraday forecasts of realized variance. Only the names in `__all__` are public.

They are imported on first use, so that the command line starts without NumPy and SciPy.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pipeline.errors import RvcastError
    from pipeline.liouville.copula import ArchimedeanCopula, LiouvilleCopula
    from pipeline.liouville.families import generating_law
    from pipeline.liouville.laws import LogNormal
    from pipeline.liouville.process import (
        ArchimedeanSurvivalProcess,
        GammaBridge,
        GammaRandomBridge,
        LiouvilleProcess,
    )
    from pipeline.liouville.standard import Discrete, Gamma, InverseGaussian, PointMass
    from pipeline.liouville.vector import Liouville
    from pipeline.steps.stored_forecast import StoredForecast, load_forecast

    __version__: str

__all__ = [
    "ArchimedeanCopula",
    "ArchimedeanSurvivalProcess",
    "Discrete",
    "Gamma",
    "GammaBridge",
    "GammaRandomBridge",
    "InverseGaussian",
    "Liouville",
    "LiouvilleCopula",
    "LiouvilleProcess",
    "LogNormal",
    "PointMass",
    "RvcastError",
    "StoredForecast",
    "generating_law",
    "load_forecast",
]

_HOMES = {
    "pipeline.errors": ["RvcastError"],
    "pipeline.liouville.copula": ["ArchimedeanCopula", "LiouvilleCopula"],
    "pipeline.liouville.families": ["generating_law"],
    "pipeline.liouville.laws": ["LogNormal"],
    "pipeline.liouville.process": [
        "ArchimedeanSurvivalProcess",
        "GammaBridge",
        "GammaRandomBridge",
        "LiouvilleProcess",
    ],
    "pipeline.liouville.standard": ["Discrete", "Gamma", "InverseGaussian", "PointMass"],
    "pipeline.liouville.vector": ["Liouville"],
    "pipeline.steps.stored_forecast": ["StoredForecast", "load_forecast"],
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("rvcast")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(home), name)
    raise AttributeError(f"module 'rvcast' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
