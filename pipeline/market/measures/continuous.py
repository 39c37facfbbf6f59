"""Continuous series: every move of a price, through breaks and nights, with no move at a roll.

What became of a forecast of prices, or of any forecast that runs past the close, is read here and
nowhere else: by the backtest, the store, the Python calls and the fits.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import polars as pl
from numpy.typing import NDArray

from rvcast.pipeline.common.arrays import Flags, Floats, Ints
from rvcast.pipeline.market.cleaning.levels import LONGEST_NIGHT_DAYS
from rvcast.pipeline.market.cleaning.screening import LEVEL_SHIFT
from rvcast.pipeline.market.measures.completeness import MOST_UNOBSERVED
from rvcast.pipeline.market.quality import Quality, unobserved
from rvcast.pipeline.workspace.settings.horizons import Horizon

COLUMNS = (
    *(
        "session_date",
        "instrument",
        "ends",
        "returns",
        "quality",
        "prices",
        "steps_known",
        "complete",
    ),
    *("gap", "has_close", "first_price", "last_price", "first_contract", "last_contract"),
)
"""The columns of the grid from which continuous series are made."""

_ROUNDING = 1e-12  # A smaller move is what is left of moves that cancel.
_LEAST_OBSERVED = 2 / 3  # With less of its steps observed, a variance past the close is too noisy.
_TIME_BITS = 35  # A key is a series' number, and then twice a time in seconds.
_SECOND = 1_000_000


class Outcomes(NamedTuple):
    """What some series did over some horizons. All are NaN where that is not known."""

    price: Floats  # At the horizon's end.
    log_return: Floats
    squares: Floats  # The sum of the squared moves, wherever the last price is known.
    variance: Floats  # The same, if enough steps were observed for it to be a realized variance.


@dataclass(frozen=True, eq=False)
class ContinuousSeries:
    """Series laid end to end, as N points. Each step of the grid has one at either end.

    The move to a step's end is its return. The move to its start is that of the night or the break
    before it, and otherwise 0. A point is given by its place, which is −1 if there is none.
    """

    names: dict[str, int]
    keys: Ints  # (N,) in rising order; a start comes after the end that has the same time
    moves: Floats  # (N,) log returns
    prices: Floats  # (N,) NaN before a session's first bar
    real: Flags  # (N,) whether the price was observed, or is locked at a limit
    complete: Flags  # (N,) whether the session is complete
    sums: Floats  # (5, N) running totals: see `of`
    session_keys: Ints  # (R,) a series' number and a date, for each row of the grid
    session_starts: Ints  # (R + 1,) the place of its first point

    @classmethod
    def of(
        cls, rows: pl.DataFrame, spreads: Mapping[str, Mapping[str, float]] | None = None
    ) -> Self:
        """Join rows of the grid, with COLUMNS. `spreads` has the weights of each spread's legs."""
        rows = rows.select(COLUMNS).sort("instrument", "session_date")
        names = {name: k for k, name in enumerate(rows["instrument"].unique(maintain_order=True))}
        series = (rows["instrument"].rle_id().to_numpy()).astype(np.int64) << _TIME_BITS
        lengths = rows["ends"].list.len().to_numpy().astype(np.int64)
        row, firsts = np.arange(len(rows)).repeat(lengths), lengths.cumsum() - lengths
        ends, returns, quality = (_flat(rows[name]) for name in ("ends", "returns", "quality"))
        ends, step = ends // _SECOND, np.arange(len(row)) - firsts[row]

        listed = rows["prices"].is_not_null().to_numpy().repeat(lengths + 1)
        edges = np.full(len(listed), np.nan)
        edges[listed] = _flat(rows["prices"])
        before, after = (edges[np.arange(len(row)) + row + k] for k in (0, 1))
        waits = np.where(step > 0, np.diff(ends, prepend=0), 86_400)
        bar = np.minimum.reduceat(waits, firsts)[row] if len(row) else waits
        jumps = _breaks(rows, row, (step == 0) | (waits > bar), np.log(after / before) - returns)
        jumps[firsts] = _nights(rows)

        reached, unknown = step < rows["steps_known"].to_numpy()[row], unobserved(quality)
        real = (~unknown | (_at_extreme(edges, lengths) & (quality != Quality.MISSING))) & reached
        # A session that opens locked at a limit has moved to get there.
        opened = real | (reached & (jumps != 0))
        keys = _in_turn(2 * (ends - bar) + 1, 2 * ends) + series[row].repeat(2)
        moves, nothing = _in_turn(jumps, returns), np.zeros(len(row))
        _spread_breaks(moves, keys, 2 * firsts, names, spreads or {})
        within = _in_turn(nothing, returns)
        return cls(
            names,
            keys,
            moves,
            _in_turn(before, after),
            _in_turn(opened, real),
            _in_turn(nothing > 0, rows["complete"].to_numpy()[row]),
            np.cumsum([within, within**2, moves, moves**2, _in_turn(nothing, unknown)], axis=1),
            series + rows["session_date"].to_physical().to_numpy(),
            2 * np.append(firsts, len(row)),
        )

    def numbers(self, names: Iterable[str]) -> Ints:
        """Give the number of each series, or −1 for one that has no rows."""
        return np.array([self.names.get(name, -1) for name in names], dtype=np.int64)

    def at(self, series: Ints, times: Ints, opening: Flags | bool = False) -> Ints:
        """Find the ends of steps by their times in microseconds, or their starts if `opening`."""
        return _find(self.keys, (series << _TIME_BITS) + time_key(times, opening))

    def after(self, series: Ints, dates: NDArray[np.datetime64], steps: Ints) -> Ints:
        """Find the points that sessions had reached after these numbers of steps."""
        row = _find(self.session_keys, (series << _TIME_BITS) + dates.astype(np.int64))
        place = self.session_starts[row] + np.maximum(2 * steps - 1, 0)
        return np.where((row >= 0) & (place < self.session_starts[row + 1]), place, -1)

    def ends_of(self, series: Ints, ends: Ints, horizons: Iterable[Horizon]) -> Ints:
        """Find the points (B, H, n) at which H horizons end, given their times (B, H)."""
        opening = np.array([horizon.ends_at_open for horizon in horizons])
        return self.at(series, ends[..., None], opening[:, None])

    def start_of(self, place: Ints, crosses_close: Flags | bool) -> Ints:
        """Give the points from which horizons run, given those that their series had reached.

        Past the close they run from price to price, so at an open that has no price yet they start
        from the previous close. A spread starts as the session opens.
        """
        if not len(self.keys):
            return place
        same_series = (self.keys[place] ^ self.keys[place - 1]) >> _TIME_BITS == 0
        waiting = (place > 0) & (place % 2 == 0) & same_series & np.isnan(self.prices[place])
        return np.asarray(place - (waiting & np.isfinite(self.prices[place - 1]) & crosses_close))

    def outcomes(self, start: Ints, end: Ints, crosses_close: Flags | bool) -> Outcomes:
        """Measure horizons from the points that their series had reached to those of their ends.

        A horizon within a session leaves out the moves across breaks. Its last price counts if it
        is real, or locked at the session's high or low so far: a loss into a limit is a loss. In a
        complete session it also counts if few of the horizon's steps were unobserved.
        """
        if not len(self.keys):
            return Outcomes(*np.full((4, *np.broadcast_shapes(start.shape, end.shape)), np.nan))
        start = self.start_of(start, crosses_close)
        start, end = np.broadcast_arrays(start, end)
        *sums, unknown = self.sums[:, end] - self.sums[:, start]
        move, squares = (np.where(crosses_close, sums[k + 2], sums[k]) for k in (0, 1))
        steps = (end + 1) // 2 - (start + 1) // 2
        counts = self.real[end] | (self.complete[end] & (unknown <= MOST_UNOBSERVED * steps))
        counts &= (start >= 0) & (end > start)
        # Past the close it is that of the contract first held, had it moved as the series did.
        price = np.where(crosses_close, self.prices[start] * np.exp(move), self.prices[end])
        enough = unknown <= (1 - _LEAST_OBSERVED) * steps
        figures = (
            price,
            move * (np.abs(move) > _ROUNDING),
            squares,
            np.where(enough, squares, np.nan),
        )
        return Outcomes(*(np.where(counts, figure, np.nan) for figure in figures))

    def across_breaks(self, start: Ints, end: Ints) -> Floats:
        """Sum the squared moves between points that are no step's return. NaN if one is lacking."""
        _, within, _, squares, _ = self.sums[:, end] - self.sums[:, start]
        return np.where((start >= 0) & (end >= 0), np.maximum(squares - within, 0), np.nan)

    def paths(self, series: Ints, first: int, ends: Ints, crosses_close: bool) -> tuple[Ints, Ints]:
        """List the time keys (T,) at which any of m series moves, and their places (T, m) then.

        They follow the key `first`, have all of `ends`, and stop at the last of those.
        """
        bases, last, found = series << _TIME_BITS, ends.max(), [ends.ravel()]
        for base in np.unique(bases).tolist():
            own = np.arange(*self.keys.searchsorted([base + first, base + last], "right"))
            found.append(
                self.keys[own[(own % 2 == 1) | (crosses_close & (self.moves[own] != 0))]] - base
            )
        times = np.unique(np.concatenate(found))
        return times, self.keys.searchsorted(times[:, None] + bases, "right") - 1

    def level(self, places: Ints, crosses_close: bool) -> Floats:
        """Give the running log return at some points. Only its differences have a meaning."""
        return np.asarray(self.sums[2 * crosses_close, places])

    def time_keys(self, places: Ints) -> Ints:
        """Give the `time_key` of some points."""
        return self.keys[places] & ((1 << _TIME_BITS) - 1)


def time_key(times: Ints, opening: Flags | bool = False) -> Ints:
    """Order instants in microseconds so that an open follows the close that has the same time."""
    return np.asarray(2 * (times // _SECOND) + opening)


def time_of(keys: Ints) -> Ints:
    """Give the instants of time keys, in microseconds."""
    return keys // 2 * _SECOND


def _nights(rows: pl.DataFrame) -> Floats:
    """Give the move before each session, which is none at a roll or a split.

    The grid has no gap after a session that ended early, or after a long closure. The move from
    the last price then stands for it.
    """
    move = pl.col("first_price") - pl.col("last_price").shift()
    same = (pl.col("instrument") == pl.col("instrument").shift()) & (
        pl.col("first_contract") == pl.col("last_contract").shift()
    )
    long = pl.col("session_date").diff().dt.total_days() > LONGEST_NIGHT_DAYS
    instead = same & (long | ~pl.col("has_close").shift()) & (move.abs() < LEVEL_SHIFT)
    return rows.select(pl.coalesce("gap", pl.when(instead).then(move), 0.0)).to_series().to_numpy()


def _breaks(rows: pl.DataFrame, row: Ints, opens_span: Flags, beyond_returns: Floats) -> Floats:
    """Give each span's first step what the span's prices moved beyond its returns."""
    jumps, firsts = np.zeros(len(row)), np.flatnonzero(opens_span)
    if len(firsts):
        moved = np.add.reduceat(np.nan_to_num(beyond_returns), firsts)
        one_contract = (rows["first_contract"] == rows["last_contract"]).to_numpy()[row[firsts]]
        believed = one_contract & (np.abs(moved) > _ROUNDING) & (np.abs(moved) < LEVEL_SHIFT)
        jumps[firsts] = np.where(believed, moved, 0)
    return jumps


def _spread_breaks(
    moves: Floats,
    keys: Ints,
    opens: Ints,
    names: dict[str, int],
    spreads: Mapping[str, Mapping[str, float]],
) -> None:
    """Fill in the moves of spreads, which have no prices, across breaks: those of their legs."""
    for name in spreads.keys() & names.keys():
        first, last = keys.searchsorted((names[name] + np.arange(2)) << _TIME_BITS)
        starts = np.setdiff1d(np.arange(first, last, 2), opens)
        for leg, weight in spreads[name].items():
            of_leg = _find(keys, keys[starts] + ((names.get(leg, -1) - names[name]) << _TIME_BITS))
            moves[starts] += weight * np.where(of_leg >= 0, moves[of_leg], 0)


def _at_extreme(prices: Floats, lengths: Ints) -> Flags:
    """Flag the steps that end at their session's high or low so far, but not at both."""
    table = np.full((len(lengths), lengths.max(initial=0) + 1), np.nan)
    filled = np.arange(table.shape[1]) <= lengths[:, None]
    table[filled] = prices
    low, high = (table == extreme.accumulate(table, 1) for extreme in (np.fmin, np.fmax))
    return np.asarray((low != high)[:, 1:][filled[:, 1:]])


def _flat(lists: pl.Series) -> NDArray[Any]:
    return lists.drop_nulls().explode(empty_as_null=False).to_physical().to_numpy()


def _in_turn(starts: NDArray[Any], ends: NDArray[Any]) -> NDArray[Any]:
    return np.stack([starts, ends], axis=1).ravel()


def _find(keys: Ints, wanted: Ints) -> Ints:
    if not len(keys):
        return np.full(np.shape(wanted), -1)
    places = np.minimum(keys.searchsorted(wanted), len(keys) - 1)
    return np.where(keys[places] == wanted, places, -1)
