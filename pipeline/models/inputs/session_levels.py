"""The level of volatility in each past session, from whichever of its steps were observed.

An unobserved step is unknown variance, never zero. It is taken to have had the pace of the
session's observed steps, in the intraday shape of the sessions before it.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from rvcast.pipeline.common.arrays import Flags, Floats
from rvcast.pipeline.market.grid import Grid
from rvcast.pipeline.market.quality import Quality
from rvcast.pipeline.models.constants.history import LevelConstants
from rvcast.pipeline.models.inputs.history import (
    MEMORY,
    Trailing,
    carry_forward,
    informative,
    log_of_positive,
    mean_of_given,
    ratio,
)

MEAN_ABSOLUTE = np.sqrt(2 / np.pi)
"""E|r| for a normal return r of variance 1."""


@dataclass(frozen=True, eq=False)
class Levels:
    """What S past sessions of K steps say about n series. Each row uses no later session.

    `log_size` and `log_rv` are NaN only before a series' first observed move.
    """

    relative: Floats  # (S, K, n) |return| over the session's level; NaN where unobserved
    log_size: Floats  # (S, n) the log of that level: the mean |return| that a whole session had
    log_rv: Floats  # (S, n) the log of the realized variance, with unobserved steps filled in
    completeness: Floats  # (S, n) how much was observed, as a share of how much usually is
    counts: Flags  # (S, n) whether enough was observed for the session to count as history

    @classmethod
    def of(cls, history: Grid, c: LevelConstants) -> Self:
        observed = history.observed
        sizes = np.where(observed, np.abs(history.returns), np.nan)
        shape, familiarity = _shape_before(sizes, c)
        # Steps that the past has seldom seen, as after longer hours begin, say little of the level.
        weight = familiarity * observed
        level = ratio((weight * np.nan_to_num(sizes)).sum(1), (weight * shape).sum(1))
        level = np.where(level > 0, level, np.nan)

        seen = (history.returns**2 * observed).sum(1)
        unseen_share = (shape**2 * ~observed).sum(1) / (shape**2).sum(1)
        at_same_pace = ratio(seen * unseen_share, 1 - unseen_share)
        shown = _variance_shown(history, unseen_share, c)
        steps, unseen_steps = observed.shape[1], (~observed).sum(1)
        size_shown = MEAN_ABSOLUTE * np.sqrt(shown * unseen_steps) / steps
        least_size = np.nansum(sizes, axis=1) / steps + size_shown

        trust = (steps - unseen_steps) / (steps - unseen_steps * (1 - c.steps_to_trust / steps))
        # A short session is often a holiday's, whose calm says little about the next full one.
        completeness = _over_usual(weight.sum(1) / familiarity.sum(1), c.usual_sessions)
        trust_in_calm = trust * completeness**c.calm_power
        log_size = carry_forward(np.log(level), trust, trust_in_calm)
        log_rv = carry_forward(log_of_positive(seen + at_same_pace), trust, trust_in_calm)
        return cls(
            relative=np.minimum(sizes / level[:, None], c.largest_step),
            log_size=np.fmax(log_size, log_of_positive(least_size * (shown > 0))),
            log_rv=np.fmax(log_rv, log_of_positive(seen + shown)),
            completeness=completeness,
            counts=informative(history),
        )


def _shape_before(sizes: Floats, c: LevelConstants) -> tuple[Floats, Floats]:
    """Give each session's intraday shape by the year before it, and how well each step is known."""
    relative = np.minimum(ratio(sizes, mean_of_given(sizes, 1, keepdims=True)), c.largest_step)
    total, count = Trailing(relative).totals(np.arange(len(sizes)), MEMORY)
    shape = (total + c.flat_sessions) / (count + c.flat_sessions)
    return shape, (count + 1) / (count.max(1, keepdims=True) + 1)


def _over_usual(shares: Floats, length: int) -> Floats:
    """Divide each session's observed share (S, n) by its mean over the `length` up to it."""
    usual = Trailing(np.where(shares > 0, shares, np.nan)).mean(np.arange(len(shares)) + 1, length)
    return np.asarray(np.minimum(np.nan_to_num(shares / usual), 1))


def _variance_shown(history: Grid, unseen_share: Floats, c: LevelConstants) -> Floats:
    """Give the least variance (S, n) that the prices show the unobserved steps to have had."""
    across_gaps = (history.returns**2 * (history.quality == Quality.RESUMED)).sum(1)
    move = history.returns.sum(1) + np.nan_to_num(history.gap)
    return np.asarray(np.maximum(across_gaps, unseen_share * (move / c.limit_deviations) ** 2))
