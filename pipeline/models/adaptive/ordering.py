"""Keep forecasts in order: a longer horizon holds a shorter one, so it can expect no less."""

import numpy as np

from rvcast.pipeline.common.arrays import Floats, Ints
from rvcast.pipeline.models.adaptive.margins import Margins


def in_order(
    margins: Margins, ends: Ints, expected: Floats, zero: Floats, levels: Floats, least_pace: float
) -> tuple[Margins, Floats]:
    """Raise each law (B, H, n) until its mean and quantiles are no less than a shorter horizon's.

    Each horizon has a regression of its own, so they can cross by a little. Raising the longer one
    never understates risk. `ends` (B, H) are the horizons' last steps, `expected` their variances
    by the daily predictors, and `zero` their chances of no move. The steps that a horizon adds
    keep `least_pace` of the lower of the two paces. Horizons with the same end get the same law.
    Also returns the quantiles (levels, B, H, n).
    """
    rows, order = np.arange(len(ends))[:, None], np.argsort(ends, axis=1, kind="stable")
    first_alike = (ends[:, :, None] == ends[:, None]).argmax(-1)
    by_length = rows, first_alike[rows, order]
    margins, expected, zero = margins[by_length], expected[by_length], zero[by_length]
    mean, quantiles = margins.moment(1), margins.quantile(levels[:, None, None, None])

    factor = np.ones(mean.shape)
    for longer in range(1, ends.shape[1]):
        shorter = longer - 1
        pace = (mean / expected)[:, shorter : longer + 1].min(1)
        least = mean[:, shorter] + least_pace * pace * (expected[:, longer] - expected[:, shorter])
        # A quantile among the zeros, or just above them, says nothing of the law's scale.
        of_moves = levels[:, None, None] > 2 * zero[:, shorter]
        ratios = quantiles[:, :, shorter] / np.maximum(quantiles[:, :, longer], 1e-300)
        needed = np.maximum(least / mean[:, longer], np.where(of_moves, ratios, 0).max(0))
        factor[:, longer] = np.maximum(needed, 1)
        mean[:, longer] *= factor[:, longer]
        quantiles[:, :, longer] *= factor[:, longer]

    back = np.argsort(order, axis=1)[rows, first_alike]
    quantiles = np.maximum.accumulate(quantiles, axis=2)
    return margins.scaled(np.log(factor))[rows, back], quantiles[:, rows, back]
