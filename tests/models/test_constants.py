"""Every constant is read, every input is declared, and the ablation's switches all work."""

import re
from dataclasses import fields, is_dataclass, replace
from pathlib import Path

import numpy as np
import pytest

from benchmarks import ablation
from rvcast.pipeline import models
from rvcast.pipeline.models.adaptive.learner import AdaptiveLearner
from rvcast.pipeline.models.constants import CONSTANTS
from rvcast.pipeline.models.constants.inputs import INPUTS
from rvcast.pipeline.models.constants.paper import PAPER
from rvcast.pipeline.models.inputs.group_history import GroupHistory
from rvcast.pipeline.models.inputs.origins import Origins
from rvcast.pipeline.models.inputs.spec import Spec
from tests.grids import realistic_grid
from tests.support import make_book


@pytest.fixture(scope="module")
def market():
    return realistic_grid(make_book(), 31)


def predict(market, constants):
    learner = AdaptiveLearner(GroupHistory.of(market, Spec(("A", "B"), constants=constants)))
    today = market.sessions(slice(30, None))
    origins = Origins.at(today, np.array([40]), learner.history.spec.horizons)
    return learner.forecaster(learner.fit(30), today.dates).predict(today, origins)


def names_in(constants):
    for field in fields(constants):
        value = getattr(constants, field.name)
        yield from names_in(value) if is_dataclass(value) else [field.name]


def test_every_constant_is_read():
    source = "".join(path.read_text() for path in Path(models.__file__).parent.rglob("*.py"))
    read = set(re.findall(r"\.(\w+)", source))
    assert {*names_in(CONSTANTS), *names_in(PAPER)} <= read


@pytest.mark.parametrize("name", ["level_1", "size_fast"])
def test_an_input_that_is_not_declared_is_an_error(market, name):
    others = tuple(it for it in INPUTS if it.name != name)
    with pytest.raises(KeyError, match=name):
        predict(market, ablation.changed(CONSTANTS, "adaptive.features", {"inputs": others}))


def test_an_input_that_is_off_is_zero_and_changes_the_forecast(market):
    inputs = tuple(replace(it, on=it.driver != "book") for it in INPUTS)
    without = predict(market, ablation.changed(CONSTANTS, "adaptive.features", {"inputs": inputs}))
    whole, off = predict(market, CONSTANTS), [not it.on for it in without.features.inputs]
    assert whole.features.values[..., off].all() and not without.features.values[..., off].any()
    assert not np.allclose(without.quantiles, whole.quantiles, rtol=1e-4, atol=0)


def test_each_variant_of_the_ablation_has_constants_of_its_own():
    constants = [CONSTANTS, *(it for _, _, it in ablation.variants())]
    assert len(set(constants)) == len(constants)
