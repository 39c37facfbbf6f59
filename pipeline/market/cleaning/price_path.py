"""Choose and screen one instrument's bars, and give each that is left its return and its step."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rvcast.pipeline.common.arrays import Flags, Floats, Ints
from rvcast.pipeline.market.bars import Bars, Finding, is_blank
from rvcast.pipeline.market.cleaning import contracts, screening
from rvcast.pipeline.market.cleaning.earlier import Earlier
from rvcast.pipeline.market.cleaning.levels import Edges, through_rolls
from rvcast.pipeline.market.hours.timeline import Timeline, previous


class StepGrouping:
    """A grouping gathers the values of bars, which are in order of time, into their steps."""

    def __init__(self, ts: Ints, timeline: Timeline) -> None:
        ends, length = timeline.ends, timeline.ends[0] - timeline.starts[0]
        # Per bar: its step, and whether it ends when that does.
        opens, closes, _ = timeline.spans
        in_span = np.diff(ts.searchsorted(closes, "right"), prepend=0)
        origin = opens + 1 - timeline.opens_span.nonzero()[0] * length
        self.step = (ts - origin.repeat(in_span)) // length
        self.closing = ts == ends[self.step]
        # Per step: how many bars it has, and how many there are up to its end.
        self.count = np.bincount(self.step, minlength=len(ends))
        self.past, self.present = self.count.cumsum(), self.count > 0
        self._first = (self.past - self.count)[self.present]

    def sum(self, values: Floats) -> Floats:
        return np.bincount(self.step, values, len(self.count)).astype(float, copy=False)

    def reduce(self, operation: np.ufunc, values: Floats) -> Floats:
        """Reduce each step's values, as by `np.maximum`. A step without bars gets NaN."""
        result = np.full(len(self.count), np.nan)
        if len(values) and not is_blank(values):
            alone = len(self._first) == len(values)
            result[self.present] = values if alone else operation.reduceat(values, self._first)
        return result

    def first(self, flags: Flags) -> Flags:
        """Flag the steps whose first bar is flagged."""
        result = self.present.copy()
        result[self.present] = flags[self._first]
        return result


@dataclass(frozen=True, eq=False)
class PricePath:
    """A price path has the bars that are used, of those that belong to a step."""

    # Per bar.
    bars: Bars
    moves: Floats  # Its log return.
    continues: Flags  # That return starts from the price of an earlier bar.
    known_at: Ints
    tally: StepGrouping
    # Per step: the session's last close so far.
    closes: Floats
    # Per session.
    opening_price: Floats  # The close of a bar that ends as it opens, if there is one.
    edges: Edges
    ranking: list[str]
    doubts: list[tuple[int, int]]
    findings: list[Finding]


def price_path(bars: Bars, timeline: Timeline, earlier: Earlier, now: int) -> PricePath:
    """Follow one contract at a time through the hours of a timeline, leaving out bad ticks."""
    opens, closes, span_session = timeline.spans
    bars, span = _by_span(bars, opens, closes)
    # A bar that ends as its span opens gives the opening price, and belongs to no step.
    inside, session = bars.ts > opens[span], span_session[span]
    choice = contracts.choose(bars, span, session, inside, timeline.days, earlier)
    every_contract = bars, session, inside
    anchored = np.zeros(len(span), dtype=bool)
    if choice.anchors:
        anchored[list(choice.anchors)] = True
        bars = replace(bars, open=bars.open.copy())
        bars.open[list(choice.anchors)] = list(choice.anchors.values())
    bars, span, session, inside, anchored = _kept(
        choice.keep, bars, span, session, inside, anchored
    )

    starts = (span != previous(span)) | (bars.contract != previous(bars.contract))
    starts[:1] = True
    screened = screening.screen(bars, starts, inside, closes[span], earlier.last_price, now)
    verdicts = screened.price, screened.breaks, screened.crashes, screened.known_at
    bars, session, inside, anchored, price, breaks, crashes, known_at = _kept(
        screened.keep, bars, session, inside, anchored, *verdicts
    )
    moves, firsts = price - previous(price), breaks.nonzero()[0]
    own_move = price[firsts] - np.log(bars.open[firsts])
    believed = inside[firsts] & ((np.abs(own_move) < screening.WILD_MOVE) | crashes[firsts])
    moves[firsts] = np.where(believed, own_move, 0.0)

    edges = Edges.of(bars, price, moves, session, inside, timeline, earlier)
    edges = through_rolls(edges, *every_contract, bars.ts[inside], timeline, earlier)
    opening_price, outside = np.full(len(timeline.sessions), np.nan), (~inside).nonzero()[0]
    outside = outside[bars.ts[outside] == timeline.starts[timeline.offsets[session[outside]]]]
    opening_price[session[outside]] = bars.close[outside]

    bars, moves, continues, known_at = _kept(inside, bars, moves, ~breaks | anchored, known_at)
    wild, bad_ranges = screening.wild_ranges(bars, moves)
    if bad_ranges:
        bars = replace(bars, high=np.where(wild, np.nan, bars.high))
    tally = StepGrouping(bars.ts, timeline)
    last_close = np.concatenate(([np.nan], bars.close))[tally.past]
    # Before its first bar, a session has at most its opening price.
    empty = (~tally.present).nonzero()[0]
    empty = empty[tally.past[empty] == (tally.past - tally.count)[timeline.opening[empty]]]
    last_close[empty] = opening_price[timeline.session[empty]]
    return PricePath(
        bars=bars,
        moves=moves,
        continues=continues,
        known_at=known_at,
        tally=tally,
        closes=last_close,
        opening_price=opening_price,
        edges=edges,
        ranking=choice.ranking,
        doubts=screened.doubts,
        findings=[*choice.findings, *screened.findings, *bad_ranges],
    )


def _kept(keep: Flags, bars: Bars, *arrays: Any) -> tuple[Any, ...]:
    return (bars, *arrays) if keep.all() else (bars.take(keep), *(each[keep] for each in arrays))


def _by_span(bars: Bars, opens: Ints, closes: Ints) -> tuple[Bars, Ints]:
    """List the bars of each span in turn. Where spans touch, one bar can belong to both."""
    first = bars.ts.searchsorted(opens)
    counts = bars.ts.searchsorted(closes, "right") - first
    span = np.arange(len(opens)).repeat(counts)
    return bars.take(np.arange(len(span)) + (first - counts.cumsum() + counts).repeat(counts)), span
