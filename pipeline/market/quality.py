"""The codes that say whether each step of the return grid was observed."""

from enum import IntEnum

import numpy as np

from rvcast.pipeline.common.arrays import Flags, Ints

DROPPED = -1.0
"""This stands for a step's volume, range or finer bars once they stop agreeing with the closes."""


class Quality(IntEnum):
    """The quality of one step of the grid. It is stored, so the numbers are fixed.

    The variance of a FLAT, STALE or MISSING step is unknown, whatever its return says.
    """

    GOOD = 0  # Observed. That includes a quiet step, whose zero return is true.
    FLAT = 1  # Unobserved, which is known only from the first later step that is not FLAT.
    STALE = 2  # Unobserved: there are bars, but the price is frozen, locked or halted.
    MISSING = 3  # Unobserved: there is no bar, or none whose price gives a log return.
    RESUMED = 4  # Its price is right, but its return also spans the unobserved steps before it.


def unobserved(quality: Ints) -> Flags:
    """Flag the steps whose variance is unknown."""
    return np.asarray((quality != Quality.GOOD.value) & (quality != Quality.RESUMED.value))


def in_own_step(quality: Ints) -> Flags:
    """Flag the steps whose returns were taken to be their own at the time when they ended."""
    return np.asarray(quality <= Quality.FLAT.value)


def next_flagged(flags: Flags) -> Ints:
    """Find, for each step, the first flagged one at or after it. Without one, it is the last."""
    places = np.where(flags, np.arange(len(flags)), len(flags) - 1)
    return np.minimum.accumulate(places[::-1])[::-1]


def of_spread(legs: Ints) -> Ints:
    """Grade a spread's steps from those of its legs (legs, steps): the worst leg decides."""
    flat = legs == Quality.FLAT
    worst = np.where(unobserved(legs) & ~flat, legs, Quality.GOOD).max(0)
    quality = np.where(
        (worst == Quality.GOOD) & (legs == Quality.RESUMED).any(0), Quality.RESUMED, worst
    )
    # One leg's fault must not reveal another's flat steps before their time.
    revealed = next_flagged(quality != Quality.GOOD)
    for leg in flat:
        quality[leg & (next_flagged(~leg) == revealed)] = Quality.FLAT
    return quality
