"""The regression's inputs at a checkpoint. All are ratios, so no unit of price matters.

An input that cannot be computed (no finer bars, no volume, no overnight gap) is 0. Each of those is
defined as a departure from what the plain returns imply, so 0 is its natural stand-in.
"""

from dataclasses import dataclass

import numpy as np

from pipeline.arrays import Floats
from pipeline.market.grid import Grid, running_sum
from pipeline.market.quality import Step
from pipeline.models.adaptive.outlook import SHAPES, Outlook
from pipeline.models.adaptive.tune import P
from pipeline.models.cases import Cases

HALF_LIVES = {"fast": P("H1", 12.0), "slow": P("H2", 50.0), "day": np.inf}  # In minutes.
_EXTRAS = ("fine", "ranges", "volume")
_SHARED = (
    "size_fast",
    "size_slow",
    "size_day",
    "move",
    "level_1",
    "level_22",
    "return_1",
    "gap_size",
)


@dataclass(frozen=True, eq=False)
class Features:
    names: list[str]
    values: Floats  # (B, n, F)
    expected: Floats  # (B, H, n) each horizon's variance by the outlook alone; targets are over it


def features(outlook: Outlook, today: Grid, cases: Cases, bar_minutes: int) -> Features:
    plain, boost = outlook.size[:, today.slots], outlook.boost[:, today.slots]
    variance = np.pi / 2 * plain**2
    found = _pace(outlook, today, cases, plain * boost, bar_minutes)
    found |= _path(outlook, today, cases, variance)
    found |= dict(
        zip(outlook.daily_names, np.moveaxis(outlook.daily[cases.session], -1, 0), strict=True)
    )
    for name in _SHARED:
        found[f"book_{name}"] = found[name].mean(1, keepdims=True) - found[name]

    # How each horizon's steps compare, on like days, with the usual; and the same for the steps so far.
    shapes = outlook.shapes[:, today.slots]
    factors = np.concatenate([np.ones_like(boost)[..., None], boost[..., None], shapes], axis=-1)
    running = running_sum(variance[..., None] * factors**2)
    ahead, behind = (
        cases.ahead(running),
        cases.so_far(running) + 2 * variance.mean(1)[cases.session, :, None],
    )
    for column, name in enumerate(("event", *SHAPES), 1):
        found[f"{name}_behind"] = np.log(behind[..., column] / behind[..., 0])
        for horizon, sums in enumerate(np.moveaxis(ahead, 1, 0)):
            found[f"{name}_ahead_{horizon}"] = np.log(sums[..., column] / sums[..., 0])
    import os

    for pre in filter(None, os.environ.get("T_DROP", "").split(",")):
        found = {k: v * (not k.startswith(pre)) for k, v in found.items()}
    return Features(list(found), np.stack(list(found.values()), axis=-1), ahead[..., 0])


def _pace(
    outlook: Outlook, today: Grid, cases: Cases, size: Floats, bar_minutes: int
) -> dict[str, Floats]:
    """Logs of exponentially weighted means of today's activity, over its expected level."""
    arrived = today.quality <= Step.FLAT
    # The return after a gap spans the gap too, so it says little about the pace now.
    used = arrived & np.concatenate([arrived[:, :1] | True, arrived[:, :-1]], axis=1)
    usual = outlook.usual[:, today.slots] * (size / outlook.size[:, today.slots])[..., None]
    extras = np.stack([today.fine, today.ranges, today.volume], axis=-1)
    given = used[..., None] & np.isfinite(extras) & (usual > 0)
    relative = np.where(used, today.returns / size, 0)
    extras = np.where(given, extras, 0) / np.where(given, usual, 1)
    own = np.abs(relative)[..., None]
    channels = np.concatenate(
        [
            used[..., None],
            relative[..., None],
            own ** P("POW", 1),
            given,
            extras,
            own * given,
            np.sqrt(own),
        ],
        axis=-1,
    )

    found = {}
    for name, half_life in HALF_LIVES.items():
        sums = _decayed(channels, cases, 0.5 ** (bar_minutes / half_life))
        count, signed, total = sums[..., 0], sums[..., 1], sums[..., 2]
        k = P("K0", 1.0)
        found[f"size_{name}"] = 2 * np.log((total + k) / (count + k))
        found[f"even_{name}"] = (
            4 * np.log((sums[..., 12] + 0.92 * k) / (count + k) / 0.92) - found[f"size_{name}"]
        )
        found[f"drift_{name}"] = np.tanh(
            signed / np.sqrt(count + 1) / 3 / np.exp(found[f"size_{name}"] / 2 * P("DN", 0.5))
        )
        for column, extra in enumerate(_EXTRAS):
            seen, amount, returns = (
                sums[..., 3 + column],
                sums[..., 6 + column],
                sums[..., 9 + column],
            )
            found[f"{extra}_{name}"] = (
                2 * np.log((amount + k) / (returns + k))
                if extra != "volume"
                else np.log((amount + k) / (returns + k))
            )
    return found


def _decayed(values: Floats, cases: Cases, decay: float) -> Floats:
    """(B, n, C): Σ decay^age · value over the steps seen, for values of shape (S, K, n, C)."""
    growth = decay ** -np.arange(values.shape[1] + 1.0)
    running = running_sum(values * growth[1:, None, None])
    return np.asarray(cases.so_far(running) / growth[cases.seen][..., None])


def _path(outlook: Outlook, today: Grid, cases: Cases, variance: Floats) -> dict[str, Floats]:
    """Where the price has been, in units of the move that was expected by now."""
    path = running_sum(today.returns)
    extremes = np.maximum.accumulate(path, axis=1), np.minimum.accumulate(path, axis=1)
    running = np.stack([path, *extremes, today.accrued(), running_sum(variance)], axis=-1)
    now, high, low, accrued, expected = np.moveaxis(cases.so_far(running), -1, 0)
    step = variance.mean(1)[cases.session]
    unit = np.sqrt(expected + 2 * step)
    # The gap is known only once the session has begun: the opening forecast is made before then.
    gap = np.where(cases.seen > 0, today.gap[cases.session], np.nan)
    usual_gap = outlook.gap[cases.session]
    day = np.sqrt(step * variance.shape[1])
    floor = 0.5 * usual_gap + 0.05 * day
    return {
        "accrued": np.log((accrued + 2 * step) / (expected + 2 * step)),
        "move": np.tanh(now / unit / 3),
        "move_size": np.log1p(np.abs(now) / unit),
        "range": np.log1p((high - low) / unit),
        "drawdown": np.log1p((high - now) / unit),
        "drawup": np.log1p((now - low) / unit),
        "gap": np.nan_to_num(np.tanh(gap / day / 3)),
        "gap_size": np.nan_to_num(np.log((np.abs(gap) + floor) / (0.8 * usual_gap + floor))),
        "net_size": np.log1p(np.abs(now + np.nan_to_num(gap)) / day),
    }
