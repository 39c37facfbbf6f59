"""Where the price stands against the sessions before: overnight, at a limit, or close to zero."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from rvcast.pipeline.common.arrays import Flags, Floats, Ints
from rvcast.pipeline.market.bars import Bars, Finding
from rvcast.pipeline.market.cleaning.earlier import USUAL_DAYS, Earlier
from rvcast.pipeline.market.cleaning.screening import LEVEL_SHIFT, SUSPECT_MOVE
from rvcast.pipeline.market.hours.timeline import Timeline

LONGEST_NIGHT_DAYS = 10  # An older price gives no overnight return.
# A price is near zero once it is below this share of where the last week's sessions opened,
NEAR_ZERO_SHARE = 0.25
NEAR_ZERO_DAYS = 7
NEAR_ZERO_RETURN = 0.1  # and one step there has moved it by this much.
# An overnight move is taken for a split if its log is within this share of one of these ratios',
_SPLIT_TOLERANCE, _SPLITS = 0.08, ((4, 3), (3, 2), (2, 1))
_SPLIT_MOVES = (
    8  # if it is this many usual daily moves, and if the first step makes under half one.
)
_TIE = 1e-9  # Sums of log returns that differ by less are the same price.


@dataclass(frozen=True, eq=False)
class Edges:
    """The edges are each session's first and last log price. They are NaN where it has no bars."""

    first_price: Floats
    last_price: Floats
    overnight: Floats
    first_contract: list[str]
    last_contract: list[str]

    @classmethod
    def of(
        cls,
        bars: Bars,
        price: Floats,
        moves: Floats,
        session: Ints,
        inside: Flags,
        timeline: Timeline,
        earlier: Earlier,
    ) -> Self:
        """Read them off bars, given each one's log price, log return and session."""
        count = len(timeline.sessions)
        bounds = session.searchsorted(np.arange(count + 1))
        outside = np.bincount(session[~inside], minlength=count)
        rows = (bounds[1:] - bounds[:-1] > outside).nonzero()[0]
        first, last = bounds[rows], bounds[rows + 1] - 1
        first_price, last_price, overnight = np.full((3, count), np.nan)
        first_price[rows], last_price[rows] = price[first] - moves[first], price[last]
        names = np.array(bars.contracts, dtype=object)
        first_contract, last_contract = np.full((2, count), "", dtype=object)
        first_contract[rows], last_contract[rows] = names[bars.contract[np.array([first, last])]]

        jump = first_price[rows] - np.append(earlier.last_price, last_price[rows])[:-1]
        same = first_contract[rows] == [earlier.last_contract, *last_contract[rows]][:-1]
        days = np.concatenate(([0], earlier.days, timeline.days[rows]))
        nights = (days[1:] - days[:-1])[len(earlier.days) :]
        believed = same & (nights <= LONGEST_NIGHT_DAYS)
        overnight[rows[believed]] = jump[believed]
        return cls(first_price, last_price, overnight, list(first_contract), list(last_contract))


def through_rolls(
    edges: Edges,
    bars: Bars,
    session: Ints,
    inside: Flags,
    used: Ints,
    timeline: Timeline,
    earlier: Earlier,
) -> Edges:
    """Measure the night of each roll in the contract that was left, where that one opened too.

    `bars` are those of every contract, and `used` has the times of those that are followed. The old
    contract must have a bar by the new one's first, so that the night is known as early as ever.
    """
    rows, overnight = np.flatnonzero(~np.isnan(edges.first_price)), edges.overnight.copy()
    if len(bars.contracts) < 2:
        return edges
    names = [earlier.last_contract, *(edges.last_contract[k] for k in rows)]
    closes = np.append(earlier.last_price, edges.last_price[rows])
    nights = np.diff(np.concatenate(([0], earlier.days, timeline.days[rows])))[len(earlier.days) :]
    for k, name, close, night in zip(rows, names, closes, nights, strict=False):
        if name == edges.first_contract[k] or name not in bars.contracts or not name:
            continue
        by = used[used.searchsorted(timeline.starts[timeline.offsets[k]], "right")]
        own = np.arange(*session.searchsorted([k, k + 1]))
        own = own[(bars.contract[own] == bars.contracts.index(name)) & (bars.ts[own] <= by)]
        if len(own) and night <= LONGEST_NIGHT_DAYS:
            has_open = inside[own[0]] and bars.open[own[0]] > 0
            move = np.log((bars.open if has_open else bars.close)[own[0]]) - close
            # That price was not screened, so a large move must be the new contract's too.
            if min(abs(move), abs(edges.first_price[k] - close - move)) <= SUSPECT_MOVE:
                overnight[k] = move
    return replace(edges, overnight=overnight)


@dataclass(frozen=True, eq=False)
class Limits:
    """A price can be locked at a limit only where it is at its session's extreme, and far out."""

    returns: Floats
    edges: Edges
    timeline: Timeline
    earlier: Earlier

    def at(self, steps: Ints) -> Floats:
        """Measure how far out some steps end, if at the high or low so far. Elsewhere it is 0.

        The distance is from the open or the previous close, whichever is further, in units of the
        root of the mean realized variance of earlier sessions. Without any, it is 0.
        """
        path, highest, lowest = (each[steps] for each in self._paths)
        high, low = path >= highest.clip(min=0) - _TIE, path <= lowest.clip(max=0) + _TIE
        session = self.timeline.session[steps]
        night = self.edges.overnight[session]
        distance = np.maximum(high * (path + np.fmax(night, 0)), low * -(path + np.fmin(night, 0)))
        return np.asarray(distance / self._usual[session])

    @cached_property
    def _paths(self) -> tuple[Floats, Floats, Floats]:
        running = self.timeline.running
        path = running(np.add, self.returns)
        return path, running(np.maximum, path), running(np.minimum, path)

    @cached_property
    def _usual(self) -> Floats:
        return np.nan_to_num(
            usual_move(self.returns, self.edges, self.timeline, self.earlier), nan=np.inf
        )


def usual_move(
    returns: Floats, edges: Edges, timeline: Timeline, earlier: Earlier, power: float = 1
) -> Floats:
    """Give each session the root of a power mean of the realized variances before it, or NaN.

    A small power gives a typical session's move, which one crash hardly changes.
    """
    has_row = ~np.isnan(edges.first_price)
    days = np.concatenate((earlier.days, timeline.days[has_row]))
    sums = (
        np.concatenate(([0], earlier.rv, timeline.total(returns**2)[has_row])) ** power
    ).cumsum()
    oldest, newest = days.searchsorted([timeline.days - USUAL_DAYS, timeline.days])
    mean = (sums[newest] - sums[oldest]) / np.maximum(newest - oldest, 1)
    return np.where(mean > 0, np.sqrt(mean ** (1 / power)), np.nan)


def without_shifts(
    edges: Edges, usual: Floats, first_step: Floats, timeline: Timeline
) -> tuple[Edges, list[Finding]]:
    """Take out the overnight moves that are changes of units or splits of a share.

    `usual` is each session's usual move, and `first_step` how far its first step with a bar moved.
    A crash goes on after the open, and a split does not. Futures do not split.
    """
    size, findings = np.abs(edges.overnight), []
    overnight = edges.overnight.copy()
    for k in np.flatnonzero((size > LEVEL_SHIFT) | (size > _SPLIT_MOVES * usual)):
        splits = [
            f"{a}:{b}" for a, b in _SPLITS if abs(size[k] / np.log(a / b) - 1) < _SPLIT_TOLERANCE
        ]
        is_split = splits and not edges.first_contract[k] and not first_step[k] > usual[k] / 2
        if is_split or size[k] > LEVEL_SHIFT:
            before, after = np.exp(edges.first_price[k] - [overnight[k], 0])
            detail = f"{before:g} to {after:g} overnight"
            if is_split:
                detail += f", as in a {splits[0]} {'reverse ' * int(after > before)}split"
            opens = timeline.starts[timeline.offsets[k]]
            findings.append(Finding(opens, "level_shift", "no return", detail, True))
            overnight[k] = np.nan
    return replace(edges, overnight=overnight), findings


def near_zero(
    returns: Floats, closes: Floats, edges: Edges, timeline: Timeline, earlier: Earlier
) -> Flags:
    """Flag the steps whose log returns are large only because the price is close to zero.

    A price that falls through zero moves by much the same amounts all the way, so its log returns
    grow without bound. `closes` has the last price at the end of each step.
    """
    wild = np.abs(returns) >= NEAR_ZERO_RETURN
    if not wild.any():
        return wild
    days = np.append(earlier.days, timeline.days)
    opened = np.append(earlier.first_price, edges.first_price)
    flags = np.zeros(len(returns), dtype=bool)
    for number in np.unique(timeline.session[wild]):
        steps, day = slice(*timeline.offsets[number : number + 2]), timeline.days[number]
        usual = np.nanmax(opened[(days >= day - NEAR_ZERO_DAYS) & (days <= day)])
        lowest = np.log(closes[steps]) - returns[steps].clip(min=0)
        flags[steps] = lowest < usual + np.log(NEAR_ZERO_SHARE)
    low = timeline.runs(flags)
    flags[low.steps] = low.since(wild[low.steps])
    return flags
