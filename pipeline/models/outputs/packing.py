"""A fit as bytes: a line of JSON that names each field, then the arrays.

Nothing in it is executed. The constants are left out, since `MODEL_VERSION` stands for them.
"""

import json
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from rvcast.pipeline.models.adaptive.dispersion import Dispersion
from rvcast.pipeline.models.adaptive.forecaster import AdaptiveForecaster, AdaptiveParameters
from rvcast.pipeline.models.adaptive.predictors import DailyPredictors
from rvcast.pipeline.models.adaptive.regression import Regression
from rvcast.pipeline.models.ahead.forecaster import AheadForecaster, AheadParameters
from rvcast.pipeline.models.ahead.predictors import AheadPredictors
from rvcast.pipeline.models.ahead.returns import LaterReturns
from rvcast.pipeline.models.book import BookFit
from rvcast.pipeline.models.liouville.daily import DailyModel
from rvcast.pipeline.models.liouville.paper import PaperForecaster, PaperParameters
from rvcast.pipeline.models.risk.aggregation import Aggregation
from rvcast.pipeline.models.risk.model import RiskForecaster, RiskParameters
from rvcast.pipeline.models.risk.predictors import RiskPredictors
from rvcast.pipeline.models.risk.windows import Windows

MODEL_VERSION = 5
"""Raise this when a fit's fields or their meaning change. Older fits then stay as records, and
their forecasts keep their own stored laws, but no new forecast is made from them."""

_KINDS: dict[str, type] = {
    kind.__name__: kind
    for kind in (
        *(BookFit, DailyModel, PaperForecaster, PaperParameters),
        *(AdaptiveForecaster, AdaptiveParameters, Dispersion, DailyPredictors, Regression),
        *(RiskForecaster, RiskParameters, RiskPredictors, Aggregation, Windows),
        *(AheadForecaster, AheadParameters, AheadPredictors, LaterReturns),
    )
}


def pack(fit: BookFit) -> bytes:
    data = bytearray()

    def outline(value: Any) -> Any:
        if is_dataclass(value):
            names = [field.name for field in fields(value) if field.metadata.get("packed", True)]
            parts = {name: outline(getattr(value, name)) for name in names}
            return {"kind": type(value).__name__, "fields": parts}
        if isinstance(value, np.ndarray):
            start = len(data)
            data.extend(value.tobytes())
            return {"dtype": value.dtype.str, "shape": value.shape, "start": start}
        return [outline(item) for item in value] if isinstance(value, list) else value

    header = json.dumps(outline(fit)).encode()
    return header + b"\n" + data


def unpack(packed: bytes) -> BookFit:
    header, _, data = packed.partition(b"\n")

    def rebuild(value: Any) -> Any:
        match value:
            case {"kind": kind, "fields": parts}:
                return _KINDS[kind](**{name: rebuild(part) for name, part in parts.items()})
            case {"dtype": dtype, "shape": shape, "start": start}:
                return np.frombuffer(data, dtype, int(np.prod(shape)), start).reshape(shape)
        return [rebuild(item) for item in value] if isinstance(value, list) else value

    fit: BookFit = rebuild(json.loads(header))
    return fit
