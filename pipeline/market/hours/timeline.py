"""The steps of consecutive sessions laid end to end, and sums over runs of them."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from rvcast.pipeline.common.arrays import Flags, Floats, Ints
from rvcast.pipeline.market.clock import MINUTE
from rvcast.pipeline.market.hours.sessions import Session
from rvcast.pipeline.workspace.settings.hours import MINUTES_PER_DAY

T = TypeVar("T", bound=np.generic)


@dataclass(frozen=True, eq=False)
class Timeline:
    """A timeline has the steps of consecutive sessions. A span is a run of steps with no break."""

    sessions: list[Session]
    days: Ints  # Per session: its date, in days since 1970.
    offsets: Ints  # Per session, and one more: the index of its first step.
    # Per step.
    starts: Ints
    ends: Ints
    minutes: Ints  # The minute of the day on the wall clock at its start.
    session: Ints  # The index of its session.
    opens_session: Flags
    opens_span: Flags

    @classmethod
    def of(cls, sessions: list[Session]) -> Self:
        lengths = [len(session.ends) for session in sessions]
        offsets = np.cumsum([0, *lengths])
        starts = np.concatenate([session.starts for session in sessions])
        ends = np.concatenate([session.ends for session in sessions])
        opens_session = np.zeros(len(ends), dtype=bool)
        opens_session[offsets[:-1]] = True
        return cls(
            sessions=sessions,
            days=np.array([s.date for s in sessions], dtype="datetime64[D]").astype(np.int64),
            offsets=offsets,
            starts=starts,
            ends=ends,
            minutes=np.concatenate([session.minutes for session in sessions]),
            session=np.repeat(np.arange(len(sessions)), lengths),
            opens_session=opens_session,
            opens_span=opens_session | (starts != previous(ends)),
        )

    @property
    def bar_minutes(self) -> int:
        return int(self.ends[0] - self.starts[0]) // MINUTE

    @cached_property
    def spans(self) -> tuple[Ints, Ints, Ints]:
        """These are each span's opening, its end and its session."""
        last = np.append(self.opens_span[1:], True)
        return self.starts[self.opens_span], self.ends[last], self.session[self.opens_span]

    @cached_property
    def lengths(self) -> Ints:
        """This is the number of steps in each session."""
        return self.offsets[1:] - self.offsets[:-1]

    @cached_property
    def opening(self) -> Ints:
        """This is, for each step, the index of its session's first step."""
        return self.offsets[self.session]

    @cached_property
    def cells(self) -> Ints:
        """This is each step's place in a flat table of sessions by times of day."""
        return self.session * self.times_of_day + self.minutes // self.bar_minutes

    @property
    def times_of_day(self) -> int:
        return -(-MINUTES_PER_DAY // self.bar_minutes)

    def total(self, values: Floats) -> Floats:
        """Sum values over the steps of each session."""
        return np.add.reduceat(values, self.offsets[:-1])

    def count(self, steps: Ints) -> Ints:
        """Count how many of some steps, given by index, lie in each session."""
        return np.bincount(self.session[steps], minlength=len(self.sessions))

    def running(self, operation: np.ufunc, values: Floats) -> Floats:
        """Accumulate values within each session, as by `np.add` or `np.maximum`."""
        result = np.empty_like(values)
        for steps, length in self._blocks:
            table = values[steps].reshape(-1, length)
            operation.accumulate(table, axis=1, out=result[steps].reshape(-1, length))
        return result

    @cached_property
    def _blocks(self) -> list[tuple[slice, int]]:
        """These are the runs of sessions that have the same length, and that length."""
        edges = [0, *(np.flatnonzero(self.lengths[1:] != self.lengths[:-1]) + 1), len(self.lengths)]
        return [
            (slice(self.offsets[first], self.offsets[past]), int(self.lengths[first]))
            for first, past in pairwise(edges)
        ]

    def runs(self, flags: Flags) -> "Runs":
        """Find the runs of flagged steps. None goes on into the next session."""
        steps = flags.nonzero()[0]
        begins = self.opens_session[steps] | (steps != previous(steps) + 1)
        return Runs(steps, begins.nonzero()[0][begins.cumsum() - 1])


@dataclass(frozen=True, eq=False)
class Runs:
    """A run is a series of consecutive steps. Every array has one entry per step in a run."""

    steps: Ints  # The step's index in the timeline.
    begin: Ints  # The entry at which its run begins.

    def so_far(self, values: Ints | Flags) -> Ints:
        """Sum whole numbers from the start of each run."""
        sums = values.cumsum()
        return np.asarray(sums - (sums - values)[self.begin])

    def whole(self, values: Ints | Flags) -> Ints:
        """Sum whole numbers over the whole of each step's run."""
        return np.bincount(self.begin, values).astype(np.int64)[self.begin]

    def lengths(self) -> Ints:
        """Count the steps of each run so far."""
        return np.arange(1, len(self.steps) + 1) - self.begin

    def since(self, events: Flags) -> Flags:
        """Flag the steps from each run's first event to its end."""
        return self.so_far(events) > 0

    def bounds(self, having: Flags) -> list[tuple[int, int]]:
        """List the half-open bounds in the timeline of the runs in which some step has a flag."""
        if not having.any():
            return []
        begins = np.unique(self.begin[having])
        firsts = self.steps[begins]
        pasts = firsts + np.bincount(self.begin)[begins]
        return list(zip(firsts.tolist(), pasts.tolist(), strict=True))


def previous(values: NDArray[T]) -> NDArray[T]:
    """Shift values on by one place. The first stays as it is."""
    return np.concatenate((values[:1], values[:-1]))
