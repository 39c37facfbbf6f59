"""Screen volume, ranges and finer bars, which advise a forecast while they agree with the closes.

Each is divided by its usual amount at that step of the session, and so is the absolute return. The
two ratios are compared over a step, over the recent steps and over the session so far. How far they
may differ is learned from the five weeks before the session's own week, as those were screened. So
a fault does not become usual by lasting, and a lasting change of units is taken up afresh once
those weeks hold nothing of the old one.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rvcast.pipeline.common.arrays import Flags, Floats, Ints
from rvcast.pipeline.market.bars import Finding
from rvcast.pipeline.market.cleaning.earlier import ADVISERS, Earlier
from rvcast.pipeline.market.hours.timeline import Timeline
from rvcast.pipeline.market.quality import DROPPED, in_own_step

_REFERENCE_DAYS = 35  # With the session's own week, this stays within `MEMORY`.
_RECENT_STEPS = 12
# A disagreement is too large beyond this many times its usual root mean square,
_DEVIATIONS = 7.0
_LEAST_FACTOR = 1.4  # and never below this factor, however many the steps.
# Over n steps, the variance of a disagreement is taken to be in proportion to 1 + this / n.
_NOISY_STEPS = 12
_FIRST_FACTOR = 20.0  # Limits are this much wider after one session, and less so after more.
_PRIOR_STEPS = 0.5  # Each sum starts from this many usual steps, so that its log is finite.
_MOST_STRAYS = 2  # A session's later stray steps stay in its sums, since they are no accident.
_TINY = 1e-20


class _Rule(NamedTuple):
    """These are the terms on which one of ADVISERS is screened, and its words in a finding."""

    kind: str
    noun: str
    subject: str
    least: float  # A smaller value is not known: a source without volume writes 0.
    powers: tuple[float, float]  # It follows the size of returns to a power in this range.
    stray: float  # A single step is never stray below this factor,
    reported: float = 0  # and below this one it is no fault to report, as a block trade is none.


_RULES = {
    "fine": _Rule("bad_fine_bars", "finer bars", "the movement of the finer bars", 0, (0.7, 1), 4),
    "ranges": _Rule("bad_range", "range", "the range from high to low", 0, (0.7, 1), 4),
    "volume": _Rule("bad_volume", "volume", "the volume", _TINY, (0.3, 1.5), 8, 30),
}


@dataclass(frozen=True, eq=False)
class Advice:
    """The advice is what is left of each of ADVISERS, per step, and what was found on the way.

    A stray step is NaN. From the step at which one stops agreeing, its session has `DROPPED`.
    """

    values: dict[str, Floats]
    findings: list[Finding]


def screen_advice(
    given: dict[str, Floats], returns: Floats, quality: Ints, timeline: Timeline, earlier: Earlier
) -> Advice:
    """Screen each of ADVISERS step by step, from what was known when the step ended."""
    advice = Advice(dict(given), [])
    lengths = np.append(earlier.lengths, timeline.lengths)
    filled = np.arange(lengths.max()) < lengths[:, None]

    def by_session(before: Floats, steps: Floats) -> Floats:
        table = np.full(filled.shape, np.nan, dtype=np.float32)
        table[filled] = np.concatenate((before, steps))
        return table  # type: ignore[return-value]

    days, known = np.append(earlier.days, timeline.days), len(earlier.days)
    mondays = np.unique(timeline.days - (timeline.days + 3) % 7)
    weeks = days.searchsorted(mondays[:, None] + [-_REFERENCE_DAYS, 0, 7]).tolist()
    size = by_session(earlier.steps[0], np.where(in_own_step(quality), np.abs(returns), np.nan))
    for name, before in zip(ADVISERS, earlier.steps[1:], strict=True):
        if np.isnan(given[name]).all():
            continue
        values, rule = by_session(before, given[name]), _RULES[name]
        for oldest, begin, end in weeks:
            rows = np.r_[oldest:begin, max(begin, known) : end]
            excess, gaps = _disagreement(values[rows], size[rows], begin - oldest, rule)
            for k in np.flatnonzero(excess.any((0, 2))):
                row = rows[begin - oldest + k]
                ends = timeline.sessions[row - known].ends
                advice.findings.extend(
                    _set_aside(values[row], excess[:, k], gaps[:, k], ends, rule)
                )
        advice.values[name] = values[known:][filled[known:]]
    return advice


def _disagreement(values: Floats, size: Floats, past: int, rule: _Rule) -> tuple[Flags, Floats]:
    """Compare values with absolute returns (S, K), by what the first `past` sessions show.

    Returns, for the other sessions, where they disagree too much and the log of the factor by which
    they do. The first axis of each is the step, the recent steps and the session so far.
    """
    given = (values >= rule.least) & (size >= 0) & ~(values == DROPPED).any(1, keepdims=True)
    own = np.where(given, np.array([values, size, given]), 0)
    sums = own[:, :past].sum(1)
    if not sums[1].any():
        nothing = np.zeros((3, len(size) - past, size.shape[1]))
        return nothing > 0, nothing
    all_day = sums.sum(1, keepdims=True) / sums[2].sum()
    own /= ((sums + all_day) / (sums[2] + 1)).clip(min=_TINY)[:, None]
    leeway = np.log(_FIRST_FACTOR) / given[:past].any(1).sum() ** 1.5

    def too_large(gaps: Floats, noise: Floats, least: float) -> Flags:
        spread = np.sqrt(((gaps * given)[:past] ** 2 / noise[:past]).sum() / sums[2].sum())
        limit = max(_DEVIATIONS * spread, np.log(least)) * np.sqrt(noise[past:])
        return np.asarray((np.abs(gaps[past:]) > limit + leeway) & given[past:])

    # One step's return says little, so a step is also allowed the pace of the recent ones.
    _, moved, count = _recent(own.cumsum(2)) + _PRIOR_STEPS
    gaps = [np.log(np.maximum(own[0] / np.maximum(own[1], moved / count), 1))]
    excess = [too_large(gaps[0], np.ones_like(size), rule.stray)]
    own[:, past:] *= ~(excess[0] & (excess[0].cumsum(1) <= _MOST_STRAYS))
    running = own.cumsum(2)
    for totals in (_recent(running) + _PRIOR_STEPS, running + _PRIOR_STEPS):
        level, of_closes = np.log(totals[:2] / totals[2])
        a, b = (power * of_closes for power in rule.powers)
        gaps.append(level - level.clip(np.minimum(a, b), np.maximum(a, b)))
        excess.append(too_large(gaps[-1], 1 + _NOISY_STEPS / totals[2], _LEAST_FACTOR))
    return np.array(excess), np.array(gaps)[:, past:]


def _recent(running: Floats) -> Floats:
    """Turn sums over the session so far into sums over its recent steps."""
    recent = running.copy()
    recent[..., _RECENT_STEPS:] -= running[..., :-_RECENT_STEPS]
    return recent.clip(min=0)


def _set_aside(own: Floats, excess: Flags, gaps: Floats, ends: Ints, rule: _Rule) -> list[Finding]:
    """Blank one session's stray steps, and mark those from its first lasting disagreement on."""
    lasting = excess[1:].any(0)
    first = int(lasting.argmax()) if lasting.any() else len(ends)
    strays = np.flatnonzero(excess[0, :first]).tolist()
    own[strays], own[first:] = np.nan, DROPPED
    found = [(k, "not used", gaps[0, k]) for k in strays if np.exp(gaps[0, k]) > rule.reported]
    if first < len(ends):
        found.append((first, "dropped", gaps[1 + excess[1:, first].argmax(), first]))
    return [
        Finding(
            ends[k],
            rule.kind,
            f"{rule.noun} {action}",
            f"{rule.subject} is {np.exp(gap):,.3g} times what the closes support",
        )
        for k, action, gap in found
    ]
