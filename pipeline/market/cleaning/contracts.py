"""One futures contract at a time, chosen by what was known at the time."""

from dataclasses import dataclass

import numpy as np

from rvcast.pipeline.common.arrays import Flags, Ints
from rvcast.pipeline.market.bars import Bars, Finding
from rvcast.pipeline.market.cleaning.earlier import Earlier
from rvcast.pipeline.market.clock import MINUTE

LOOK_BACK_DAYS = 14  # An older session's volume no longer ranks the contracts.
# A contract has stopped once it has been silent for this long, and the next has had this many bars.
SILENT_MINUTES = 15
SILENT_BARS = 3
SEPARATOR = "\n"


@dataclass(frozen=True, eq=False)
class Choice:
    """A choice says which bars are used, and how the contracts ranked in each session."""

    keep: Flags
    # For each bar that takes over from a contract that stopped: its own one's price at that time.
    anchors: dict[int, float]
    ranking: list[str]  # Per session: the contracts by volume, joined by `SEPARATOR`.
    findings: list[Finding]


def choose(
    bars: Bars, span: Ints, session: Ints, inside: Flags, days: Ints, earlier: Earlier
) -> Choice:
    """Choose among contracts, given each bar's span and session, and each session's day.

    Contracts are ranked by their volume in the previous session that had bars. A bar is used unless
    a contract of better rank has traded since its own contract first did in the session, and has
    not stopped. So the leader alone is used among concurrent expiries, and a series that switches
    contract is followed. `inside` marks the bars that belong to a step.
    """
    count, ranking = len(bars.ts), [""] * len(days)
    choice = Choice(np.ones(count, dtype=bool), {}, ranking, [])
    if not count or not any(bars.contracts):
        return choice
    leaders = earlier.contracts.split(SEPARATOR)
    last_day = earlier.days[-1] if len(earlier.days) else days[0]
    edges = [0, *(np.flatnonzero(np.diff(session)) + 1).tolist(), count]
    for rows in map(slice, edges, edges[1:]):
        number, contract = session[rows.start], bars.contract[rows]
        if days[number] - last_day > LOOK_BACK_DAYS:
            leaders = []
        traded = [contract[0]]
        if (contract != contract[0]).any():
            _choose_in_session(bars.take(rows), span[rows], leaders, choice, rows.start)
            # A file without volume counts each bar as one.
            sizes = np.nan_to_num(bars.volume[rows], nan=1.0) * inside[rows]
            volume = np.bincount(contract, sizes)
            traded = sorted(np.unique(contract), key=lambda code: -volume[code])
        if inside[rows].any():
            leaders, last_day = [bars.contracts[code] for code in traded], days[number]
            ranking[number] = SEPARATOR.join(leaders)
    return choice


def _choose_in_session(
    bars: Bars, span: Ints, leaders: list[str], choice: Choice, offset: int
) -> None:
    """Fill in the choice for one session's bars, the first of which is bar number `offset`."""
    ts, contract = bars.ts, bars.contract
    traded, first = np.unique(contract, return_index=True)
    names = [bars.contracts[code] for code in traded]
    rank = [leaders.index(name) if name in leaders else len(leaders) for name in names]
    # With no volume to go by, the first to trade leads, and then the busiest first bar.
    opening = np.nan_to_num(bars.volume[first])
    keep, better = np.zeros(len(ts), dtype=bool), np.zeros(len(ts), dtype=bool)
    padding = np.zeros(len(ts), dtype=bool)
    for place in np.lexsort((-opening, ts[first], np.array(rank))):
        own = np.flatnonzero(contract == traded[place])
        # Some vendors go on writing an expired contract's last price, with no volume.
        idle = (bars.volume[own] == 0) & (np.diff(bars.close[own], prepend=np.nan) == 0)
        padding[own] = idle & (np.cumsum(bars.volume[own] > 0) > 0)
        padding[own] &= ts[own] >= np.delete(ts[first], place).min()
        own = own[~padding[own]]
        rivals = ts[better & (ts >= ts[own[0]])]
        used = ts[own] < rivals[0] if len(rivals) else np.ones(len(own), dtype=bool)
        if not used.all():
            followed = ts[keep]
            last = np.append(0, followed)[np.searchsorted(followed, ts[own], "right")]
            before = np.searchsorted(ts[own], last, "right")
            stopped = (ts[own] - last >= SILENT_MINUTES * MINUTE) & ~used
            stopped &= np.arange(1, len(own) + 1) - before >= SILENT_BARS
            used |= stopped
            for k in np.flatnonzero(stopped & ~np.append(False, used[:-1])):
                start = max(before[k] - 1, int(np.searchsorted(span[own], span[own[k]])))
                if start < k:
                    choice.anchors[offset + own[k]] = bars.close[own[start]]
                detail = f"{names[place]} traded on while the contract before it was silent"
                choice.findings.append(Finding(ts[own[k]], "handover", "followed", detail))
        keep[own[used]] = True
        better[own] = True
    choice.keep[offset : offset + len(ts)] = keep
