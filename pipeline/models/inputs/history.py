"""Which past sessions a fit sees, and averages over them that never look ahead."""

import numpy as np

from rvcast.pipeline.common.arrays import Flags, Floats, Ints
from rvcast.pipeline.market.grid import Grid

MIN_SESSIONS = 20
"""A book is fitted once this many of its sessions are informative."""
WINDOW = 750
"""Parameters are fitted on at most this many sessions."""
MEMORY = 250
"""The usual intraday shape and the slowest level look back this many sessions: a year."""
LONG_MEMORY = 500
"""The effects of events, of other clocks and of kinds of day are learned from this many."""
REACH = WINDOW + LONG_MEMORY + 2 * MEMORY + 60
"""No session further back than this bears on a fit, so a live fit reads no more."""
LEAST_COVERAGE = 1 / 3
"""A session is informative about a series if at least this share of its steps was observed."""
QUORUM = 0.8
# A session is liquid if its prices move in this share of the steps in which they lately have.
_LIQUID, _WEEK = 0.6, 5


def informative(history: Grid) -> Flags:
    """Say which sessions count toward each series' history, as flags (S, n)."""
    observed = history.observed
    moved = ((history.returns != 0) & observed).any(1)
    return np.asarray(moved & (observed.mean(1) >= LEAST_COVERAGE))


def has_quorum(counts: Flags) -> Flags:
    """Say which sessions' totals are known well enough to be fitted to, from (S, n) flags.

    That takes 80% of the instruments whose history has begun, which in a book of four means all.
    """
    begun = np.logical_or.accumulate(counts).sum(1)
    return np.asarray(counts.sum(1) >= QUORUM * np.maximum(begun, 1))


def window(known: int) -> slice:
    """Give the sessions that a fit uses when this many are known."""
    return slice(max(0, known - WINDOW), known)


def once_liquid(history: Grid, past: slice) -> slice:
    """Leave out of a window a start at which prices moved in far fewer steps than they now do.

    A far expiry trades a few times a day until it becomes the front month. Its realized variance
    is then so noisy that it would pass for great uncertainty. Only the window itself is looked at.
    """
    observed = history.observed[past]
    moving = ratio(((history.returns[past] != 0) & observed).sum((1, 2)), observed.sum((1, 2)))
    moving = np.nan_to_num(moving)
    liquid = moving >= _LIQUID * np.median(moving[-MIN_SESSIONS:])
    # One busy day does not end the thin ones.
    begun = np.convolve(liquid, np.ones(_WEEK), "valid") == _WEEK
    thin = int(begun.argmax())
    thin *= thin > _WEEK and liquid[:thin].mean() < 0.5
    return slice(past.start + max(min(thin, len(liquid) - MIN_SESSIONS), 0), past.stop)


class Trailing:
    """Sums and means of the rows before given positions. NaNs are left out."""

    def __init__(self, values: Floats) -> None:
        given, shape = np.isfinite(values), (len(values) + 1, *values.shape[1:])
        self._sums, self._counts = np.zeros(shape), np.zeros(shape, dtype=np.int16)
        np.cumsum(np.where(given, values, 0), axis=0, out=self._sums[1:])
        np.cumsum(given, axis=0, out=self._counts[1:])

    def totals(self, known: Ints, length: int | Ints) -> tuple[Floats, Floats]:
        """Give the sum and the count of the `length` rows before each position."""
        start = np.maximum(known - length, 0)
        counts = self._counts[known] - self._counts[start]
        return self._sums[known] - self._sums[start], counts.astype(float)

    def mean(
        self, known: Ints, length: int | Ints, prior: float | Floats = 0.0, weight: float = 0.0
    ) -> Floats:
        """Average those rows and `weight` rows of `prior`. With nothing to average, give NaN."""
        total, count = self.totals(known, length)
        return ratio(total + weight * prior, count + weight)


class TrailingByKind:
    """Sums over the sessions of one kind, such as Fridays, among the last `LONG_MEMORY`."""

    def __init__(self, kinds: Ints, values: Floats) -> None:
        # In order of kind and then of date, the sessions of one kind within a range are a slice.
        self._span = len(kinds) + 1
        keys = kinds * self._span + np.arange(len(kinds))
        self._keys, self._trailing = np.sort(keys), Trailing(values[np.argsort(keys)])

    def totals(self, kinds: Ints | int, known: Ints) -> tuple[Floats, Floats]:
        """Give the sum and the count of the rows of these kinds before each position."""
        start, end = (
            np.searchsorted(self._keys, kinds * self._span + position)
            for position in (np.maximum(known - LONG_MEMORY, 0), known)
        )
        return self._trailing.totals(end, end - start)


def ratio(top: Floats, bottom: Floats) -> Floats:
    """Divide, giving NaN where `bottom` is not above 0."""
    return top / np.where(bottom > 0, bottom, np.nan)


def mean_of_given(values: Floats, axis: int, keepdims: bool = False) -> Floats:
    """Average the values that are not NaN, giving NaN and no warning where there are none."""
    given = np.isfinite(values)
    total = np.where(given, values, 0).sum(axis, keepdims=keepdims)
    return ratio(total, given.sum(axis, keepdims=keepdims))


def log_of_positive(values: Floats) -> Floats:
    """Take logarithms, giving NaN for values that are not above 0."""
    return np.log(np.where(values > 0, values, np.nan))


def carry_forward(logs: Floats, trust: Floats, trust_in_falls: Floats) -> Floats:
    """Fill in a table of logarithms (S, n) whose entries are trusted from 0 (NaN) to 1.

    The untrusted part of an entry is replaced by the entry before it, moved as the trusted
    entries of the other series moved. An entry below the one before it has the trust given for
    falls, which is no more than `trust`. A series stays NaN until its first entry.
    """
    filled, doubted = logs.copy(), np.isnan(logs) | (trust_in_falls < 1)
    for row in 1 + np.flatnonzero(doubted[1:].any(1)):
        moves = filled[row] - filled[row - 1]
        weight = np.where(np.isnan(moves), 0, np.where(moves < 0, trust_in_falls[row], trust[row]))
        weighted = weight * np.nan_to_num(moves)
        of_others = (weighted.sum() - weighted) / np.maximum(weight.sum() - weight, 1)
        carried = filled[row - 1] + weighted + (1 - weight) * of_others
        filled[row] = np.where(np.isnan(carried), filled[row], carried)
    return filled
