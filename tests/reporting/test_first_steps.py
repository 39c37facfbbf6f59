"""Which opening steps are taken to be unseen."""

import pytest

from rvcast.pipeline.reporting.first_steps import unseen

TIMES = ["23:55", "00:00", "00:05", "01:05", "01:10", "01:15"]  # With a break after midnight.


@pytest.mark.parametrize(
    ("variances", "expected"),
    [
        ([9, 6, 5, 4, 3, 3], []),
        ([0.2, 6, 5, 0.2, 3, 3], [0, 3]),
        ([2, 6, 5, 4, 3, 3], [0]),  # A bar before the open gives a first price on some days.
        ([9, 0.2, 5, 4, 3, 0.2], []),
        ([2, 20, 3, 4, 3, 3], []),  # A release follows the open.
    ],
)
def test_only_a_quiet_step_at_the_start_of_a_span_is_unseen(variances, expected):
    assert unseen(variances, TIMES, 5).nonzero()[0].tolist() == expected
