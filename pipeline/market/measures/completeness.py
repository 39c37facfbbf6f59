"""Whether a session's realized variance is whole enough to believe."""

from dataclasses import dataclass

import numpy as np

from rvcast.pipeline.common.arrays import Flags, Floats, Ints
from rvcast.pipeline.market.hours.timeline import Timeline
from rvcast.pipeline.market.quality import Quality, unobserved
from rvcast.pipeline.market.sampling.returns import Returns

MOST_UNOBSERVED = 0.10
EDGE_MINUTES = 15  # A session must not lack this much of its start or its end.

IN_PROGRESS = "in progress"
STARTS_LATE = "incomplete: starts late"
ENDS_EARLY = "incomplete: ends early"
GAPS = "incomplete: has gaps"
STOOD_STILL = "stale: the price stood still"
NEVER_MOVED = "stale: the price never moved"
NEAR_ZERO = "incomplete: the price came close to zero"
IRREGULAR = "irregular hours: an early close, a late open, no night or a change of the clocks"


@dataclass(frozen=True, eq=False)
class Verdicts:
    """There is one verdict for each session of a series. The fields are columns of `grid`."""

    complete: Flags
    usable: Flags
    reason: list[str | None]
    steps_known: Ints
    steps_observed: Ints
    has_close: Flags


def judge(series: Returns, rv: Floats, timeline: Timeline, now: int) -> Verdicts:
    """Judge each session as of an instant, which is given in microseconds."""
    begins, steps, edge = (
        timeline.offsets[:-1],
        timeline.lengths,
        -(-EDGE_MINUTES // timeline.bar_minutes),
    )
    unknown = unobserved(series.quality).nonzero()[0]
    session, place = timeline.session[unknown], unknown - timeline.opening[unknown]
    absent = ~series.present[unknown]
    lacking, missing = timeline.count(unknown), timeline.count(unknown[absent])
    near_zero = ~absent & (series.quality[unknown] == Quality.MISSING.value)
    ended = (timeline.ends.searchsorted(now, "right") - begins).clip(0, steps)
    faults = {
        IN_PROGRESS: ended < steps,
        NEAR_ZERO: timeline.count(unknown[near_zero]) > 0,
        STARTS_LATE: timeline.count(unknown[absent & (place < edge)]) == edge,
        ENDS_EARLY: timeline.count(unknown[absent & (place >= steps[session] - edge)]) == edge,
        STOOD_STILL: (lacking > MOST_UNOBSERVED * steps) & (lacking > 2 * missing),
        GAPS: lacking > MOST_UNOBSERVED * steps,
        NEVER_MOVED: rv == 0,
        IRREGULAR: np.array([not session.regular for session in timeline.sessions]),
    }
    table, causes = np.array(list(faults.values())), list(faults)
    complete, usable = table[:-1].sum(0) == 0, table.sum(0) == 0
    reason: list[str | None] = [None] * len(steps)
    for k in np.flatnonzero(~usable).tolist():
        cause = reason[k] = causes[table[:, k].argmax()]
        if cause not in (IN_PROGRESS, NEVER_MOVED, IRREGULAR):
            reason[k] = f"{cause}, and {lacking[k]} of {steps[k]} steps were not observed"

    # A step that has bars but has not yet ended is not known.
    with_bars = np.concatenate(([0], series.present.nonzero()[0] + 1))
    reached = with_bars[with_bars.searchsorted(timeline.offsets[1:], "right") - 1] - begins
    known = np.where(complete, steps, reached.clip(0, ended))
    observed = known - timeline.count(unknown[place < known[session]])
    return Verdicts(complete, usable, reason, known, observed, steps - known < edge)
