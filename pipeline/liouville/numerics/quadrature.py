"""Adaptive quadrature of positive functions given by their logarithm, many integrals at a time.

Panels are halved until a Chebyshev interpolant fits each. The nodes include a panel's ends, so a
single peak is found however narrow it is, and kinks and jumps cost only more halvings. Halving
stops where the misfit is only rounding error, and in any case at a fixed number of panels.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import expit

from rvcast.pipeline.common.arrays import Floats, Ints
from rvcast.pipeline.common.user_warning import warn

LogIntegrand = Callable[[Floats, Ints], Floats]
"""log f at nodes of shape (K, P), given which integral each of the P columns belongs to."""

LADDER = 4.0 ** np.arange(-1, 30)
"""Distances at which to put edges outside a function's bulk, so as to reach the slowest tails."""

_NODES = chebyshev.chebpts2(17)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
_LOG_TOLERANCE = np.log(1e-8)  # Of the interpolant. A smooth integral is far closer than this.
_NARROWEST = 1e-10
_MOST_PANELS = 2**13  # Of one integral.
_LOG_WARNING = np.log(1e-5)  # The relative error worth a warning, if the panels run out.
_ROUNDING = 16 * np.finfo(float).eps
_TABLE_CELLS = 2**18


@cache
def _weights(cells: int) -> Floats:
    """Give the weights (cells, nodes) that integrate the interpolant over cells of a unit panel."""
    ends = chebyshev.chebval(np.linspace(-1, 1, cells + 1), chebyshev.chebint(_TO_SERIES))
    return np.asarray(np.diff(ends).T / 2)


@dataclass(frozen=True)
class _Panels:
    """Pieces of integrals. The integrand, times the panel's width, is exp(log_scale)·shape."""

    row: Ints
    left: Floats
    right: Floats
    shape: Floats
    log_scale: Floats
    log_mass: Floats
    log_error: Floats


def _measured(
    log_f: LogIntegrand, row: Ints, left: Floats, right: Floats, steepness: float
) -> _Panels:
    height = log_f(left + (right - left) * (_NODES[:, None] + 1) / 2, row)
    peak = height.max(0)
    shape = np.exp(height - np.where(peak > -np.inf, peak, 0))
    log_scale = peak + np.log(right - left)
    mass, error = _weights(1)[0] @ shape, np.abs(_TO_SERIES[-2:] @ shape).sum(0)
    # Far from 0, log f is a difference of huge terms, and no halving removes their rounding.
    size = steepness * np.maximum(-left, right) + np.abs(np.where(peak > -np.inf, peak, 0))
    error[error < _ROUNDING * size] = 0
    with np.errstate(divide="ignore"):
        logs = log_scale + np.log([mass, error])
    return _Panels(row, left, right, shape, log_scale, *logs)


def _refined(
    log_f: LogIntegrand,
    edges: Floats,
    depth: float,
    log_yardstick: Callable[[_Panels], Floats],
    steepness: float = 1.0,
) -> _Panels:
    """Halve the panels between `edges` (K, rows) until each error is small beside its yardstick.

    A panel is left out if both its ends lie `depth` below the highest edge of its row.
    """
    height = log_f(edges, np.arange(edges.shape[1]))
    matters = np.maximum(height[1:], height[:-1]) > height.max(0) - depth
    index, row = np.nonzero(matters & (edges[1:] > edges[:-1]))
    panels = _measured(log_f, row, edges[index, row], edges[index + 1, row], steepness)
    while True:
        middle = (panels.left + panels.right) / 2
        yardstick = log_yardstick(panels)
        rough = panels.log_error > yardstick + _LOG_TOLERANCE
        rough &= panels.right - panels.left > _NARROWEST * np.maximum(1, np.abs(middle))
        spent = rough & (np.bincount(panels.row) >= _MOST_PANELS)[panels.row]
        rough &= ~spent
        if not rough.any():
            if np.logaddexp.reduce(panels.log_error[spent] - yardstick[spent]) > _LOG_WARNING:
                warn("This law's density is too rough to integrate accurately.", RuntimeWarning)
            return panels
        left = np.append(panels.left[rough], middle[rough])
        right = np.append(middle[rough], panels.right[rough])
        halves = _measured(log_f, np.tile(panels.row[rough], 2), left, right, steepness)
        pairs = zip(vars(panels).values(), vars(halves).values(), strict=True)
        panels = _Panels(*(np.concatenate([old[..., ~rough], new], -1) for old, new in pairs))


def log_integrals(log_f: LogIntegrand, edges: Floats, steepness: float) -> Floats:
    """Give log ∫ f for each column of `edges`, which is sorted and has a point near each mode.

    `steepness` bounds the slopes of the terms that add up to log f, and so its rounding error.
    """

    def totals(panels: _Panels) -> Floats:
        result = np.full(edges.shape[1], -np.inf)
        np.logaddexp.at(result, panels.row, panels.log_mass)
        return result

    return totals(
        _refined(log_f, edges, 45.0, lambda panels: totals(panels)[panels.row], steepness)
    )


def diverges(log_f: Callable[[Floats], Floats], start: float, direction: int) -> bool:
    """Say whether f stops falling far from `start`, so that its integral that way is infinite."""
    height = log_f(start + direction * np.arange(8.0, 640, 8))
    height = height[height > -np.inf]  # SciPy's densities underflow at last, however heavy.
    return len(height) > 2 and bool(height[-2] > height[-3] - 1e-6)


@dataclass(frozen=True)
class IntegralTable:
    """A CDF as log odds on a fine grid: good to about 1e-7, and in relative terms in both tails."""

    points: Floats
    log_odds: Floats

    @classmethod
    def of(
        cls, log_density: Callable[[Floats], Floats], edges: Floats, depth: float, at_end: float
    ) -> "IntegralTable":
        """Tabulate a density out to tail probabilities of exp(−depth).

        `at_end` is the probability of an atom at the last edge.
        """

        def smaller_tail(panels: _Panels) -> Floats:
            order = np.argsort(panels.left)
            log_mass = np.pad(panels.log_mass[order], 1, constant_values=-depth)
            below = np.logaddexp.accumulate(log_mass)[:-2]
            above = np.logaddexp.accumulate(log_mass[::-1])[::-1][2:]
            return np.asarray(np.minimum(below, above)[np.argsort(order)])

        panels = _refined(lambda u, _: log_density(u), edges[:, None], depth + 25, smaller_tail)
        order = np.argsort(panels.left)
        cells = 2 ** max(int(np.log2(_TABLE_CELLS / len(order))), 4)
        mass = np.maximum(_weights(cells) @ panels.shape, 0) * np.exp(panels.log_scale)
        # Rounding hides mass next to a pole of the density; it belongs where the density peaks.
        pole = np.unravel_index((mass / (panels.right - panels.left)).argmax(), mass.shape)
        mass[pole] += max(1 - at_end - mass.sum(), 0)
        mass = np.pad(mass[:, order].T, [(0, 0), (1, 0)]).ravel()
        points = np.linspace(panels.left[order], panels.right[order], cells + 1).T.ravel()
        if at_end:
            mass, points = np.append(mass, [0, at_end]), np.append(points, edges[[-1, -1]])
        below, above = np.cumsum(mass), np.append(np.cumsum(mass[:0:-1])[::-1], 0)
        inside = (below > 0) & (above > 0)
        return cls(points[inside], np.log(below[inside]) - np.log(above[inside]))

    def tail(self, u: Floats, upper: bool) -> Floats:
        log_odds = np.interp(u, self.points, self.log_odds, left=-np.inf, right=np.inf)
        return np.asarray(expit(-log_odds if upper else log_odds))

    def invert(self, levels: Floats, upper: bool) -> Floats:
        log_odds = np.log(levels) - np.log1p(-levels)
        return np.asarray(np.interp(-log_odds if upper else log_odds, self.log_odds, self.points))


def in_chunks(function: Callable[[Floats], Floats], values: Floats, size: int) -> Floats:
    """Apply an elementwise function to `size` values at a time, to bound its memory."""
    flat = np.ravel(values)
    parts = [function(flat[start : start + size]) for start in range(0, flat.size, size)]
    return np.concatenate([np.empty(0), *parts]).reshape(np.shape(values))
