"""Find a market's hours, and when they changed."""

from dataclasses import dataclass, field
from datetime import date, timedelta
from itertools import pairwise

import numpy as np
from scipy.ndimage import binary_opening, median_filter

from rvcast.pipeline.common.arrays import Flags, Floats
from rvcast.pipeline.market.survey.days import TradingDays
from rvcast.pipeline.market.survey.presence import PAUSE, SLOT, SLOTS_A_DAY, bridged, runs
from rvcast.pipeline.workspace.settings.book import SummerHours

Hours = tuple[str, ...]
_Rows = tuple[int, int]

_SMOOTHED_DAYS = 9
# New hours count once they have lasted this many days; hours that were given up again, or that
# differ by only a few minutes, need the second number.
_FEWEST_DAYS, _MANY_DAYS = 5, 22
_FEW_SLOTS = 2
# A slot is in one period's hours and out of another's if its share of days differs by this much.
_CLEAR = 0.7
_CLOSED = 0.1
_FAINT = 0.3
_SHORTEST_SPAN = 4
# A session that lacks its start or its end is unusable. So an end that is lacking on this share of
# the days is left out of the hours, if it is no more than this share of the session.
_OFTEN_ABSENT, _MOST_TRIMMED = 0.1, 0.125
_SEASONS = ("America/New_York", "Europe/London", "Australia/Sydney")


@dataclass(frozen=True)
class FoundHours:
    """The keys of a book that state its hours, and the slot of the window at which it closes."""

    hours: Hours
    hours_until: dict[date, Hours]
    summer_hours: SummerHours | None
    closes: int = field(compare=False)
    trimmed: bool = field(compare=False)  # Whether an end that is often absent was left out.


@dataclass(frozen=True)
class _Period:
    hours: Hours
    closes: int
    dates: list[date]


def find_schedule(days: TradingDays, bar_minutes: int, zone: str) -> FoundHours | None:
    """Find the hours, or return None if the bars keep none."""
    periods: list[_Period] = []
    bar, trimmed = bar_minutes // SLOT, False
    for first, last in _periods(days.present):
        usual_spans = _spans(days.present[first:last], days.weight[first:last], bar)
        if not usual_spans:
            continue
        spans = _without_absent_ends(usual_spans, days.present[first:last] > _FAINT, bar)
        trimmed = spans != usual_spans
        hours = tuple(f"{_clock(days.cut + a)}-{_clock(days.cut + b, end=True)}" for a, b in spans)
        dates = [days.date_of(opened, spans[-1][1]) for opened in days.opened[first:last]]
        if periods and periods[-1].hours == hours:
            periods[-1].dates.extend(dates)
        else:
            periods.append(_Period(hours, spans[-1][1], dates))
    if not periods:
        return None
    usual, summer, count = _seasons(periods, zone)
    earlier = {period.dates[-1]: period.hours for period in periods[:-count]}
    return FoundHours(usual, earlier, summer, periods[-1].closes, trimmed)


def _clock(slot: int, *, end: bool = False) -> str:
    hour, minute = divmod(slot % SLOTS_A_DAY * SLOT, 60)
    return "24:00" if end and not (hour or minute) else f"{hour:02}:{minute:02}"


def _periods(present: Floats) -> list[_Rows]:
    """Split the days where the hours change for good."""
    has_bars = present > _FAINT
    breaks = binary_opening(~has_bars, np.ones((_MANY_DAYS, 1)))
    trading = bridged(has_bars) & ~breaks
    # A running majority drops half days and outages, and leaves a lasting change where it is.
    usual = median_filter(trading.astype(np.uint8), size=(_SMOOTHED_DAYS, 1), mode="mirror")
    edges = [0, *(np.flatnonzero((usual[1:] != usual[:-1]).any(1)) + 1).tolist(), len(usual)]
    totals = np.concatenate([np.zeros((1, SLOTS_A_DAY)), trading.cumsum(0)])

    def shares(first: int, last: int) -> Floats:
        return np.asarray((totals[last] - totals[first]) / (last - first))

    def standing(at: int) -> tuple[bool, float]:
        """Tell whether the change at an edge counts, and how large it is."""
        first, edge, last = edges[at - 1 : at + 2]
        apart = np.abs(shares(first, edge) - shares(edge, last))
        slots = np.count_nonzero(apart > _CLEAR)
        at_an_end = _FEWEST_DAYS if slots > _FEW_SLOTS else _MANY_DAYS
        before = (edge - first) / (_MANY_DAYS if first else at_an_end)
        after = (last - edge) / (_MANY_DAYS if last < len(usual) else at_an_end)
        return bool(slots and min(before, after) >= 1), float(apart.sum())

    # Of the changes that do not count, the slightest is merged away first.
    standings = [standing(at) for at in range(1, len(edges) - 1)]
    while standings and not min(standings)[0]:
        weakest = standings.index(min(standings))
        del edges[weakest + 1], standings[weakest]
        for near in range(max(weakest - 1, 0), min(weakest + 1, len(standings))):
            standings[near] = standing(near + 1)
    for at in range(1, len(edges) - 1):
        first, edge, last = edges[at - 1 : at + 2]
        before, after = shares(first, edge) > 0.5, shares(edge, last) > 0.5
        edges[at] = first + _best_split(trading[first:last], before, after)
    return list(pairwise(edges))


def _best_split(trading: Flags, before: Flags, after: Flags) -> int:
    """Count the days before the split that misplaces the fewest slots."""
    gains = (trading == before).sum(1) - (trading == after).sum(1)
    return int(np.cumsum(gains)[:-1].argmax()) + 1


def _spans(present: Floats, weight: Floats, bar: int) -> list[tuple[int, int]]:
    """Find the spans of slots in which a period trades, each a whole number of bars."""
    share = present.mean(0)
    # A thin market skips a slot on some days, and a break skips it on all.
    trading = (bridged(present > _FAINT).mean(0) >= 0.5) & (share >= _CLOSED * share.max())
    # No gap is bridged before a thin market's first trade, so its ends are judged apart.
    for _ in range(PAUSE):
        inner = np.where(trading, share, np.inf)
        beside = np.minimum(np.append(inner[1:], np.inf), np.append(np.inf, inner[:-1]))
        trading |= share > np.maximum(_CLEAR * beside, _FAINT)
    spans = runs(trading)
    if bar == 1:
        spans = [_without_auctions(start, end, weight.mean(0)) for start, end in spans]
    spans = [(start, end - (end - start) % bar) for start, end in spans]
    longest = max((end - start for start, end in spans), default=0)
    return [(a, b) for a, b in spans if b - a >= max(min(_SHORTEST_SPAN, longest), 1)]


def _without_absent_ends(
    spans: list[tuple[int, int]], has_bars: Flags, bar: int
) -> list[tuple[int, int]]:
    """Leave out a first or last hour that many days lack, such as that of a late Sunday open."""
    most = int(_MOST_TRIMMED * sum(end - start for start, end in spans))

    def absent(inward: Flags) -> int:
        """Count the slots to drop from a span whose slots are listed from its outer end."""
        begun = np.logical_or.accumulate(inward[:, :-bar][:, : most + 1], axis=1).sum(0)
        late = begun.max(initial=0) - begun
        slots = int((late >= max(_OFTEN_ABSENT * len(inward), _MANY_DAYS)).sum())
        return slots - slots % bar if slots > PAUSE else 0

    (start, end), *later = spans
    *earlier, (start, end) = [(start + absent(has_bars[:, start:end]), end), *later]
    return [*earlier, (start, end - absent(has_bars[:, start:end][:, ::-1]))]


def _without_auctions(start: int, end: int, weights: Floats) -> tuple[int, int]:
    """Trim a span's ends where they hold only a print or two, and no trading."""
    if end - start < PAUSE or end - start == SLOTS_A_DAY:
        return start, end
    head, tail = weights[start : start + PAUSE], weights[end - PAUSE : end][::-1]
    first, last = (int(np.argmax(side >= _FAINT * np.median(side))) for side in (head, tail))
    return start + first, end - last


def _seasons(periods: list[_Period], zone: str) -> tuple[Hours, SummerHours | None, int]:
    """Find the usual hours, any summer hours, and how many of the last periods they explain."""
    # One change on the very weekend is likely a season, except in Asia, which seldom has any.
    fewest = 3 if zone.startswith("Asia/") else 2
    for other in _SEASONS:
        rule = SummerHours(zone=other, hours=periods[-1].hours)
        by_season: dict[bool, Hours] = {}
        count = 0
        for period in reversed(periods):
            seasons = [rule.apply_on(day) for day in period.dates]
            summer = seasons[len(seasons) // 2]
            # A file may begin or end with too few days of a season to make a period of them.
            odd = seasons.count(not summer)
            allowed = _MANY_DAYS if period is periods[0] or period is periods[-1] else 1
            if odd > allowed or by_season.setdefault(summer, period.hours) != period.hours:
                break
            count += 1
        if count >= fewest and len(by_season) == 2 and _on_time(periods[-2], periods[-1], rule):
            return by_season[False], SummerHours(zone=other, hours=by_season[True]), count
    return periods[-1].hours, None, 1


def _on_time(earlier: _Period, later: _Period, rule: SummerHours) -> bool:
    """Tell whether the hours changed when the clocks did, to within a day of trading."""
    last, first = earlier.dates[-2:][0], later.dates[:2][-1]
    return first - last < timedelta(weeks=2) and rule.apply_on(last) != rule.apply_on(first)
