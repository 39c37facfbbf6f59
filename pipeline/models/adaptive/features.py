"""The regression's inputs at a checkpoint. All are ratios, so no unit of price matters.

An input that cannot be computed (no finer bars, no volume, no overnight gap) is 0. Each of those is
defined as a departure from what the plain returns imply, so 0 is its natural stand-in.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from rvcast.pipeline.common.arrays import Floats
from rvcast.pipeline.market.grid import Grid, running_sum
from rvcast.pipeline.market.quality import Quality
from rvcast.pipeline.models.adaptive.predictors import SHAPES, DailyPredictors, squash
from rvcast.pipeline.models.constants.adaptive import FeatureConstants
from rvcast.pipeline.models.constants.inputs import Input
from rvcast.pipeline.models.inputs.origins import Origins

BURN_IN = 5
"""A series needs this many sessions, a week, before its features and outcomes are learned from."""

_MEAN_ROOT = 0.92  # E√x for x half-normal with mean 1.
_SPEEDS = ("fast", "slow", "day")


@dataclass(frozen=True, eq=False)
class Features:
    """The inputs at B origins, for H horizons and n series."""

    names: list[str]
    inputs: list[Input]  # The declaration of each.
    values: Floats  # (B, n, F)
    of_book: Floats  # (B, 1, n) each series' weight in the book's averages
    expected: Floats  # (B, H, n) each horizon's variance by the daily predictors, events apart
    log_zero: Floats  # (B, H, n) the log chance of no move, were the horizon's steps independent
    log_sustained: Floats
    """The log (B, n) of the recent variance over its usual level, if many steps show it.

    It comes from the slow mean of the roots of the returns' sizes, which one jump hardly moves.
    That mean's prior steps make it about half of a very high pace.
    """

    @property
    def log_base(self) -> Floats:
        """The log of `expected`, given that the price moves: what the regression corrects."""
        return np.asarray(np.log(self.expected / -np.expm1(self.log_zero)))


def features(
    before: DailyPredictors, today: Grid, origins: Origins, bar_minutes: int, c: FeatureConstants
) -> Features:
    """Compute every input from the daily predictors and today's steps up to each origin."""
    variance = before.variance(today.slots)
    daily = np.moveaxis(before.daily[origins.session], -1, 0)
    expected, found = _windows(before, today, origins, variance, c)
    found |= dict(zip(before.daily_names, daily, strict=True))
    activity, log_sustained = _activity(before, today, origins, bar_minutes, c)
    found |= activity | _path(before, today, origins, variance, c)
    declared = columns_of(c.inputs, expected.shape[1])
    found = {name: x if declared[name].on else np.zeros_like(x) for name, x in found.items()}

    # A series with hardly any past has no usual level, so its features say little of the book.
    of_book = np.where(before.sessions >= BURN_IN, 1.0, 1e-9)[origins.session, None]
    of_book /= of_book.sum(-1, keepdims=True)
    found |= _derived(found, declared, of_book, c.bend)
    values = np.stack([found[name] for name in declared], axis=-1)
    values[..., [not it.on for it in declared.values()]] = 0
    log_zero = origins.ahead(running_sum(np.log(before.zero_rate[:, today.slots])))
    return Features(
        list(declared), list(declared.values()), values, of_book, expected, log_zero, log_sustained
    )


def columns_of(inputs: tuple[Input, ...], horizons: int) -> dict[str, Input]:
    """Name the regression's columns, each with the input that it comes from."""
    each = [f"_{horizon}" for horizon in range(horizons)]
    return {it.name + end: it for it in inputs for end in (each if it.by_horizon else [""])}


def _derived(
    found: dict[str, Floats], names: Iterable[str], of_book: Floats, bend: float
) -> dict[str, Floats]:
    """Give the inputs that are functions of others: `book_x` and `bent_x` of x."""
    pace = sum(found[f"size_{speed}"] + found[f"fine_{speed}"] / 2 for speed in _SPEEDS) / 3
    straight = found | {"pace": pace, "pace_long": pace - found["level_250"]}
    derived = {}
    for name in names:
        kind, _, of = name.partition("_")
        if kind == "book":
            derived[name] = (of_book[:, 0] * found[of]).sum(1, keepdims=True) - found[of]
        elif kind == "bent":
            derived[name] = np.sqrt(bend + straight[of] ** 2)
    return derived


def _windows(
    before: DailyPredictors, today: Grid, origins: Origins, variance: Floats, c: FeatureConstants
) -> tuple[Floats, dict[str, Floats]]:
    """Give each horizon's usual variance, and how events and like days bend it and the past."""
    events = before.event_multiplier[:, today.slots, :, None]
    factors = np.concatenate([np.ones_like(events), events, before.shapes[:, today.slots]], axis=-1)
    running = running_sum(variance[..., None] * factors**2)
    ahead = origins.ahead(running)
    behind = origins.so_far(running) + c.prior_steps * variance.mean(1)[origins.session, :, None]
    logs_ahead, logs_behind = (np.log(sums[..., 1:] / sums[..., :1]) for sums in (ahead, behind))
    found = {}
    for column, name in enumerate(("event", *SHAPES)):
        found[f"{name}_behind"] = logs_behind[..., column]
        for horizon in range(ahead.shape[1]):
            found[f"{name}_ahead_{horizon}"] = logs_ahead[:, horizon, :, column]
    return ahead[..., 0], found


def _activity(
    before: DailyPredictors, today: Grid, origins: Origins, bar_minutes: int, c: FeatureConstants
) -> tuple[dict[str, Floats], Floats]:
    """Give the logs of weighted means of today's activity over the usual, and `log_sustained`."""
    events = before.event_multiplier[:, today.slots, :, None]
    size = before.size[:, today.slots, :, None] * events
    volume = before.volume[:, today.slots, :, None] * events
    usual = np.concatenate([size * before.intrabar_ratios[:, None], volume], axis=-1)
    extras = np.stack([today.fine, today.ranges, today.volume], axis=-1)
    # A feed that reports every volume as 0 has none.
    given = (extras >= [0, 0, 1e-300]) & (usual > 0)
    resumed = (today.quality == Quality.RESUMED) & (today.returns != 0)
    if resumed.any():
        # The move across a gap is one more return, of the size that all its steps would make.
        size = np.sqrt(today.across_gaps(size[..., 0] ** 2))[..., None]
        given &= ~resumed[..., None]
    signed = today.returns[..., None] / size
    own = np.abs(signed)
    extras = np.divide(extras, usual, out=np.zeros_like(usual), where=given)
    parts = [np.ones_like(own), signed, own, np.sqrt(own), extras, own * given]
    channels = np.concatenate(parts, axis=-1)

    found, roots = {}, {}
    filler, advising = np.ones(origins.seen.shape), origins.so_far(today.advising().astype(float))
    for name, half_life in zip(_SPEEDS[::-1], c.half_lives[::-1], strict=True):
        growth = 2 ** (np.arange(len(today.slots) + 1) * bar_minutes / half_life)
        running = today.running_observed(channels * growth[1:, None, None], also=resumed)
        sums = origins.so_far(running) / growth[origins.seen][..., None]
        unobserved = (np.cumsum(growth) - 1)[origins.seen] / growth[origins.seen] - sums[..., 0]
        prior = c.prior_steps + c.unobserved_weight * unobserved
        count = sums[..., 0] + prior
        mean = (sums[..., 2] + c.prior_steps + (prior - c.prior_steps) * filler) / count
        found[f"size_{name}"] = 2 * np.log(mean)
        root = sums[..., 3] / _MEAN_ROOT + c.prior_steps + (prior - c.prior_steps) * np.sqrt(filler)
        roots[name], filler = root / count, mean
        found[f"drift_{name}"] = squash(sums[..., 1] / np.sqrt(count * mean))
        # Twice the log of a size is the log of a variance. Volume is on that scale already.
        beyond = np.log(
            (sums[..., 4:7] + prior[..., None]) / (sums[..., 7:] + prior[..., None])
        ) * [2, 2, 1]
        beyond *= advising  # An input that has been dropped loses its say over earlier steps too.
        for column, extra in enumerate(("fine", "ranges", "volume")):
            found[f"{extra}_{name}"] = beyond[..., column]
    return found, 4 * np.log(roots["slow"])


def _path(
    before: DailyPredictors, today: Grid, origins: Origins, variance: Floats, c: FeatureConstants
) -> dict[str, Floats]:
    """Describe where the price has been, in units of the move that was expected by now."""
    path = running_sum(today.returns)
    extremes = np.maximum.accumulate(path, axis=1), np.minimum.accumulate(path, axis=1)
    running = np.stack([path, *extremes, running_sum(variance)], axis=-1)
    now, high, low, expected = np.moveaxis(origins.so_far(running), -1, 0)
    prior = c.prior_steps * variance.mean(1)[origins.session]
    observed = today.running_observed(np.stack([today.returns**2, variance], axis=-1))
    accrued, due = np.moveaxis(origins.so_far(observed), -1, 0)
    filler = prior + c.unobserved_weight * (expected - due)
    unit, day = np.sqrt(expected + prior), np.sqrt(variance.sum(1))[origins.session]
    # The gap counts only once the session has begun: the opening forecast is made before then.
    gap = np.where(origins.seen > 0, today.gap[origins.session], np.nan)
    usual_gap = before.gap[origins.session]
    floor = c.gap_floors[0] * usual_gap + c.gap_floors[1] * day
    gap_size = np.log((np.abs(gap) + floor) / (c.median_gap * usual_gap + floor))
    gap = np.where(np.isnan(gap), 0, gap)
    return {
        "accrued": np.log((accrued + filler) / (due + filler)),
        "move": squash(now / unit),
        "range": np.log1p((high - low) / unit),
        "drawdown": np.log1p((high - now) / unit),
        "drawup": np.log1p((now - low) / unit),
        "gap": squash(gap / day),
        "gap_size": np.where(np.isnan(gap_size), 0, gap_size),
        "since_close": np.log1p(np.abs(now + gap) / day),
    }
