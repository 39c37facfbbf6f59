"""What a notebook user can check for themselves: the daily regression, and the comparison."""

import numpy as np
import pytest
from statsmodels.regression.linear_model import RegressionResultsWrapper

from rvcast.pipeline.common.errors import UsageError


def test_a_fit_gives_statsmodels_results_with_its_own_estimates(fit):
    results = fit.daily_results
    assert isinstance(results, RegressionResultsWrapper)
    for name in ("constant", "daily", "weekly", "monthly"):
        assert results.params[name] == pytest.approx(fit.params[name])
        assert results.bse[name] == pytest.approx(fit.std_errors[name])


@pytest.mark.parametrize("reference", ["garch", "liouville", "adaptive"])
def test_any_model_can_be_the_reference(result, reference):
    rows = result.comparison(reference=reference)
    expected = rows["pinball"] / rows.filter(model=reference)["pinball"].item()
    np.testing.assert_allclose(rows["pinball_ratio"], expected)
    assert f"ratios to {reference}" in " ".join(str(result.summary(reference=reference)).split())


def test_an_unknown_reference_is_refused_with_the_choices(result):
    with pytest.raises(UsageError, match=r"no model \"arch\".*garch"):
        result.comparison(reference="arch")
