"""The correlation matrices of the copula, from the normal scores of past errors.

Over a step or two, outcomes are related as squared returns are; over hours, as levels of
volatility are. So horizons fall into classes by their length, and each class has its own matrix.
A matrix is kept as factor loadings L, with correlations L Lᵀ off the diagonal, so that it is
positive definite and takes little room however many instruments there are.
"""

import numpy as np

from rvcast.pipeline.common.arrays import Floats, Ints
from rvcast.pipeline.models.constants.adaptive import CopulaConstants

_PRINCIPAL_AXIS_ITERATIONS = 12
_DECIMALS = 5  # Stored laws are text.


def length_class(lengths: Ints, c: CopulaConstants) -> Ints:
    """Give the class of horizons of these numbers of steps."""
    return np.searchsorted(c.longest_steps, lengths)


def fit_loadings(scores: Floats, weight: Floats, lengths: Ints, c: CopulaConstants) -> Floats:
    """Fit loadings (classes, n, factors) to scores and weights (Kn, H, S, n).

    `lengths` (Kn, H) counts each horizon's steps. A class that has no horizon takes them all.
    """
    classes, found = length_class(lengths, c), []
    for number in range(len(c.longest_steps) + 1):
        cells = (classes == number) | (number not in classes)
        found.append(_factorise(_correlation(scores[cells], weight[cells], c), c))
    return np.array(found).round(_DECIMALS)


def _correlation(scores: Floats, weight: Floats, c: CopulaConstants) -> Floats:
    """Correlate each pair over the rows (cells, S, n) that have both, and shrink the result."""
    cells, series = len(scores), scores.shape[-1]
    root = np.sqrt(weight).reshape(-1, series)
    weighted = scores.reshape(-1, series) * root
    squares = (weighted * scores.reshape(-1, series)).T @ root + 1e-12
    own, sessions = weighted.T @ weighted / np.sqrt(squares * squares.T), root.T @ root / cells
    apart = 1 - np.eye(series)
    pairs = max(apart.sum(), 1)
    of_book = (own * sessions * apart).sum() / pairs + c.typical_sessions * c.typical_correlation
    of_book /= (sessions * apart).sum() / pairs + c.typical_sessions
    shrunk = (sessions * own + c.book_sessions * of_book) / (sessions + c.book_sessions)
    return np.asarray(np.where(apart, shrunk, 1))


def _factorise(correlation: Floats, c: CopulaConstants) -> Floats:
    """Find loadings by iterated principal axes. With n − 1 factors the first pass is exact."""
    series = len(correlation)
    factors = min(series - 1, c.most_factors)
    if not factors:
        return np.zeros((1, 1))
    own = np.full(series, max(np.linalg.eigvalsh(correlation)[: series - factors].mean(), 0))
    for _ in range(_PRINCIPAL_AXIS_ITERATIONS if factors < series - 1 else 1):
        values, vectors = np.linalg.eigh(correlation - np.diag(own))
        kept = slice(series - factors, series)
        loadings = vectors[:, kept] * np.sqrt(np.maximum(values[kept], 0))
        shared = (loadings**2).sum(1)
        own = np.maximum(1 - shared, c.least_own_variance)
    # The largest factor is the market's. It comes first, and most series rise with it.
    loadings = loadings[:, ::-1] * np.where(loadings.sum(0) < 0, -1, 1)[::-1]
    return np.asarray(loadings * np.sqrt((1 - own) / np.maximum(shared, 1e-12))[:, None])
