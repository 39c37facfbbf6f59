"""Which of a book's settings call for a new fit."""

import pytest

from rvcast.pipeline.steps.fit import fit_book
from rvcast.pipeline.workspace.folder import Workspace
from tests.support import LAST_DAY

UNRELATED = """paused = true
currency = "EUR"
fx = { GBP = 1.17 }
contracts = { FTSE = { point_value = 10, currency = "GBP" } }
"""


@pytest.mark.parametrize(("keys", "same"), [(UNRELATED, True), ('activity_method = "mle"', False)])
def test_only_a_setting_that_the_models_read_gives_a_new_fit(workspace, keys, same):
    before = fit_book(workspace, "eu", LAST_DAY)["fit_id"]
    config = workspace.root / "rvcast.toml"
    config.write_text(config.read_text() + keys)
    assert (fit_book(Workspace.open(workspace.root), "eu", LAST_DAY)["fit_id"] == before) == same
