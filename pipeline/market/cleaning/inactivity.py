"""Estimate how often an instrument goes without a trade, or without a move, at each time of day.

The rates come from earlier sessions alone, and from what their bars did, not from how they were
graded. A fault must not become usual by lasting, though. So a rate is believed only as far as
inactive runs *begin* at many different times: a thin market falls quiet anywhere, while a
forward-filled hour or a shortened day begins at one time and then goes on.
"""

from dataclasses import dataclass
from enum import IntEnum
from functools import cache, cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from rvcast.pipeline.common.arrays import Flags, Floats, Ints
from rvcast.pipeline.market.cleaning.earlier import USUAL_DAYS, Earlier
from rvcast.pipeline.market.hours.timeline import Timeline, previous

NEARBY_MINUTES = 30  # Times of day this close share their counts.
PRIOR_STEPS = 2  # The whole day's rate counts as this many steps at each time of day.
# If inactive runs begin with chance q, the odds of an inactive step are at most
# CLUSTERING · q / (1 − q)³. That is a tight bound for a liquid market, and next to none for a
# coarse tick, whose moves come in bursts.
CLUSTERING = 4
LEAST_RATE = 0.001

Activity = NDArray[np.uint8]


@dataclass(frozen=True, eq=False)
class Steps:
    """These flags say what the bars did in each step of a timeline."""

    present: Flags  # It has a bar.
    traded: Flags  # It has a bar that is not padding: one with volume, where there is volume.
    moved: Flags
    punctual: Flags  # Its last bar ends when it does.
    blind: Flags  # Its only bar has no price before it, so no move could have been seen.
    coarse: Flags  # The latest bar, or the session's first, is longer than a step.


def record(steps: Steps, timeline: Timeline) -> Activity:
    """Pack the steps into one byte per session and time of day. A byte of 0 means closed."""
    inside = ~timeline.opens_session
    bits = np.ones(len(inside), dtype=np.uint8)
    after = inside & previous(steps.traded), inside & previous(steps.moved)
    for place, flags in enumerate((steps.traded, steps.moved, steps.punctual, steps.blind, *after)):
        bits += flags.view(np.uint8) * np.uint8(2 << place)
    activity = np.zeros((len(timeline.sessions), timeline.times_of_day), dtype=np.uint8)
    activity.ravel()[timeline.cells] = bits
    activity[~np.logical_or.reduceat(steps.present, timeline.offsets[:-1])] = 0
    return activity


class Inactivity(IntEnum):
    """These are the ways in which a step can be quiet."""

    NO_TRADE = 0
    NO_MOVE = 1  # It traded, at an unchanged price.
    NO_LAST_BAR = 2  # It traded, but its last bar ends before it does.


@cache
def _counters(kind: Inactivity) -> NDArray[np.uint32]:
    """Tabulate what each byte of `record` adds to four counts, which take a byte each.

    They count the steps that could have been so inactive, those that were, the steps at which a run
    could have begun, and those at which one did.
    """
    bits = np.unpackbits(np.arange(128, dtype=np.uint8)[None], axis=0, bitorder="little") > 0
    is_open, traded, moved, punctual, blind, after_trade, after_move, _ = bits
    could, was, fresh = (
        (is_open, ~traded, after_trade),
        (traded & ~blind, ~moved, after_move),
        (traded, ~punctual, traded),
    )[kind]
    counts = np.stack([could, could & was, could & fresh, could & was & fresh], axis=1)
    return counts.view(np.uint32).ravel()


@dataclass(frozen=True, eq=False)
class UsualInactivity:
    """These count one kind of inactive step in the `USUAL_DAYS` days before each session."""

    counts: NDArray[np.uint8]  # (sessions, times of day, 4): see `_counters`.
    timeline: Timeline

    @classmethod
    def of(cls, kind: Inactivity, activity: Activity, timeline: Timeline, earlier: Earlier) -> Self:
        stored = np.frombuffer(earlier.activity, dtype=np.uint8).reshape(-1, activity.shape[1])
        # Running counts overflow their bytes, but the differences between them do not.
        running = np.zeros((len(stored) + len(activity) + 1, activity.shape[1]), dtype=np.uint32)
        _counters(kind).take(np.concatenate((stored, activity)), out=running[1:], mode="clip")
        running.cumsum(axis=0, dtype=np.uint32, out=running)
        days = np.concatenate((earlier.days, timeline.days))
        counts = running[len(stored) : -1] - running[days.searchsorted(timeline.days - USUAL_DAYS)]
        return cls(counts.view(np.uint8).reshape(*counts.shape, 4), timeline)

    @cached_property
    def at_steps(self) -> NDArray[np.uint8]:
        """These are the counts (steps, 4) at each step's own time of day."""
        return self.counts.view(np.uint32).take(self.timeline.cells).view(np.uint8).reshape(-1, 4)

    @cached_property
    def all_day(self) -> NDArray[np.float32]:
        """These are the counts (sessions, 4) over all times of day."""
        return np.ones(self.counts.shape[1], dtype=np.float32) @ self.counts

    def chance(self, steps: Ints) -> Floats:
        """Estimate the chance that some steps, which are given by index, are inactive."""
        sessions, times, _ = self.counts.shape
        reach = max(NEARBY_MINUTES // self.timeline.bar_minutes, 2)
        padded = np.zeros((sessions, times + 2 * reach), dtype=np.uint32)
        padded[:, reach:-reach] = self.counts.view(np.uint32)[..., 0]
        session = self.timeline.session[steps]
        cells = self.timeline.cells[steps] + 2 * reach * session + np.arange(2 * reach + 1)[:, None]
        nearby = padded.take(cells).view(np.uint8).reshape(*cells.shape, 4)
        could, were, could_begin, began = nearby.sum(0, dtype=np.uint16).T
        # The time at which most runs began is left out, since that is where a fault would begin.
        busiest = nearby.max(0)[:, 3]
        usually, usually_begin = (self.all_day[:, 1::2] / self.all_day[:, ::2].clip(min=1))[
            session
        ].T
        rate = (were + PRIOR_STEPS * usually) / (could + PRIOR_STEPS)
        onset = (began - busiest + PRIOR_STEPS * usually_begin) / (
            could_begin - busiest + PRIOR_STEPS
        )
        most = CLUSTERING * onset / (CLUSTERING * onset + (1 - onset) ** 3)
        return np.asarray(np.minimum(rate, most).clip(LEAST_RATE, 1 - LEAST_RATE))
