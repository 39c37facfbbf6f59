import numpy as np
import pytest

from rvcast.pipeline.market.measures.outcomes import outcome

# Steps 5 and 6 are missing, step 7 resumes, and the last of 20 is missing.
QUALITY = np.array([[0, 0, 0, 0, 3, 3, 4, *[0] * 12, 3]])
RETURNS = np.where(QUALITY == 3, 0.0, 2.0)


@pytest.mark.parametrize(
    ("after", "last", "if_sound", "if_not"),
    [
        (0, 4, 16, 16),
        (4, 6, np.nan, np.nan),
        (3, 7, 8, np.nan),
        (7, 20, 48, np.nan),
        (18, 20, np.nan, np.nan),
    ],
)
def test_an_outcome_is_not_believed_for_want_of_bars(after, last, if_sound, if_not):
    both = (np.repeat(each, 2, axis=0) for each in (RETURNS, QUALITY))
    found = outcome(*both, np.array([True, False]), np.arange(2), np.array(after), np.array(last))
    np.testing.assert_array_equal(found, [if_sound, if_not])
