"""Either model's law as JSON, from which it is rebuilt exactly.

This is a stored format: add kinds of law to it, and never change the meaning of one.
"""

import json

import numpy as np

from rvcast.pipeline.liouville import codec
from rvcast.pipeline.models.adaptive.copula import FactorCopula
from rvcast.pipeline.models.adaptive.law import CopulaLaw
from rvcast.pipeline.models.adaptive.margins import Margins
from rvcast.pipeline.models.outputs.prediction import Law


def law_to_json(law: Law) -> str:
    """Write one law, not a batch."""
    if not isinstance(law, CopulaLaw):
        return json.dumps(codec.encode(law))
    stored = {
        "copula": {name: values.tolist() for name, values in vars(law.copula).items()},
        "margins": {name: values.tolist() for name, values in vars(law.margins).items()},
    }
    return json.dumps(stored, separators=(",", ":"))


def law_from_json(text: str) -> Law:
    """Read a law that any release has stored."""
    stored = json.loads(text)
    if "copula" not in stored:
        return codec.decode(stored)
    margins, copula = (
        {name: np.array(values, dtype=float) for name, values in stored[part].items()}
        for part in ("margins", "copula")
    )
    return CopulaLaw(Margins(**margins), FactorCopula(**copula))
