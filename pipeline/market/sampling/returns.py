"""Put one instrument's bars on the return grid of many sessions at once."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from rvcast.pipeline.common.arrays import Flags, Floats, Ints
from rvcast.pipeline.market import quality
from rvcast.pipeline.market.bars import Bars, Finding
from rvcast.pipeline.market.cleaning import inactivity, levels, screening
from rvcast.pipeline.market.cleaning.advice import screen_advice
from rvcast.pipeline.market.cleaning.earlier import Earlier
from rvcast.pipeline.market.cleaning.grading import Grades, PriceState, grade
from rvcast.pipeline.market.cleaning.price_path import PricePath, price_path
from rvcast.pipeline.market.hours.timeline import Timeline, previous

_ROUNDING = 1e-13  # A smaller return is what is left of moves that cancel.
_TYPICAL_POWER = 0.1


@dataclass(frozen=True, eq=False)
class Moves:
    """The moves are the log returns of the bars that are used, in order of time."""

    values: Floats
    ts: Ints
    step: Ints


@dataclass(frozen=True, eq=False)
class Returns:
    """This is one series on a timeline. `sql/migrations` describes the fields, under `grid`."""

    # Per step.
    returns: Floats
    quality: Ints
    seen: Ints
    present: Flags  # The step has a bar.
    fine: Floats
    ranges: Floats
    volume: Floats
    prices: Floats  # Each session has one more of these than it has steps.
    # Per session; NaN or empty where it has no bars.
    first_price: Floats
    last_price: Floats
    overnight: Floats  # The log return from the last price of the previous row, of one contract.
    first_contract: list[str]
    last_contract: list[str]
    contracts: list[str]
    activity: inactivity.Activity | None
    moves: Moves | None
    findings: list[Finding]


def on_grid(bars: Bars, timeline: Timeline, earlier: Earlier, now: int) -> Returns:
    """Compute and grade each step's log return. None crosses a night, a break or two contracts.

    `now` is in microseconds.
    """
    path = price_path(bars, timeline, earlier, now)
    bars, tally = path.bars, path.tally
    returns, distance = tally.sum(path.moves), tally.sum(np.abs(path.moves))
    returns[np.abs(returns) < _ROUNDING] = 0
    ranges = np.log(tally.reduce(np.maximum, bars.high) / tally.reduce(np.minimum, bars.low))
    volume = tally.reduce(np.add, bars.volume)
    near_zero = levels.near_zero(returns, path.closes, path.edges, timeline, earlier)
    returns[near_zero] = 0

    usual = levels.usual_move(returns, path.edges, timeline, earlier, _TYPICAL_POWER)
    travel = np.append(np.fmax(ranges, distance)[tally.present], np.nan)
    first_step = travel[tally.present.nonzero()[0].searchsorted(timeline.offsets[:-1])]
    edges, shifts = levels.without_shifts(path.edges, usual, first_step, timeline)
    drawn = screening.drawn(returns, usual, timeline)

    steps = _steps(path, distance, ranges, volume, drawn, timeline)
    activity = inactivity.record(steps, timeline)
    prices = PriceState(
        limits=levels.Limits(returns, edges, timeline, earlier),
        near_zero=near_zero,
        drawn=drawn,
        with_volume=volume > 0,
        continuous=tally.first(path.continues) & ~timeline.opens_span,
    )
    usual_inactivity = partial(
        inactivity.UsualInactivity.of, activity=activity, timeline=timeline, earlier=earlier
    )
    grades = grade(steps, prices, usual_inactivity, timeline, now)

    fine, finer = np.full(len(returns), np.nan), (tally.count > 1).nonzero()[0]
    fine[finer] = distance[finer] / np.sqrt(tally.count[finer])
    fine[near_zero] = ranges[near_zero] = np.nan
    moves = np.where(near_zero[tally.step], 0, path.moves) if near_zero.any() else path.moves
    given = {"fine": fine, "ranges": ranges, "volume": volume}
    advice = screen_advice(given, returns, grades.quality, timeline, earlier)
    swamping = screening.swamping(returns, timeline)
    return Returns(
        returns=returns,
        quality=grades.quality,
        seen=_seen(path, grades, timeline),
        present=steps.present,
        fine=advice.values["fine"],
        ranges=advice.values["ranges"],
        volume=advice.values["volume"],
        prices=np.insert(path.closes, timeline.offsets[:-1], path.opening_price),
        **vars(edges),
        contracts=path.ranking,
        activity=activity,
        moves=Moves(moves, bars.ts, tally.step),
        findings=[*path.findings, *shifts, *grades.findings, *swamping, *advice.findings],
    )


def combine(legs: list[tuple[float, Returns]]) -> Returns:
    """Form a spread: the weighted sum of its legs' log returns, known as far as all of them are."""
    parts = [leg for _, leg in legs]
    absent = np.full(len(parts[0].returns), np.nan)

    def weighted(name: str) -> Floats:
        return np.asarray(sum(weight * getattr(leg, name) for weight, leg in legs))

    def contracts_of(lists: list[list[str]]) -> list[str]:
        return [" ".join(names).strip() for names in zip(*lists, strict=True)]

    return Returns(
        returns=weighted("returns"),
        quality=quality.of_spread(np.array([leg.quality for leg in parts])),
        seen=np.min([leg.seen for leg in parts], axis=0),
        present=np.all([leg.present for leg in parts], axis=0),
        fine=absent,
        ranges=absent,
        volume=absent,
        prices=np.full(len(parts[0].prices), np.nan),
        first_price=weighted("first_price"),
        last_price=weighted("last_price"),
        overnight=weighted("overnight"),
        first_contract=contracts_of([leg.first_contract for leg in parts]),
        last_contract=contracts_of([leg.last_contract for leg in parts]),
        contracts=[""] * len(parts[0].contracts),
        activity=None,
        moves=None,
        findings=[],
    )


def _steps(
    path: PricePath,
    distance: Floats,
    ranges: Floats,
    volume: Floats,
    drawn: Flags,
    timeline: Timeline,
) -> inactivity.Steps:
    """Say what the bars did in each step, given how far its closes travelled."""
    bars, tally = path.bars, path.tally
    # A range shows a live price, unless the bar before was merely written out again.
    fresh = (ranges != previous(ranges)) | ((volume > 0) & (volume != previous(volume)))
    moved = (distance > 0) | ((ranges > 0) & (fresh | timeline.opens_session))
    # Some sources write 0 for a volume that they do not know.
    padding = (volume == 0) & ~moved
    if padding.any():
        padding &= timeline.running(np.fmax, volume) > 0
    coarse = np.zeros(len(moved), dtype=bool)
    if (long := bars.seconds > 60 * timeline.bar_minutes).any():
        first = (tally.past - tally.count)[timeline.opening]
        coarse = np.append(long, False)[np.maximum(tally.past - 1, first)]
    punctual = np.zeros(len(moved), dtype=bool)
    punctual[tally.step[tally.closing]] = True
    return inactivity.Steps(
        present=tally.present,
        traded=tally.present & ~padding,
        moved=moved & ~drawn,
        punctual=punctual,
        blind=(tally.count == 1) & tally.first(~path.continues & np.isnan(bars.open)),
        coarse=coarse,
    )


def _seen(path: PricePath, grades: Grades, timeline: Timeline) -> Ints:
    """Count, for each step, how many of its session's steps were settled by the time it ended."""
    ends, tally = timeline.ends, path.tally
    known, excused = tally.past.copy(), grades.excused.copy()
    for begin, end in path.doubts:
        held = slice(*ends.searchsorted([begin, end]))
        known[held], excused[held] = path.known_at.searchsorted(ends[held], "right"), False
    settled = np.concatenate(([0], tally.step + tally.closing))[known]
    # An excused step is settled as it passes, once the session has a price and none is in doubt.
    idle = excused.nonzero()[0]
    idle = idle[known[idle] > (tally.past - tally.count)[timeline.opening[idle]]]
    settled[idle] = idle + 1
    if grades.stalled.any():
        # The stall is that of the last settled step: a bar that is held back has not yet ended it.
        settled -= np.concatenate(([0], grades.stalled))[settled]
    return np.asarray(np.maximum(settled - timeline.opening, 0))
