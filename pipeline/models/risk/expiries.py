"""An expiry moves as the leader, the contract that the book follows, plus its spread to the leader.

The spread is the log of the ratio of their prices, read where both have a bar. Its move over a
horizon is β times the leader's, plus a part of its own. Both are learned from past moves of the
same length, since bounce and stale prices would inflate a sum of squared steps.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np
import polars as pl

from rvcast.pipeline.common.arrays import Flags, Floats, Ints
from rvcast.pipeline.market.clock import MINUTE
from rvcast.pipeline.market.hours.sessions import sessions
from rvcast.pipeline.market.measures.continuous import time_of
from rvcast.pipeline.models.risk.constants import RISK
from rvcast.pipeline.workspace.settings import Book
from rvcast.pipeline.workspace.settings.horizons import Horizon

_WILD_SPREAD = np.log(2)  # A spread that is this far from its median is a bad tick.
_VOLUME_CHANGES = -1, 2.5  # In logs. Nine tenths of the real ones were within these.
_LEAST_PACE = 0.5  # A quiet morning may be a dead feed.


class LogSeries(NamedTuple):
    """Log prices or a spread, in order of time, with the volume of each bar."""

    ts: Ints
    values: Floats
    volume: Floats

    def between(self, start: int, end: int) -> "LogSeries":
        rows = slice(*self.ts.searchsorted([start, end], "right"))
        return LogSeries(self.ts[rows], self.values[rows], self.volume[rows])

    def at(self, times: Ints) -> tuple[Floats, Flags]:
        """Read it at each session's times (S, K + 1), and say which steps (S, K) had a bar.

        Until a session's first bar it has that bar's value, so no move crosses a night.
        """
        past = self.ts.searchsorted(times, "right")
        places = np.maximum(past - 1, past[:, :1])
        return np.append(self.values, 0)[places], np.diff(past) > 0


@dataclass(frozen=True, eq=False)
class SpreadLaw:
    """The spreads of e expiries of one instrument at one checkpoint, over H horizons."""

    leader: str | None
    level: Floats  # (e,) the latest spread; NaN if the two have no bar in common
    learned: Flags  # (e,) whether there were enough bars, or else the prior was used
    beta: Floats  # (H, e)
    covariance: Floats  # (H, e, e) of the parts that are their own


class ContractBars:
    """One instrument's bars, contract by contract. `contracts` has the last to trade first."""

    def __init__(self, book: Book, bars: pl.DataFrame) -> None:
        self._book = book
        usable = bars.filter(pl.col("close") > 0, pl.col("contract") != "").sort("ts")
        columns = pl.col("ts").dt.epoch("us"), pl.col("close").log()
        # A file without volume counts each bar as one.
        usable = usable.with_columns(
            *columns, pl.col("volume").cast(float).fill_nan(1).fill_null(1)
        )
        self._series = {
            str(name): LogSeries(*(part[column].to_numpy() for column in ("ts", "close", "volume")))
            for (name,), part in usable.partition_by("contract", as_dict=True).items()
        }
        self.contracts = sorted(self._series, key=lambda name: -self._series[name].ts[-1])
        self._times: dict[date, Ints] = {}

    def law(
        self,
        wanted: Sequence[str],
        day: date,
        at: int,
        ends: Ints,
        price: float,
        variances: Floats,
        horizons: Sequence[Horizon],
    ) -> SpreadLaw:
        """Forecast spreads from the bars up to `at`, to the `ends` (H,) of some horizons.

        `price` and `variances` (H,) are those of the series that the book follows. Past the close,
        today's rest gains a night's move, or a move from close to close for each later session.
        """
        times = self._grid_times(day)
        if (leader := self._leader(times, at, price)) is None:
            return prior_law(len(wanted), variances)
        spreads = [self._spread(name, leader, times[0, 0], at) for name in wanted]
        level = np.array([own.values[-1] if len(own.ts) else np.nan for own in spreads])
        is_leader = np.array([name == leader for name in wanted])
        paths, traded = (np.stack(x, -1) for x in zip(*(s.at(times) for s in spreads), strict=True))
        ages = np.arange(len(times) - 1)[::-1, None]
        weights = 0.5 ** (ages / RISK.spread_half_life) * traded[:-1].sum(1)
        learned = (weights.sum(0) >= RISK.spread_least_steps) | is_leader
        beta, covariance = np.zeros((len(ends), len(wanted))), np.zeros((len(ends), 1, 1))
        if (weights * ~is_leader).any():
            step, weights = times[-1].searchsorted(at), weights / np.maximum(weights.sum(0), 1e-30)
            leading = self._series[leader].at(times[:-1])[0]
            parts = [
                _past_moves(paths[:-1], leading, weights, learned, step, length)
                for length in times[-1].searchsorted(np.minimum(ends, times[-1, -1])) - step
            ]
            beta, covariance = map(np.array, zip(*parts, strict=True))
            thinness = [_thinness(s, times, w) for s, w in zip(spreads, weights.T, strict=True)]
            scale = RISK.spread_margin * np.sqrt(_pace(paths, weights, step) * thinness)
            covariance *= scale * scale[:, None]
            if (crosses := np.array([horizon.crosses_close for horizon in horizons])).any():
                past = paths[:-1], leading, weights, learned
                beta[crosses], night, day_long = _moves_from_close(*past, traded[:-1])
                days, nights = np.array([(h.sessions, h.ends_at_open) for h in horizons]).T
                nights += crosses * (step == 0)  # At the open, prices are still the last close's.
                later = np.multiply.outer(nights, night) + np.multiply.outer(days, day_long)
                covariance += later * RISK.spread_margin**2
        least = np.where(learned, RISK.spread_floor, RISK.spread_prior) * ~is_leader
        return SpreadLaw(leader, level, learned, beta, _with_own_part(covariance, least, variances))

    def moves(self, name: str, leader: str, level: float, at: int, keys: Ints) -> Floats:
        """Return how far a spread has moved from `level` by each `time_key`, for scoring.

        It is NaN until both contracts have had a bar at one of them, after `at`. At an open it is
        read at the end of the first step, so that it has the night's move.
        """
        ends = time_of(keys) + keys % 2 * self._book.bar_minutes * MINUTE
        ts, values, _ = self._spread(name, leader, at, ends[-1])
        on_grid = np.isin(ts, ends)
        return np.append(np.nan, values[on_grid] - level)[ts[on_grid].searchsorted(ends, "right")]

    def _grid_times(self, day: date) -> Ints:
        """Return (S, K + 1) the open and the steps' ends, today's last, lined up at the close."""
        if day not in self._times:
            recent = sessions(self._book, day - timedelta(RISK.spread_days), day)
            count = len(recent[-1].ends) + 1
            rows = (np.append(np.repeat(s.starts[0], count), s.ends)[-count:] for s in recent)
            self._times = {day: np.array(list(rows))}
        return self._times[day]

    def _leader(self, times: Ints, at: int, price: float) -> str | None:
        """Find the contract that has the series' price, or else the last session's busiest."""
        ranks = {}
        for name, series in self._series.items():
            if series.ts[-1] > times[0, 0] and len((own := series.between(times[0, 0], at)).ts):
                volumes = np.append(0, own.volume.cumsum())[
                    own.ts.searchsorted(times[:, -1], "right")
                ]
                *past, today = np.diff(volumes, prepend=0)
                has_price = abs(own.values[-1] - np.log(price)) < 1e-9
                ranks[name] = has_price, *past[::-1], today
        return max(ranks, key=ranks.__getitem__, default=None)

    def _spread(self, name: str, leader: str, start: int, end: int) -> LogSeries:
        """Return a spread, whose `volume` (T, 2) is that of the thinner and the busier contract."""
        other = self._series[leader].between(start, end)
        own = self._series.get(name, other.between(0, 0)).between(start, end)
        ts, mine, theirs = np.intersect1d(own.ts, other.ts, True, return_indices=True)
        values = own.values[mine] - other.values[theirs]
        kept = np.abs(values - (np.median(values) if len(ts) else 0)) < _WILD_SPREAD
        volumes = np.sort([own.volume[mine], other.volume[theirs]], axis=0)
        return LogSeries(ts[kept], values[kept], volumes.T[kept])


def prior_law(count: int, variances: Floats) -> SpreadLaw:
    """Return the law of expiries that have no bars: each spread is large, and moves on its own."""
    least, horizons = np.full(count, RISK.spread_prior), len(variances)
    covariance = _with_own_part(np.zeros((horizons, 1, 1)), least, variances)
    blank = np.full(count, np.nan), np.zeros(count, bool), np.zeros((horizons, count))
    return SpreadLaw(None, *blank, covariance)


def _past_moves(
    paths: Floats, leading: Floats, weights: Floats, learned: Flags, step: int, length: int
) -> tuple[Floats, Floats]:
    """Regress the spreads' (S, K + 1, e) past moves of one length on the leader's (S, K + 1).

    Returns β (e,) and the covariance (e, e) that is left. `weights` (S, e) sum to 1 over sessions.
    """
    steps = paths.shape[1] - 1
    # A session's first price is that at the end of its first step.
    length = min(length, steps - 1) or 1
    starts = np.arange(steps > 1, steps - length + 1)
    near = np.exp(-np.abs(starts - step) / (RISK.spread_time_width * steps))
    root = np.sqrt(weights[:, None] * (near / near.sum())[:, None])
    own = root * (paths[:, starts + length] - paths[:, starts])
    common = root * (leading[:, starts + length] - leading[:, starts])[..., None]
    beta = learned * _slope(own, common)
    rest = (own - beta * common).reshape(-1, len(beta))
    return beta, rest.T @ rest


def _moves_from_close(
    paths: Floats, leading: Floats, weights: Floats, learned: Flags, traded: Flags
) -> tuple[Floats, Floats, Floats]:
    """Regress the spreads' moves from each close on the leader's, where both sessions had bars.

    Returns β, and the covariances that are left at the next open and at the next close.
    """
    counts = weights[1:] * traded[1:].any(1) * traded[:-1].any(1)
    root = np.sqrt(counts / np.maximum(counts.sum(0), 1e-30))
    own, common = (
        root * np.array([series[1:, 0], series[1:, -1]]) - root * series[:-1, -1]
        for series in (paths, leading[..., None])
    )
    beta = learned * _slope(own[1], common[1])
    night, day = (rest.T @ rest for rest in own - beta * common)
    # With few such moves, a day is still no less than its night or than a whole session.
    session = _past_moves(paths, leading, weights, learned, 0, paths.shape[1])[1]
    return beta, night, day + np.diag(np.diag(np.maximum(night, session) - day).clip(0))


def _slope(own: Floats, common: Floats) -> Floats:
    """Return (e,) the least-squares slopes of the spreads' moves (..., e) on the leader's."""
    moves = tuple(range(own.ndim - 1))
    return np.asarray((own * common).sum(moves) / np.maximum((common**2).sum(moves), 1e-300))


def _thinness(spread: LogSeries, times: Ints, weights: Floats) -> float:
    """Return a factor on the variance, for the thinner contract's recent share of the volume.

    Stale prices and bounce grow as one contract thins, and fade as the roll comes to it. The last
    session and today are set against the past sessions, which have these `weights` (S,).
    """
    running = np.vstack([[0, 0], spread.volume.cumsum(0)])
    [volumes] = np.diff(running[spread.ts.searchsorted(times[:, [0, -1]].T, "right")], axis=0)
    volumes[-1] += volumes[-2]
    shares = np.log((volumes[:, 0] + 1) / (volumes[:, 1] + 1))
    change = np.clip(shares[-1] - weights @ shares[:-1], *_VOLUME_CHANGES)
    return float(np.exp(-RISK.spread_thinness * change)) if volumes[-1, 0] > 0 else 1.0


def _pace(paths: Floats, weights: Floats, step: int) -> Floats:
    """Return (e,) factors on the variances, for how today has gone against the same past hours."""
    squares = np.diff(paths, axis=1) ** 2
    usual = np.einsum("se,ske->ke", weights, squares[:-1])
    prior = RISK.spread_pace_prior * usual.sum(0) + 1e-12
    ratio = (squares[-1, :step].sum(0) + prior) / (usual[:step].sum(0) + prior)
    return np.asarray(np.maximum(ratio, _LEAST_PACE) ** RISK.spread_pace)


def _with_own_part(covariance: Floats, ratios: Floats, variances: Floats) -> Floats:
    """Add to each spread a part that no other shares, which is these ratios (e,) of the leader."""
    return np.asarray(covariance + variances[:, None, None] * np.diag(ratios**2))
