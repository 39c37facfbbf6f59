"""The model confidence set of Hansen, Lunde and Nason (2011), by the range statistic."""

from math import isqrt

import numpy as np

from rvcast.pipeline.common.arrays import Floats
from rvcast.pipeline.evaluation.scores import fewest_sessions

SIZE = 0.10
"""A model is in the 90% confidence set if its p-value is at least this."""
_RESAMPLES = 1000


def confidence_set(losses: Floats, overlap: int = 0) -> Floats:
    """Give each model's p-value, from mean losses of shape (sessions, models) in order of time.

    The models with a p-value of at least α hold the best one with probability 1 − α. While more
    than one is left, the largest t statistic of a pair's mean difference is compared with its
    bootstrap law, and the worse of that pair leaves. The seed is fixed, so that the same losses
    give the same set. With too few sessions for a bootstrap, every p-value is NaN. The
    bootstrap's blocks are longer where each outcome overlaps those of `overlap` later sessions.
    """
    sessions, models = losses.shape
    if sessions < fewest_sessions(overlap):
        return np.full(models, np.nan)
    means = losses.mean(0)
    resampled = _resampled_means(losses - means, max(isqrt(sessions), 3 * overlap))
    noise = resampled[:, :, None] - resampled[:, None]
    # Two models with the same losses differ by 0 with an error of 0: their statistic is 0.
    error = np.maximum(np.sqrt((noise**2).mean(0)), 1e-12 * np.abs(losses).max() + 1e-300)
    statistics, noise = (means[:, None] - means) / error, noise / error

    p_values, left, largest = np.ones(models), list(range(models)), 0.0
    while len(left) > 1:
        among = statistics[np.ix_(left, left)]
        by_chance = noise[:, left][:, :, left].max((1, 2))
        largest = max(largest, float(np.mean(by_chance >= among.max())))
        p_values[left.pop(int(among.max(1).argmax()))] = largest
    return p_values


def _resampled_means(values: Floats, block: int) -> Floats:
    """Resample the rows by the stationary bootstrap, in blocks of this mean length."""
    rows, rng = len(values), np.random.default_rng(0)
    position = np.arange(rows)
    starts_block = rng.random((_RESAMPLES, rows)) < 1 / block
    block_start = np.maximum.accumulate(np.where(starts_block, position, 0), axis=1)
    origins = np.take_along_axis(rng.integers(rows, size=starts_block.shape), block_start, axis=1)
    drawn = (origins + position - block_start) % rows + rows * np.arange(_RESAMPLES)[:, None]
    counts = np.bincount(drawn.ravel(), minlength=drawn.size).reshape(drawn.shape)
    return np.asarray(counts @ values / rows)
