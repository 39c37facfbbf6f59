"""The opening steps of an intraday shape whose move goes unseen, because the bars have no opens."""

from collections.abc import Iterable, Sequence

import numpy as np

from rvcast.pipeline.common.arrays import Flags

# A market's open is as busy as what follows it, or busier. Half leaves room for sampling error.
_LEAST_RATIO = 0.5


def unseen(variances: Sequence[float], step_times: Sequence[str], bar_minutes: int) -> Flags:
    """Flag the steps that start a span of hours, and have under half the variance of the next two.

    Without an open, a span's first price is its first bar's close, unless another bar ends as the
    span begins. If that bar is a whole step, its return is then 0, however the market moved.
    """
    ends = np.array([int(time[:2]) * 60 + int(time[3:]) for time in step_times])
    starts_span = np.diff(ends, prepend=ends[:1]) % (24 * 60) != bar_minutes
    padded = np.append(variances, [0, 0])
    following = np.minimum(padded[1:-1], padded[2:])
    return np.asarray(starts_span & (padded[:-2] < _LEAST_RATIO * following))


def unseen_remark(step_times: Iterable[str]) -> str | None:
    """Say why the steps that end at these times are left out. None if there are none."""
    if not (times := " and to ".join(dict.fromkeys(step_times))):
        return None
    return (
        f"Left out: the bar to {times}, which shows far less movement than those after it. That "
        "happens when a file has no opens, and the move then counts with the gap before it."
    )
