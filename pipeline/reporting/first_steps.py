"""The steps of an intraday clock in which no move can be seen, because the bars have no opens."""

from collections.abc import Iterable, Sequence

import numpy as np

from rvcast.pipeline.common.arrays import Flags
from rvcast.pipeline.models.constants.paper import PAPER


def unseen(rho: Sequence[float], step_times: Sequence[str], bar_minutes: int) -> Flags:
    """Flag the steps of one instrument's clock that start a span of hours and have never moved.

    Without an open, a span's first price is its first bar's close. If that bar is a whole step, the
    step's return is always 0 and its rho rests on the floor, which says nothing of the market.
    """
    ends = np.array([int(time[:2]) * 60 + int(time[3:]) for time in step_times])
    starts_span = np.diff(ends, prepend=ends[:1]) % (24 * 60) != bar_minutes
    # The floor is applied before rho is scaled to sum to 1, so it is not met exactly.
    return np.asarray(starts_span & (np.array(rho) * len(rho) < 2 * PAPER.least_share))


def unseen_remark(step_times: Iterable[str]) -> str | None:
    """Say why the steps that end at these times are left out. None if there are none."""
    if not (times := " and to ".join(dict.fromkeys(step_times))):
        return None
    return (
        f"No move is ever seen in the bar to {times}, as when a file has no opens. That move "
        "counts with the gap before it, so the bar is left out here."
    )
