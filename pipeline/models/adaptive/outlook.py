"""What the sessions before a date say about it, known before its open.

Each session of the training data gets its own outlook, from the sessions before it alone. So the
regression learns from inputs exactly as noisy as those that it will be given.
"""

from dataclasses import dataclass

import numpy as np

from pipeline.arrays import Floats, Ints
from pipeline.market.grid import Dates, Grid
from pipeline.market.quality import Step
from pipeline.models.adaptive.events import EventEffects
from pipeline.models.history import MEMORY, Trailing, log_rv, ratio
from pipeline.models.spec import Spec
from pipeline.models.adaptive.tune import P

SHAPES = ("week", "month", "weekday", "monthday")


@dataclass(frozen=True, eq=False)
class Outlook:
    """For S dates, the K steps of a regular session, and n series."""

    size: Floats  # (S, K, n) the expected absolute return: the week's level, in the usual shape
    boost: Floats  # (S, K, n) the factor by which scheduled events raise that
    shapes: Floats  # (S, K, n, 3) the shapes of particular past sessions, over the usual one
    usual: Floats  # (S, K, n, 3) the usual fine, ranges and volume; NaN where history lacks them
    gap: Floats  # (S, n) the usual absolute overnight gap, or NaN
    daily: Floats  # (S, n, F) the features that hold all day
    daily_names: list[str]


class Past:
    """Running totals over a history, from which the outlook for any date is read."""

    def __init__(self, history: Grid, spec: Spec) -> None:
        self._dates, self._bar_minutes = history.dates, spec.bar_minutes
        good = (history.quality == Step.GOOD) & history.sound[:, None]
        size = np.where(good, np.abs(history.returns), np.nan)
        rv, steps = log_rv(history), len(history.slots)
        # A session's level is its mean absolute return, which one jump cannot dominate.
        level = np.fmax(_mean(size), np.exp(rv / 2) / np.where(history.sound, steps, steps**0.5))
        self._relative = np.minimum(size / level[:, None], P("CLIP", 8))
        self._level, self._shape = Trailing(np.log(level)), Trailing(self._relative)
        self._lifted = np.minimum(
            size
            / np.exp(np.nan_to_num(self._level.mean(np.arange(len(history)), 5), nan=0))[:, None],
            P("CLIP2", 8),
        )
        self._lifted[0] = np.nan
        volume = np.where(good, history.volume, np.nan)
        self._volume = Trailing(volume)
        self._gap = Trailing(np.abs(history.gap))

        fine, ranges = (
            ratio(_mean(np.where(good, v, np.nan)), level) for v in (history.fine, history.ranges)
        )
        self._texture = Trailing(np.stack([fine, ranges], axis=-1))
        falls = (history.returns**2 * (history.returns < 0)).sum(1)
        move = history.returns.sum(1)
        summaries = {
            "jumpiness": rv - 2 * np.log(level) - np.log(steps * np.pi / 2),
            "late": np.log(_mean(self._relative[:, -max(steps // 4, 1) :]) + 0.1),
            "return": move + np.nan_to_num(history.gap),
            "falls": falls / np.exp(rv) - 0.5,
            "trend": np.abs(move) / np.exp(rv / 2),
            "fine": _log(fine),
            "ranges": _log(ranges),
            "volume": _log(_mean(volume)),
        }
        self._summaries = {
            name: Trailing(np.where(history.sound, values, np.nan))
            for name, values in summaries.items()
        }
        self._events = EventEffects(
            spec, history.dates, lambda rows: size[rows] / self._plain_size(rows)
        )

    def outlook(self, dates: Dates) -> Outlook:
        known = np.searchsorted(self._dates, dates)
        shape = self._usual_shape(known)
        size = np.exp(self._week_level(known))[:, None] * shape
        shapes = [
            self._shape.mean(known, 5, shape, 1),
            self._shape.mean(known, 22, shape, 1),
            self._shape_on_like_days(_weekday, dates, known, shape, P("WD", 10)),
            self._shape_on_like_days(_monthday, dates, known, shape, P("MD", 5)),
        ]
        texture = size[..., None] * self._texture.mean(known, 22)[:, None]
        daily = self._daily(dates, known, len(shape[0]))
        return Outlook(
            size=size,
            boost=self._events.boost(dates, size.shape),
            shapes=np.stack(shapes, axis=-1) / shape[..., None],
            usual=np.concatenate([texture, self._volume.mean(known, 22)[..., None]], axis=-1),
            gap=self._gap.mean(known, 66),
            daily=np.nan_to_num(np.stack(np.broadcast_arrays(*daily.values()), axis=-1)),
            daily_names=list(daily),
        )

    def _week_level(self, known: Ints) -> Floats:
        return self._level.mean(np.maximum(known, 1), 5)

    def _plain_size(self, known: Ints) -> Floats:
        return np.asarray(np.exp(self._week_level(known))[:, None] * self._usual_shape(known))

    def _usual_shape(self, known: Ints) -> Floats:
        """Each step's mean size relative to its session's, smoothed while sessions are few."""
        rough = self._shape.mean(known, MEMORY, 1, 1)
        padded = np.pad(rough, ((0, 0), (2, 2), (0, 0)), mode="edge")
        kernel = np.array([1, 2, 3, 2, 1]) / 9
        smooth = sum(w * padded[:, k : k + rough.shape[1]] for k, w in enumerate(kernel))
        return np.maximum(self._shape.mean(known, MEMORY, smooth, P("SM", 40)), 0.1)

    def _shape_on_like_days(
        self, kind, dates: Dates, known: Ints, shape: Floats, weight: float
    ) -> Floats:
        result, kinds, past = shape.copy(), kind(dates), kind(self._dates)
        for value in np.unique(kinds):
            rows, like = kinds == value, np.flatnonzero(past == value)
            start, end = (
                np.searchsorted(like, k) for k in (known[rows] - int(P("LM", MEMORY)), known[rows])
            )
            result[rows] = Trailing(self._relative[like]).mean(
                end, end - start, shape[rows], weight
            )
        return result

    def _daily(self, dates: Dates, known: Ints, steps: int) -> dict[str, Floats]:
        week = self._week_level(known)
        spread = np.exp(week) * np.sqrt(steps * np.pi / 2)

        def level(length: int) -> Floats:
            return 2 * (self._level.mean(known, length) - week)

        def mean(name: str, length: int) -> Floats:
            return self._summaries[name].mean(known, length)

        def change(name: str, short: int, long: int) -> Floats:
            return mean(name, short) - mean(name, long)

        def move(length: int) -> Floats:
            return np.tanh(mean("return", length) * np.sqrt(length) / spread / 3)

        features = {
            "level_1": level(1),
            "level_2": level(2),
            "level_10": level(10),
            "level_22": level(22),
            "level_66": level(66),
            "level_250": level(MEMORY),
            "jumpiness_1": change("jumpiness", 1, 66),
            "jumpiness_22": change("jumpiness", 22, MEMORY),
            "late_1": change("late", 1, 66),
            "return_1": move(1),
            "return_5": move(5),
            "return_22": move(22),
            "falls_1": mean("falls", 1),
            "trend_1": change("trend", 1, 66) / 2,
            "fine_1": 2 * change("fine", 1, 22),
            "fine_5": 2 * change("fine", 5, 22),
            "ranges_1": 2 * change("ranges", 1, 22),
            "ranges_5": 2 * change("ranges", 5, 22),
            "volume_1": change("volume", 1, 22),
            "volume_5": change("volume", 5, 22),
        }
        for day in range(7):
            features[f"weekday_{day}"] = (_weekday(dates) == day)[:, None] * P("WS", 1.0)
        return features


def _weekday(dates: Dates) -> Ints:
    """Monday is 0."""
    return (dates.astype(np.int64) + 3) % 7


def _monthday(dates: Dates) -> Ints:
    """The weekday and which of the month's it is: the first, second, third, or the last."""
    month = dates.astype("datetime64[M]")
    nth = (dates - month).astype(np.int64) // 7
    last = (dates + 7).astype("datetime64[M]") != month
    return np.asarray(_weekday(dates) * 5 + np.where(last, 4, nth))


def _mean(values: Floats) -> Floats:
    """Over the steps that are not NaN."""
    return ratio(np.nansum(values, axis=1), np.isfinite(values).sum(1))


def _log(values: Floats) -> Floats:
    return np.log(np.where(values > 0, values, np.nan))
