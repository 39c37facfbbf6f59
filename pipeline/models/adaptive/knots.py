"""The checkpoints at which the model is fitted. Between them, its parameters are interpolated."""

import numpy as np

from rvcast.pipeline.common.arrays import Floats, Ints
from rvcast.pipeline.models.constants.adaptive import KnotConstants


def knots_for(steps: int, c: KnotConstants) -> Ints:
    """Spread knots evenly through a session, and densely at its ends, where change is fastest."""
    even = np.linspace(0, steps, c.even + 1).round().astype(int)[:-1]
    near = np.array([k for k in c.near_ends if k < 0.75 * steps / c.even or k < 3])
    return np.unique(np.clip(np.concatenate([even, near[::2], steps - near]), 0, steps - 1))


def kernel_weights(knots: Ints, steps: int, width: float, c: KnotConstants) -> Floats:
    """Give Gaussian weights (Kn, Kn) between knots, on a clock that is stretched at its ends."""
    place = np.log((knots + c.head_start * steps) / (steps - knots))
    place = np.where(knots == 0, place - c.open_distance, place)
    return np.asarray(np.exp(-0.5 * ((place[:, None] - place) / width) ** 2))


def interpolation(knots: Ints, at: Ints) -> Floats:
    """Give weights (..., Kn) that interpolate linearly between the knots."""
    position = np.interp(at, knots, np.arange(len(knots)))
    return np.asarray(np.maximum(1 - np.abs(position[..., None] - np.arange(len(knots))), 0))
