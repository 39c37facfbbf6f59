"""Realized measures of a session's K log returns r_1..r_K, for many sessions at once."""

import math
from functools import cache

import numpy as np

from rvcast.pipeline.common.arrays import Floats
from rvcast.pipeline.market.clock import MINUTE
from rvcast.pipeline.market.hours.timeline import Timeline, previous
from rvcast.pipeline.market.sampling.returns import Moves

# These make each measure unbiased for Gaussian returns of constant variance.
_BIPOWER = np.pi / 2
_MINRV = np.pi / (np.pi - 2)
_MEDRV = np.pi / (6 - 4 * np.sqrt(3) + np.pi)
_TRIPOWER = (2 ** (2 / 3) * math.gamma(7 / 6) / math.gamma(1 / 2)) ** -3
_JUMP_VARIANCE = (
    np.pi**2 / 4 + np.pi - 5
)  # The asymptotic variance of rv − bipower, per quarticity.
_PARZEN_BANDWIDTH = (12**2 / 0.269) ** (1 / 5)  # The best constant for the Parzen kernel.


def measures(returns: Floats, timeline: Timeline) -> dict[str, Floats]:
    """Compute the measures that need only the grid's returns. One that is undefined is NaN.

    rv          = Σ r²; the semivariances are its parts from falls and from rises
    bipower     = (π/2) Σ |r_k| |r_(k−1)|
    quarticity  = (K/3) Σ r⁴
    minrv       = π/(π − 2) · K/(K − 1) · Σ min(|r_k|, |r_(k−1)|)²
    medrv       = π/(6 − 4√3 + π) · K/(K − 2) · Σ median(|r_k|, |r_(k−1)|, |r_(k−2)|)²
    jump_z      = √K (1 − B/rv) / √((π²/4 + π − 5) max(1, Q/B²))

    MinRV and MedRV are those of Andersen, Dobrev and Schaumburg. `jump_z` is Barndorff-Nielsen and
    Shephard's ratio test, with B = K/(K − 1) · bipower and Q the tripower quarticity. Without jumps
    it is standard normal, and `jump_p_value` is its upper tail.
    """
    squares, size, total = returns**2, np.abs(returns), timeline.total
    last = previous(size) * ~timeline.opens_session
    before = previous(last) * ~timeline.opens_session
    smaller, larger = np.minimum(size, last), np.maximum(size, last)
    has_three = ~(timeline.opens_session | previous(timeline.opens_session))
    median = np.maximum(smaller, np.minimum(larger, before)) * has_three
    rv, bipower, steps = total(squares), _BIPOWER * total(size * last), timeline.lengths
    pairs, triples = (steps / np.where(steps > lost, steps - lost, np.nan) for lost in (1, 2))
    product = size * last * before
    tripower = _TRIPOWER * steps * triples * total(product * np.cbrt(product))
    smooth = np.where(bipower > 0, bipower * pairs, np.nan)
    spread = np.sqrt(_JUMP_VARIANCE * np.maximum(1, tripower / smooth**2) / steps)
    jump_z = (1 - smooth / rv) / spread
    return {
        "rv": rv,
        "bipower": bipower,
        "semivariance_down": total(squares * (returns < 0)),
        "semivariance_up": total(squares * (returns > 0)),
        "quarticity": steps / 3 * total(squares**2),
        "medrv": _MEDRV * triples * total(median**2),
        "minrv": _MINRV * pairs * total(smaller**2),
        "jump_z": jump_z,
        "jump_p_value": np.array([math.erfc(z / math.sqrt(2)) / 2 for z in jump_z.tolist()]),
    }


def fine_measures(moves: Moves | None, timeline: Timeline) -> dict[str, Floats]:
    """Compute the measures that need bars finer than the grid. They are NaN for a session without.

    `rv_subsampled` is the mean of rv over the grids that are shifted by each whole minute of a
    step, with the shorter intervals at both ends included. `realized_kernel` is Σ k(h/(H + 1)) γ_h
    over |h| ≤ H, for the Parzen kernel k and the autocovariances γ_h = Σ x_j x_(j−h) of the n bars'
    returns x. Its bandwidth is H = 3.5134 ξ^(4/5) n^(3/5), where ξ² = γ_0 / (2n · rv_subsampled),
    after Barndorff-Nielsen, Hansen, Lunde and Shephard.
    """
    subsampled, kernel = np.full((2, len(timeline.sessions)), np.nan)
    found = {"rv_subsampled": subsampled, "realized_kernel": kernel}
    if moves is None or not (shared := moves.step[1:] == moves.step[:-1]).any():
        return found
    finer = timeline.count(moves.step[1:][shared]).nonzero()[0]
    subsampled[finer] = _subsampled(moves, timeline)[finer]
    edges = np.searchsorted(moves.step, timeline.offsets).tolist()
    for number in finer.tolist():
        own = moves.values[edges[number] : edges[number + 1]]
        kernel[number] = _realized_kernel(own, subsampled[number])
    return found


def _subsampled(moves: Moves, timeline: Timeline) -> Floats:
    """Sum the squared returns of all windows of a step's length, each a minute after the last."""
    width = timeline.bar_minutes
    # One empty step follows each session, so that no window reaches into the next.
    first_minute = (np.arange(len(timeline.ends)) + timeline.session) * width
    minute = first_minute[moves.step] + (moves.ts - timeline.starts[moves.step] - 1) // MINUTE
    by_minute = np.bincount(minute, moves.values, first_minute[-1] + 2 * width)
    windows = np.convolve(by_minute, np.ones(width))[: len(by_minute)]
    return np.asarray(np.add.reduceat(windows**2, first_minute[timeline.offsets[:-1]]) / width)


def _realized_kernel(moves: Floats, variance: float) -> float:
    if variance == 0:
        return 0.0
    count = len(moves)
    noise = float(moves @ moves) / (2 * count * variance)
    lags = min(math.ceil(_PARZEN_BANDWIDTH * noise**0.4 * count**0.6), count - 1)
    covariances = np.correlate(np.concatenate((moves, np.zeros(lags))), moves)
    return float(covariances @ _parzen_weights(lags))


@cache
def _parzen_weights(lags: int) -> Floats:
    """Weigh the lags from 0 on. Each but the first also stands for its negative."""
    x = np.arange(lags + 1) / (lags + 1)
    return np.where(x <= 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * (1 - x) ** 3) * np.where(x > 0, 2, 1)
