"""Cut a market's bars into trading days, on its own clock."""

from dataclasses import dataclass
from datetime import date, timedelta
from typing import Self

import numpy as np

from rvcast.pipeline.common.arrays import Flags, Floats, Ints
from rvcast.pipeline.market.survey.presence import (
    PAUSE,
    SLOT,
    SLOTS_A_DAY,
    Presence,
    bridged,
    on_the_wall,
    runs,
)

_EPOCH = date(1970, 1, 1)
# A day with a smaller share of the usual bars than this has only stray prints.
_STRAY = 0.15
_HABITUAL = 0.1
_MOSTLY = 0.6
_HALF_HOUR = 30 // SLOT
_EVENING = 15 * 60 // SLOT
_CURRENCIES_OPEN = 17 * 60 // SLOT
_LONGEST_WAIT = 4


@dataclass(frozen=True, eq=False)
class TradingDays:
    """A market's trading days, each a window of 24 hours that opens at the slot `cut`.

    The arrays have the shape (days, slots of a day), and hold means over the instruments.
    """

    cut: int
    night: bool  # Whether the evening belongs to the next trading day, over a weekend too.
    opened: Ints  # The date on which each window opens, in days since 1970.
    present: Floats
    weight: Floats
    traded: list[Ints]  # For each instrument, those of `opened` on which it traded.

    @classmethod
    def of(cls, presences: list[Presence], zone: str, has_nights: bool) -> Self:
        """Cut the days. `has_nights` tells whether this zone's exchanges have night sessions."""
        lives = [on_the_wall(presence.live, zone) for presence in presences]
        cut, night_slots = _cut(max(lives, key=len), has_nights)
        first = min(live[0] - cut for live in lives) // SLOTS_A_DAY
        count = max(live[-1] - cut for live in lives) // SLOTS_A_DAY - first + 1 + _LONGEST_WAIT
        present, weight = np.zeros((2, count, SLOTS_A_DAY))
        traders, traded = np.zeros(count), []
        for presence, live in zip(presences, lives, strict=True):
            origin = first * SLOTS_A_DAY + cut
            wall = on_the_wall(presence.slots, zone) - origin
            inside = (wall >= 0) & (wall < present.size)
            own = np.zeros((3, present.size))
            own[0, wall[inside]], own[1, wall[inside]] = 1, presence.weight[inside]
            own[2, live - origin] = 1
            has_bar, weights, is_live = _nights_forward(own.reshape(3, count, -1), night_slots)
            sizes = is_live[:, night_slots:].sum(1)
            active = sizes >= _STRAY * np.quantile(sizes[sizes > 0], 0.75)
            # Padding marks closed hours if it is there on most days. Otherwise it is an outage.
            used = is_live[active].sum(0) >= (1 - _MOSTLY) * has_bar[active].sum(0)
            present[active] += has_bar[active] * used
            weight[active] += weights[active]
            traders += active
            traded.append(first + np.flatnonzero(active))
        kept = traders > 0
        means = (values[kept] / traders[kept, None] for values in (present, weight))
        return cls(
            cut, night_slots > 0, first + np.flatnonzero(kept), next(means), next(means), traded
        )

    def date_of(self, opened: int, last_slot: int) -> date:
        """Date a window's session, which ends at this slot of it, by the day on which it ends."""
        return _EPOCH + timedelta(days=int(opened + (self.cut + last_slot > SLOTS_A_DAY)))


def _cut(live: Ints, has_nights: bool) -> tuple[int, int]:
    """Find the slot at which a trading day opens, and how many of its first slots are a night."""
    counts = np.bincount(live % SLOTS_A_DAY, minlength=SLOTS_A_DAY)
    share, gaps = counts / counts.max(), np.diff(live)
    after_weekends = live[1:][gaps > 0.9 * SLOTS_A_DAY] % SLOTS_A_DAY
    if share.min() > _MOSTLY:
        # It never closes in the week. A few long gaps in a long history are only outages.
        if len(after_weekends) <= (live[-1] - live[0]) / (21 * SLOTS_A_DAY):
            return 0, 0
        opens = _commonest_half_hour(after_weekends)
        closes = _commonest_half_hour(live[:-1][gaps > 0.9 * SLOTS_A_DAY] + 1)
        # A week of more than five whole days has quotes from before its open, unless that is the
        # currencies' own hour and the quotes linger after the close.
        begins_early = 0 < (closes - opens) % SLOTS_A_DAY < SLOTS_A_DAY // 4
        return closes if begins_early and opens != _CURRENCIES_OPEN else opens, 0
    if len(after_weekends):
        opens = int(np.bincount(after_weekends).argmax())
    else:
        opens = live[1 + gaps.argmax()] if gaps.max(initial=0) > 4 * PAUSE else live[0]
    # The day is cut in the closure before the week's open, where it is closed on the most days.
    back = (opens - 1 - np.arange(SLOTS_A_DAY // 2)) % SLOTS_A_DAY
    cut = int(back[np.argmax(share[back] <= share[back].min() + 0.01)] + 1) % SLOTS_A_DAY
    spans = runs(bridged(np.roll(share, -cut) > _HABITUAL, _HALF_HOUR - 1))
    spans = [(start, end) for start, end in spans if end - start > PAUSE]
    if len(spans) > 1:
        (_, day_ends), (start, end) = spans[-2:]
        is_evening = cut < _EVENING <= cut + start < SLOTS_A_DAY
        if is_evening and (has_nights or cut + end > SLOTS_A_DAY):
            evening = (day_ends + start + 1) // 2
            return cut + evening, SLOTS_A_DAY - evening
    return cut, 0


def _commonest_half_hour(slots: Ints) -> int:
    rounded = (slots + _HALF_HOUR // 2) // _HALF_HOUR * _HALF_HOUR
    return int(np.bincount(rounded % SLOTS_A_DAY).argmax())


def _nights_forward(grids: Floats, night_slots: int) -> Floats:
    """Move each night that no day follows, such as Friday's, to the next day that has trading."""
    live: Flags = grids[2] > 0
    by_day = live[:, night_slots:].sum(1) > 0
    for row in np.flatnonzero(live[:, :night_slots].any(1) & ~by_day):
        if (ahead := np.flatnonzero(by_day[row : row + _LONGEST_WAIT])).size:
            grids[:, row + ahead[0], :night_slots] = grids[:, row, :night_slots]
    return grids
