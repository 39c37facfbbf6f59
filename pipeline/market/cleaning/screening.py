"""Bad ticks and other doubtful bars, judged only from what was known at the time.

docs/data.md lists the findings. Each decision records when it could first have been made, so one
grid serves every checkpoint of its session without look-ahead.
"""

from dataclasses import dataclass

import numpy as np

from rvcast.pipeline.common.arrays import Flags, Floats, Ints
from rvcast.pipeline.market.bars import Bars, Finding, is_blank
from rvcast.pipeline.market.hours.timeline import Timeline, previous

SUSPECT_MOVE = 0.04  # A smaller move in one bar is believed at once.
SUSPECT_MULTIPLE = 20  # So is one below this multiple of the recent mean absolute move.
WILD_MOVE = 0.25  # A larger one must last, not for one more bar,
WILD_WAIT = 3  # but for this many.
LEVEL_SHIFT = np.log(2)  # A larger one that lasts is a change of units, not a return.
NOTABLE_MOVE = 0.0025  # A smaller one is never reported.
UNDONE = 0.1  # A move is undone once no more than this share of it is left.
SWAMPING_SHARE = 0.6  # A move that makes this share of its session's variance is reported.
RECENT_BARS = 60
HEAVY_VOLUME = 5  # A bar with this many times the recent median volume has really traded.
# Prices lie on a drawn line where this many returns in a row differ by less than this share of a
# usual step's move. A steep line hides no risk, so none may be above this many such moves.
DRAWN_RETURNS, DRAWN_SHARE, DRAWN_SLOPE = 4, 0.08, 1.5


@dataclass(frozen=True, eq=False)
class Screening:
    """A screening has the verdict on each bar, and when it could first have been reached."""

    price: Floats  # The log of its close.
    keep: Flags
    known_at: Ints
    breaks: Flags  # No return from the previous bar may end on this one.
    crashes: Flags  # The bar begins a run, and its wild move from its own open is real.
    doubts: list[tuple[int, int]]  # From each first instant to the second, a bar was held back.
    findings: list[Finding]


def screen(
    bars: Bars, starts: Flags, inside: Flags, span_end: Ints, last_price: float, now: int
) -> Screening:
    """Set aside bad ticks: suspect moves that the next bars undo.

    A suspect bar is held back until enough later bars have confirmed it, or its span has ended with
    none that undid it. A wild one always needs a later bar. A move that is undone is real all the
    same if it traded heavily and the bar that undid it opened where it ended: a flash crash.

    `starts` marks the bars that begin a span or a contract, and `inside` those that end after their
    span opens. `span_end` is when that span is over, and `last_price` the log price before all.
    """
    price, ts, firsts = np.log(bars.close), bars.ts, np.flatnonzero(starts)
    # The first bar of a run has only its own open to be judged by.
    opening = np.log(np.where(np.isnan(bars.open[firsts]), bars.close[firsts], bars.open[firsts]))
    moves = np.abs(price - previous(price))
    moves[firsts] = np.abs(price[firsts] - opening)
    result = Screening(
        price, np.ones(len(ts), dtype=bool), ts.copy(), starts.copy(), starts & False, [], []
    )
    edges = np.append(firsts, len(ts))
    pending, last_good = np.flatnonzero(moves > SUSPECT_MOVE).tolist()[::-1], -1
    while pending:
        i = pending.pop()
        if i <= last_good:
            continue
        run = np.searchsorted(edges, i, side="right")
        begin, end = edges[run - 1], edges[run]
        before = np.arange(max(begin, i - RECENT_BARS), i)
        recent = price[before[result.keep[before]]]
        if not len(recent):
            recent = opening[run - 1 : run]
        move = abs(price[i] - recent[-1])
        usual = np.abs(np.diff(recent)).mean() if len(recent) > 1 else 0.0
        if move <= max(SUSPECT_MOVE, min(SUSPECT_MULTIPLE * usual, WILD_MOVE)):
            continue
        wait = WILD_WAIT if move > WILD_MOVE else 1
        after = price[i + 1 : min(i + 1 + wait, end)]
        undone = np.flatnonzero(np.abs(after - recent[-1]) < UNDONE * move)
        what = f"{np.exp(recent[-1]):g} to {bars.close[i]:g}"
        doubted = ts[i] + (not inside[i])  # An opening bar casts no doubt on the hours before it.
        # A crash can be the last thing that happens before the close, or before a halt.
        ends_span = end == len(ts) or span_end[end] != span_end[i]
        ran_out = ends_span and span_end[i] <= now and (wait == 1 or len(after) > 0)
        back = i + 1 + int(undone[0]) if len(undone) else None
        flash = back is not None and move <= LEVEL_SHIFT and _traded(bars, before, i, back, move)
        if back is not None and not flash:
            result.keep[i:back] = False
            result.breaks[back] = result.breaks[i]
            detail = f"{what}, then back to {bars.close[back]:g}"
            result.findings.extend(
                Finding(ts[k], "bad_tick", "set aside", detail, not inside[k])
                for k in range(i, back)
            )
            result.doubts.append((doubted, ts[back]))
            # The bar that came back is judged in its turn, against the last good one.
            last_good = back - 1
            pending.append(back)
        elif flash or len(after) == wait or ran_out:
            last = back or i + len(after)
            settled = ts[last] if flash or len(after) == wait else span_end[i]
            waiting = slice(i, last + 1)
            result.known_at[waiting] = np.maximum(result.known_at[waiting], settled)
            result.doubts.append((doubted, settled))
            shift = move > LEVEL_SHIFT
            if result.breaks[i] and WILD_MOVE < move <= LEVEL_SHIFT:
                # The open is wrong, unless it followed on from the price before it.
                known = np.append(last_price, price[:begin][result.keep[:begin]])[-1]
                shift = not abs(recent[-1] - known) < WILD_MOVE
                result.crashes[i] = not shift
            result.breaks[i] |= shift
            kind, action = ("level_shift", "no return") if shift else ("jump", "kept")
            if inside[i]:
                result.findings.append(Finding(ts[i], kind, action, f"{what} in one bar"))
            last_good = i
        else:
            result.keep[i:end] = False
            result.doubts.append((doubted, span_end[i] + 1 if ends_span else ts[end]))
            detail = f"{what}, and no later bar has confirmed it"
            result.findings.append(Finding(ts[i], "bad_tick", "set aside", detail, not inside[i]))
            last_good = end - 1
    return result


def _traded(bars: Bars, before: Ints, suspect: int, back: int, move: float) -> bool:
    """Tell whether volume and the open of the bar that came `back` confirm a suspect bar's move."""
    usual = bars.volume[before][bars.volume[before] > 0]
    heavy = len(usual) > 0 and bars.volume[suspect] >= HEAVY_VOLUME * np.median(usual)
    return bool(heavy and abs(np.log(bars.open[back] / bars.close[back - 1])) < UNDONE * move)


def drawn(returns: Floats, usual: Floats, timeline: Timeline) -> Flags:
    """Flag the moves that only continue a smooth line, as prices do that are interpolated.

    `usual` is each session's usual move. By chance a true price does so too, but not for long.
    """
    window = [returns]
    while len(window) < DRAWN_RETURNS:
        window.append(previous(window[-1]))
    most, least = np.max(window, axis=0), np.min(window, axis=0)
    # The first moves after a standstill end it, however small they are.
    goes_on = (returns != 0) & (np.any(window[2:], axis=0))
    of_step = (usual / np.sqrt(timeline.lengths))[timeline.session]
    smooth = (most - least < DRAWN_SHARE * of_step) & (np.abs(returns) < DRAWN_SLOPE * of_step)
    in_session = np.arange(len(returns)) - timeline.opening >= DRAWN_RETURNS - 1
    return np.asarray(smooth & (most * least >= 0) & goes_on & in_session)


def swamping(returns: Floats, timeline: Timeline) -> list[Finding]:
    """Report the moves that make up most of their session's variance. All of them are kept.

    One that the next step undid may be a bad tick, and one that lasted an unmarked roll.
    """
    notable = np.flatnonzero(np.abs(returns) > NOTABLE_MOVE)
    if not len(notable):
        return []
    most = SWAMPING_SHARE * timeline.total(returns**2)[timeline.session[notable]]
    there, back = returns[notable], np.append(returns * ~timeline.opens_session, 0)[notable + 1]
    spikes = (np.abs(there + back) < UNDONE * np.abs(there)) & (there**2 + back**2 > most)
    return [
        Finding(timeline.ends[k], kind, "kept", f"{returns[k]:+.2%} {detail}")
        for kind, flags, detail in (
            ("spike", spikes, "and straight back: perhaps a bad tick"),
            ("step", there**2 > most, "in one step: news, or an unmarked roll"),
        )
        for k in notable[flags]
    ]


def wild_ranges(bars: Bars, moves: Floats) -> tuple[Flags, list[Finding]]:
    """Flag bars whose high or low is too far from both ends of their log return to be a price."""
    if is_blank(bars.high):
        return np.zeros(len(moves), dtype=bool), []
    wild = np.maximum(bars.high / bars.close, bars.close / bars.low) > np.exp(WILD_MOVE)
    ends = bars.close[wild] * np.exp([0 * moves[wild], -moves[wild]])
    beyond = np.maximum(bars.high[wild] / ends.max(0), ends.min(0) / bars.low[wild])
    wild[wild] = beyond > np.exp(WILD_MOVE)
    return wild, [
        Finding(ts, "bad_range", "range not used", f"high {high:g} and low {low:g}")
        for ts, high, low in zip(bars.ts[wild], bars.high[wild], bars.low[wild], strict=True)
    ]
