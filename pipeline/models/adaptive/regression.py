"""Ridge regressions, one for each knot and horizon.

They are pooled over instruments, with an intercept each; they borrow rows from neighbouring knots;
and they shrink toward slopes of 0.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from rvcast.pipeline.common.arrays import Flags, Floats
from rvcast.pipeline.models.constants.adaptive import RegressionConstants

FOLDS = 3
_TINY = 1e-9  # A knot with no rows at all needs a weight above 0.


@dataclass(frozen=True, eq=False)
class Regression:
    """The coefficients at Kn knots, for F features, H targets and n series."""

    slopes: Floats  # (Kn, F, H)
    intercepts: Floats  # (Kn, n, H)
    centres: Floats  # (Kn, F) the features' means over the rows that were fitted

    def predict(self, x: Floats, weights: Floats) -> Floats:
        """Predict (B, H, n) from features (B, n, F) and weights on the knots (B, n, Kn)."""
        at_knots = x @ self.slopes[:, None] + self.intercepts[:, None]
        return np.asarray(np.einsum("kbjh,bjk->bhj", at_knots, weights))


def regress(
    rows: Floats,
    targets: int,
    used: Flags,
    borrowing: Floats,
    penalty: float,
    c: RegressionConstants,
) -> tuple[Regression, Floats]:
    """Fit rows (Kn, S, n, F + H) of features and then `targets`, which are 0 unless `used`.

    `borrowing` (Kn, Kn) is the weight of each knot's rows in each knot's fit. Also returns errors
    (Kn, S, n, H), each from a fit that left its own third of the sessions out. They are as large as
    real errors, however few the sessions, and so give honest bands.
    """
    knots, sessions, series, width = rows.shape
    count = width - targets
    folds = [slice(*ends) for ends in pairwise(np.linspace(0, sessions, FOLDS + 1).astype(int))]
    parts = [rows[:, fold].reshape(knots, -1, width) for fold in folds]

    # Index 0 is the whole window; index f + 1 leaves fold f out.
    products = _whole_and_without_each([np.swapaxes(part, 1, 2) @ part for part in parts])
    sums = _whole_and_without_each([np.einsum("ksjf->kjf", rows[:, fold]) for fold in folds])
    sizes = _whole_and_without_each([used[:, fold].sum(1) * 1.0 for fold in folds])[..., None]
    products -= np.swapaxes(sums, -1, -2) @ (sums / np.maximum(sizes, 1))
    products = (borrowing @ products.reshape(FOLDS + 1, knots, -1)).reshape(products.shape)
    np.einsum("...ff->...f", products)[...] += penalty
    slopes = np.linalg.solve(products[..., :count, :count], products[..., :count, count:])

    of_book = _book_means(sums.sum(2), sizes.sum(2), borrowing, c.neighbour_sessions * series)
    means = (sums + c.book_sessions * of_book[:, :, None]) / (sizes + c.book_sessions)
    intercepts = means[..., count:] - means[..., :count] @ slopes

    errors = np.empty((knots, sessions, series, targets))
    for number, (fold, part) in enumerate(zip(folds, parts, strict=True), 1):
        left = part[..., count:] - part[..., :count] @ slopes[number]
        errors[:, fold] = left.reshape(errors[:, fold].shape) - intercepts[number][:, None]
    return Regression(slopes[0], intercepts[0], of_book[0, :, :count]), errors * used[..., None]


def _book_means(sums: Floats, sizes: Floats, borrowing: Floats, most: float) -> Floats:
    """Average each knot's rows over the book, from their sums (..., Kn, F + H) and counts.

    A knot with far fewer rows than others takes up to `most` rows of its neighbours' means.
    """
    nearby = (borrowing + _TINY) @ sums / ((borrowing + _TINY) @ sizes + _TINY**2)
    shortfall = np.maximum(1 - 2 * sizes / (sizes.max(-2, keepdims=True) + _TINY), 0)
    weight = most * shortfall + _TINY
    return np.asarray((sums + weight * nearby) / (sizes + weight))


def _whole_and_without_each(parts: list[Floats]) -> Floats:
    result = np.empty((len(parts) + 1, *parts[0].shape))
    result[0] = sum(parts[1:], parts[0])
    for number, part in enumerate(parts, 1):
        np.subtract(result[0], part, out=result[number])
    return result
