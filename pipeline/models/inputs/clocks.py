"""How much of a book's intraday shape follows New York's or London's clock, and not its own.

Zones change their clocks on different days, or not at all, so on some dates New York opens an
hour earlier on the book's clock than on others. Past sessions with another offset give two
guesses at today's shape: their own, and their own moved with the foreign clock. The sessions with
today's offset say, for each time of day, how far to go from the first guess to the second.
"""

from datetime import UTC, date, datetime, time
from functools import cache
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from rvcast.pipeline.common.arrays import Flags, Floats, Ints
from rvcast.pipeline.market.grid import Dates
from rvcast.pipeline.models.inputs.history import TrailingByKind
from rvcast.pipeline.models.inputs.spec import Spec

_PASSES = 2  # A share and the sessions' means depend on each other.
_DAY = 24 * 60


class _Reading(NamedTuple):
    factor: Floats  # (S, K, n)
    share: Floats  # (S,) how far the shape goes with the foreign clock, where that would change it
    at_work: Flags  # (K,)


class ForeignClocks:
    """The factor on each step's usual size that the offsets of a date imply."""

    def __init__(self, dates: Dates, relative: Floats, spec: Spec) -> None:
        self._dates, self._shape = dates, relative.shape[1:]
        self._clocks = [
            _Clock(zone, prior, dates, relative, spec)
            for zone, prior in spec.constants.clocks.prior_shares
            if _can_matter(spec, zone)
        ]
        self.of_history = self._factor(dates)

    def factor(self, dates: Dates) -> Floats:
        """Give the factors (S, K, n) for these dates, each learned from the sessions before it."""
        if np.isin(dates, self._dates).all():
            return self.of_history[np.searchsorted(self._dates, dates)]
        return self._factor(dates)

    def shares(self) -> dict[str, float]:
        """Give, by zone, how much of the shape in its working day has moved with its clock.

        A zone is left out until the history has sessions with two offsets from it.
        """
        found = {}
        for clock in self._clocks:
            if len(clock.offsets) > 1:
                reading = clock.read(clock.rarest_offset, np.array([len(self._dates)]))
                if reading.at_work.any():
                    found[clock.zone] = float(reading.share[0])
        return found

    def _factor(self, dates: Dates) -> Floats:
        factor = np.ones((len(dates), *self._shape))
        taken = np.zeros(factor.shape[:2], dtype=bool)
        known = np.searchsorted(self._dates, dates)
        for clock in self._clocks:
            offsets = clock.offsets_on(dates)
            for offset in np.unique(offsets).tolist():
                rows = np.flatnonzero(offsets == offset)
                reading = clock.read(offset, known[rows])
                leads = reading.at_work & ~taken[rows]
                factor[rows] = np.where(leads[..., None], reading.factor, factor[rows])
                taken[rows] |= reading.at_work
        return factor


class _Clock:
    """One foreign zone, and the history's sessions sorted by their offset from it."""

    def __init__(self, zone: str, prior: float, dates: Dates, relative: Floats, spec: Spec) -> None:
        self._prior_share, edge = prior, spec.constants.clocks.own_edge_minutes
        self.zone, self._spec, self._walls = zone, spec, np.array(spec.step_minutes)
        self.offsets, kinds, sizes = np.unique(
            self.offsets_on(dates), return_inverse=True, return_counts=True
        )
        self.rarest_offset = int(self.offsets[sizes.argmin()])
        self._past = TrailingByKind(kinds, relative)
        self._step_at = np.full(_DAY, -1)
        minutes = self._walls[:, None] + np.arange(spec.bar_minutes)
        self._step_at[minutes % _DAY] = np.arange(len(minutes))[:, None]
        reach = np.arange(-edge, edge + spec.bar_minutes)
        self._at_edge = (self._step_at[(self._walls[:, None] + reach) % _DAY] < 0).any(1)

    def offsets_on(self, dates: Dates) -> Ints:
        """Give the minutes by which the foreign clock is ahead of the book's on each date."""
        own = self._spec.timezone
        return np.array([_offset(own, self.zone, day) for day in dates.tolist()], dtype=np.int64)

    def read(self, offset: int, known: Ints) -> _Reading:
        """Compare the two guesses with the sessions of this offset, before each position."""
        steps, c = np.arange(len(self._walls)), self._spec.constants.clocks
        at_work = _at_work(self._walls + offset, self._spec)
        prior = self._prior_share * (at_work & ~self._at_edge)

        # Each is a sum and a count: of this offset's sessions, of the others, and of those moved.
        totals = [np.array(self._past.totals(kind, known)) for kind in range(len(self.offsets))]
        alike, unlike, moved = np.zeros((3, *totals[0].shape))
        for other, total in zip(self.offsets.tolist(), totals, strict=True):
            if other == offset:
                alike = total
                continue
            source = self._step_at[(self._walls + offset - other) % _DAY]
            source = np.where(source < 0, steps, source)
            unlike, moved = unlike + total, moved + total[:, :, source]
            # A later session's offset must not bear on an earlier date's prior.
            prior = prior * ~(self._at_edge[source] & total[1].any((1, 2))[:, None])

        pooled = np.maximum((alike[0] + unlike[0] + 1) / (alike[1] + unlike[1] + 1), c.least_shape)
        stays, goes = (
            np.maximum((total + pooled) / (count + 1), c.least_shape)
            for total, count in (unlike, moved)
        )
        change = np.where(moved[1] > 0, np.minimum(goes / stays - 1, 3), 0)
        evidence = self._smooth((alike[1] * change**2).mean(-1), c.share_minutes)
        share = np.broadcast_to(prior, evidence.shape)
        for _ in range(_PASSES):
            # Sizes are relative to their session's mean, which an hour more of New York raises.
            guess = stays * (1 + share[..., None] * change)
            rescale = ((alike[1] * guess).sum(1) + 1) / (alike[0].sum(1) + 1)
            alike = np.array([alike[0] * rescale[:, None], alike[1]])
            agreement = ((alike[0] / stays - alike[1]) * change).mean(-1)
            agreement = self._smooth(agreement, c.share_minutes) + c.prior_returns * prior
            share = np.clip(agreement / (evidence + c.prior_returns), 0, c.most_share)

        guess = stays * (1 + share[..., None] * change)
        surplus = self._smooth(alike[0] - alike[1] * guess, c.residual_minutes)
        sessions = self._smooth((alike[1] + c.residual_sessions) * guess, c.residual_minutes)
        stake = (change**2).mean(-1) * at_work
        overall = np.minimum((share * stake).sum(1) / np.maximum(stake.sum(1), 1e-12), 1)
        guess *= 1 + surplus / sessions * overall[:, None, None]
        shape = (alike[0] + unlike[1] * guess + 1) / (alike[1] + unlike[1] + 1)
        # The usual level is that of all the sessions, so it holds this offset's share already.
        alike_share = (alike[1].sum(1) / np.maximum((alike[1] + unlike[1]).sum(1), 1))[:, None]
        shape /= 1 + alike_share * (
            shape.mean(1, keepdims=True) / pooled.mean(1, keepdims=True) - 1
        )
        return _Reading(np.maximum(shape, c.least_shape) / pooled, overall, at_work)

    def _smooth(self, values: Floats, minutes: float) -> Floats:
        """Sum each step's neighbours on axis 1, with Gaussian weights that peak at 1."""
        kernel = np.exp(-0.5 * ((self._walls[:, None] - self._walls) / minutes) ** 2)
        kernel[kernel < 1e-6] = 0
        return np.moveaxis(np.tensordot(kernel, values, (1, 1)), 0, 1)


@cache
def _offset(own: str, foreign: str, day: date) -> int:
    noon = datetime.combine(day, time(12), UTC)
    here, there = (noon.astimezone(ZoneInfo(z)).replace(tzinfo=None) for z in (own, foreign))
    return round((there - here).total_seconds() / 60)


def _can_matter(spec: Spec, foreign: str) -> bool:
    """Say whether a zone's clock drifts from the book's, and is ever at work in its hours."""
    offsets, walls = _offsets(spec.timezone, foreign), np.array(spec.step_minutes, dtype=np.int64)
    return len(offsets) > 1 and any(_at_work(walls + offset, spec).any() for offset in offsets)


def _at_work(minutes: Ints, spec: Spec) -> Flags:
    start, end = spec.constants.clocks.working_day
    return np.asarray((minutes % _DAY >= start) & (minutes % _DAY < end))


@cache
def _offsets(own: str, foreign: str) -> set[int]:
    """Find the offsets that two zones have had, by a sample of weeks."""
    weeks = np.arange("2008-01-02", "2027-01-01", 7, dtype="datetime64[D]").tolist()
    return {_offset(own, foreign, day) for day in weeks}
