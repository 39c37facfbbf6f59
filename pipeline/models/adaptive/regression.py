"""Ridge regressions of log variance on the features: one per knot and horizon.

They are pooled over instruments, with an intercept each; they borrow from neighbouring knots; and
they shrink toward prior coefficients, which carry a book that has little history.
"""

from dataclasses import dataclass

import numpy as np

from pipeline.arrays import Floats
from pipeline.models.adaptive.tune import P

FOLDS = 5

# Round figures that any liquid market shows: volatility persists, and reverts toward its longer means.
_PRIOR = {
    "size_fast": 0.2,
    "size_slow": 0.25,
    "size_day": 0.2,
    "level_1": 0.1,
    "level_22": 0.1,
    "late_1": 0.1,
}


@dataclass(frozen=True, eq=False)
class Regression:
    slopes: Floats  # (Kn, F, H)
    intercepts: Floats  # (Kn, n, H)

    def predict(self, x: Floats, weights: Floats) -> Floats:
        """(B, H, n), from features (B, n, F) and each case's weights on the knots (B, Kn)."""
        slopes, intercepts = (np.tensordot(weights, p, 1) for p in (self.slopes, self.intercepts))
        return np.swapaxes(x @ slopes + intercepts, 1, 2)


def prior_slopes(names: list[str], horizons: int) -> Floats:
    prior = np.repeat([[_PRIOR.get(name, 0.0)] for name in names], horizons, axis=1)
    for horizon in range(horizons):
        prior[names.index(f"event_ahead_{horizon}"), horizon] = 1.0
    return prior


def regress(
    x: Floats, y: Floats, weight: Floats, borrowing: Floats, prior: Floats
) -> tuple[Regression, Floats]:
    """Fit x (Kn, S, n, F) to y (Kn, S, n, H), with a weight (S, n) for each session and series.

    Also returns residuals (Kn, S, n, H), each from a fit that left its own stretch of sessions out.
    They are as large as real errors, however few the sessions, and so give honest bands.
    """
    knots, sessions, series, count = x.shape
    share = weight / weight.sum(0)
    x_mean, y_mean = (np.einsum("sj,ksjf->kjf", share, v, optimize=True) for v in (x, y))
    root = np.sqrt(weight)[..., None]
    x, y = (x - x_mean[:, None]) * root, (y - y_mean[:, None]) * root
    y -= x @ prior

    edges = np.linspace(0, sessions, FOLDS + 1).astype(int)
    folds = [slice(start, end) for start, end in zip(edges, edges[1:])]
    parts = [
        (x[:, f].reshape(knots, -1, count), y[:, f].reshape(knots, -1, y.shape[-1])) for f in folds
    ]
    gram = np.stack([np.swapaxes(a, 1, 2) @ a for a, _ in parts], axis=1)
    cross = np.stack([np.swapaxes(a, 1, 2) @ b for a, b in parts], axis=1)

    def whole_and_without_each(sums: Floats) -> Floats:
        whole = sums.sum(1, keepdims=True)
        return np.tensordot(borrowing, np.concatenate([whole, whole - sums], axis=1), 1)

    ridge = P("LAM", 10) * np.eye(count)
    slopes = np.linalg.solve(whole_and_without_each(gram) + ridge, whole_and_without_each(cross))
    errors = [b - a @ slopes[:, number] for number, (a, b) in enumerate(parts, 1)]
    residuals = np.concatenate(errors, axis=1).reshape(y.shape) / np.where(root > 0, root, np.inf)
    best = slopes[:, 0] + prior
    return Regression(best, y_mean - x_mean @ best), residuals
