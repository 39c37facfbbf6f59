"""Tell a quiet step from an unobserved one, using only what was known when the step ended.

An inactive run is a run of steps without a trade, or without a move. Its surprise is minus the log
of its chance at the instrument's usual rate of inactivity, within half an hour of that time of day.
A bar with no move and no volume counts as no trade, where the source has volume. A run turns
unobserved as follows, and its steps that had looked quiet until then become FLAT.

- Without a trade: at once if the usual rate is below 1%, if there is no earlier session, or if the
  bars are longer than a step. Otherwise, when its chance falls below 1 in 10,000.
- Without a move: when it has lasted 30 minutes at that chance, or 15 at its square. A first session
  uses its own rate so far.
- Without a move, but with volume: the same at the square of the chance, unless the price is at the
  session's high or low, and one usual daily move out.
- At the session's high or low, z ≥ 2.5 usual daily moves from the open or the last close: at a
  chance of exp(−12.5 / z²). It is taken for a limit, even on a coarse tick.
- At a time of day that has never traded, or has never moved and has no volume: at once, when the
  earlier sessions together make that a chance below 1 in 10,000.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rvcast.pipeline.common.arrays import Flags, Floats, Ints
from rvcast.pipeline.market.bars import Finding
from rvcast.pipeline.market.cleaning.inactivity import Inactivity, Steps, UsualInactivity
from rvcast.pipeline.market.cleaning.levels import Limits
from rvcast.pipeline.market.hours.timeline import Runs, Timeline, previous
from rvcast.pipeline.market.quality import Quality, next_flagged

THIN = 0.01  # An instrument is thin at a time of day if it lacks a bar at least this often.
SURPRISE = -np.log(1e-4)
STILL_MINUTES = 30  # A price must stand this long to be stale; half as long at twice the surprise.
LIMIT_DEVIATIONS = 2.5  # A day's extreme may be a limit from this many usual daily moves away,
LIMIT_SURPRISE = 2  # and then this surprise is enough. It falls with the square of the distance.
GAP_MINUTES = 15  # A shorter gap is not reported.
_DRAWN_STEPS = 0.2  # A run is called interpolated if this share of its steps is drawn.
_UNIT = 1000  # Surprises are summed as whole thousandths, which no order of summing can change.
_NEAR_ZERO = "the price is too close to zero for its log returns to mean anything"


@dataclass(frozen=True, eq=False)
class PriceState:
    """This says where the price stood in each step."""

    limits: Limits
    near_zero: Flags  # It was too close to zero for a log return.
    drawn: Flags  # It changed, but only along a smooth line, which counts as no move.
    with_volume: Flags
    continuous: Flags  # The step's return starts from a price of an earlier step.


@dataclass(frozen=True, eq=False)
class Grades:
    """The grades are the verdict on each step."""

    quality: Ints
    stalled: Ints  # For how many steps the price has been no guide, although there are bars.
    excused: Flags  # No bar was to be expected at the step's very end.
    findings: list[Finding]


def grade(
    steps: Steps,
    prices: PriceState,
    usual: Callable[[Inactivity], UsualInactivity],
    timeline: Timeline,
    now: int,
) -> Grades:
    """Grade each step. Steps after the last bar are graded as if no more bars came."""
    idle, still = timeline.runs(~steps.traded), timeline.runs(~steps.moved)
    near_zero = timeline.runs(prices.near_zero)
    halted = _halted(idle, steps, prices, usual, timeline)
    frozen = _frozen(still, steps, prices, usual, timeline)

    unknown = prices.near_zero.copy()
    unknown[idle.steps[halted]] = unknown[still.steps[frozen]] = True
    quality = np.zeros(len(unknown), dtype=np.int64)
    quality[unknown] = Quality.MISSING
    quality[unknown & steps.present & ~prices.near_zero] = Quality.STALE
    quality[previous(unknown & ~prices.near_zero) & ~unknown & prices.continuous] = Quality.RESUMED
    flat = [_before(idle, halted, quality), _before(still, frozen, quality)]
    quality[np.concatenate(flat)] = Quality.FLAT

    stalled = np.zeros(len(unknown), dtype=np.int64)
    stalled[near_zero.steps] = near_zero.lengths()
    for run, dead in ((idle, halted & steps.present[idle.steps]), (still, frozen)):
        if dead.any():
            np.maximum.at(stalled, run.steps[dead], run.lengths()[dead])
    excused = ~unknown & ~steps.present
    if len(early := (steps.present & ~steps.punctual & ~unknown).nonzero()[0]):
        excused[early] = usual(Inactivity.NO_LAST_BAR).chance(early) >= THIN
    findings = [
        *_stalls(still, np.where(timeline.ends <= now, quality, Quality.GOOD), prices, timeline),
        *_gaps(timeline.runs(~steps.present), unknown, timeline),
        *(
            Finding(timeline.ends[step], "near_zero", "not read as a return", _NEAR_ZERO)
            for step in near_zero.steps[np.unique(near_zero.begin)]
        ),
    ]
    return Grades(quality, stalled, excused, findings)


def _halted(
    idle: Runs,
    steps: Steps,
    prices: PriceState,
    usual_of: Callable[[Inactivity], UsualInactivity],
    timeline: Timeline,
) -> Flags:
    """Flag the steps without a trade that the usual rate of inactivity does not explain."""
    at = idle.steps
    if not len(at):
        return np.zeros(0, dtype=bool)
    usual = usual_of(Inactivity.NO_TRADE)
    chance = usual.chance(at)
    dead = (chance < THIN) | (usual.at_steps[at, 0] == 0) | steps.coarse[at]
    if not dead.all():
        dead |= _never(usual, timeline)[at]
        dead |= idle.so_far(_surprise(chance)) >= _needed(prices.limits.at(at))
    return idle.since(dead)


def _frozen(
    still: Runs,
    steps: Steps,
    prices: PriceState,
    usual_of: Callable[[Inactivity], UsualInactivity],
    timeline: Timeline,
) -> Flags:
    """Flag the steps without a move that the usual rate of inactivity does not explain."""
    traded = (steps.traded & ~steps.blind)[still.steps]
    if not traded.any():
        return np.zeros(len(traded), dtype=bool)
    usual, minutes = usual_of(Inactivity.NO_MOVE), still.so_far(traded) * timeline.bar_minutes
    with_volume = prices.with_volume[still.steps]
    dead = _never(usual, timeline)[still.steps] & ~with_volume & ~prices.drawn[still.steps]
    # Most runs are too short to matter.
    long = traded & (2 * timeline.bar_minutes * still.whole(traded) >= STILL_MINUTES)
    if long.any():
        at, surprise = still.steps[long], np.zeros(len(long), dtype=np.int64)
        known = usual.all_day[timeline.session[at], 0] > 0
        chance = usual.chance(at)
        if not known.all():
            chance[~known] = _chance_today(still.steps[still.begin[long][~known]], steps, timeline)
        surprise[long] = _surprise(chance)
        deviations = prices.limits.at(at)
        # Trading shows that the feed is alive, which leaves only a limit to stop the price.
        needed = _needed(deviations) * (1 + (with_volume[long] & (deviations < 1)))
        needed *= 1 + (minutes[long] < STILL_MINUTES)
        dead[long] |= (still.so_far(surprise)[long] >= needed) & (
            2 * minutes[long] >= STILL_MINUTES
        )
    return still.since(dead & traded)


def _needed(deviations: Floats) -> Floats:
    """Give the surprise at which a run is unobserved, by how far out at an extreme it lies."""
    at_limit = LIMIT_SURPRISE * (LIMIT_DEVIATIONS / deviations.clip(min=LIMIT_DEVIATIONS)) ** 2
    return np.asarray(_UNIT * np.where(deviations >= LIMIT_DEVIATIONS, at_limit, SURPRISE))


def _chance_today(before: Ints, steps: Steps, timeline: Timeline) -> Floats:
    """Estimate the chance of no move from the session's own steps before some steps.

    It stands in for a usual rate, and starts from one unchanged step in four.
    """
    unchanged, traded = (
        np.diff(np.flatnonzero(flags).searchsorted([timeline.opening[before], before]), axis=0)[0]
        for flags in (steps.traded & ~steps.moved, steps.traded)
    )
    return np.asarray((unchanged + 1) / (traded + 4))


def _never(usual: UsualInactivity, timeline: Timeline) -> Flags:
    """Flag the times of day that have always been inactive, for longer than chance explains."""
    could, were = usual.at_steps[:, 0], usual.at_steps[:, 1]
    always = (could == were) & (could > 0)
    if always.any():
        blank = timeline.runs(always)
        surprise = _surprise(usual.chance(blank.steps)) * could[blank.steps]
        always[blank.steps] = blank.whole(surprise) >= _UNIT * SURPRISE
    return np.asarray(always)


def _surprise(chance: Floats) -> Ints:
    return np.asarray(np.rint(-_UNIT * np.log(chance, dtype=float)), dtype=np.int64)


def _before(run: Runs, dead: Flags, quality: Ints) -> Ints:
    """List the steps that looked good right up to where their own run turned unobserved."""
    if not dead.any():
        return run.steps[:0]
    good = quality[run.steps] == Quality.GOOD.value
    revealed = next_flagged(~good)
    same_run = run.begin == run.begin[revealed]
    return np.asarray(run.steps[good & dead[revealed] & same_run])


def _stalls(still: Runs, quality: Ints, prices: PriceState, timeline: Timeline) -> list[Finding]:
    """Report the runs that turned unobserved. One without bars is a gap, unless at a limit."""
    stale = quality == Quality.STALE.value
    dead = stale | ((quality == Quality.MISSING.value) & ~prices.near_zero)
    if not (bounds := still.bounds(dead[still.steps])):
        return []
    findings, limits = [], prices.limits.at(np.array(bounds)[:, 0])
    for (begin, end), deviations in zip(bounds, limits, strict=True):
        steps = dead[begin:end].nonzero()[0][-1] + 1
        minutes = f"for {steps * timeline.bar_minutes} minutes"
        if prices.drawn[begin : begin + steps].mean() > _DRAWN_STEPS:
            kind, detail = "interpolated", f"the price followed a straight or smooth line {minutes}"
        elif deviations >= LIMIT_DEVIATIONS and steps * timeline.bar_minutes >= GAP_MINUTES:
            kind, detail = "locked", f"the price did not change {minutes} after a large move"
            detail += ": perhaps a limit or a halt"
        elif stale[begin:end].any():
            kind, detail = "stale", f"the price did not change {minutes}"
        else:
            continue
        findings.append(Finding(timeline.ends[begin], kind, "not read as zero variance", detail))
    return findings


def _gaps(absent: Runs, unknown: Flags, timeline: Timeline) -> list[Finding]:
    findings = []
    long = absent.lengths() * timeline.bar_minutes >= GAP_MINUTES
    for begin, end in absent.bounds(unknown[absent.steps] & long):
        # Steps past the session's last bar may simply not have come yet.
        if end < len(unknown) and not timeline.opens_session[end]:
            detail = f"no bar for {(end - begin) * timeline.bar_minutes} minutes"
            findings.append(Finding(timeline.ends[begin], "gap", "last price carried", detail))
    return findings
