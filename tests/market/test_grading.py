"""Quiet steps are told from unobserved ones by the instrument's usual inactivity."""

import numpy as np
import polars as pl
import pytest

from rvcast.pipeline.market.quality import Quality, of_spread, unobserved
from tests.market.markets import bars_at, grid, one, step_ends, table, walk

BOOK, DAYS, STEPS = one(), 40, 96
ENDS = step_ends(BOOK, DAYS)
GOOD, FLAT, STALE, MISSING, RESUMED = Quality


def graded(close=None, kept=None, **columns):
    """Rows and findings for closes of shape (days, steps), of which the `kept` ones have bars."""
    bars = bars_at(ENDS, None if close is None else close.ravel(), **columns)
    return grid(BOOK, bars if kept is None else bars.filter(pl.Series(kept.ravel())))


def fine():
    return walk(len(ENDS)).reshape(DAYS, STEPS)


def coarse(seed=0):
    """A price that stands still in four steps of five."""
    return np.round(walk(len(ENDS), 2.5e-5, seed=seed), 2).reshape(DAYS, STEPS)


def thin(seed=0):
    """Which steps trade: half of the morning's, and all of the afternoon's."""
    return np.random.default_rng(seed).random((DAYS, STEPS)) > np.repeat([0.5, 0], STEPS // 2)


def test_a_liquid_instruments_missing_bar_is_unobserved_at_once():
    kept = np.ones((DAYS, STEPS), dtype=bool)
    kept[-1, 10:12] = False
    rows, _ = graded(kept=kept)
    assert table(rows, "quality")[-1, 9:14].tolist() == [GOOD, MISSING, MISSING, RESUMED, GOOD]
    assert table(rows, "seen")[-1, 9:13].tolist() == [10, 10, 10, 13]
    assert rows.select("steps", "steps_observed", "usable").row(-1) == (96, 94, True)


@pytest.mark.parametrize("padded", [False, True])
def test_a_thin_contract_is_quiet_and_not_stale(padded):
    traded = thin()
    traded[:, 0] = True
    if padded:
        last_trade = np.maximum.accumulate(np.arange(traded.size) * traded.ravel())
        rows, _ = graded(fine().ravel()[last_trade], volume=5.0 * traded.ravel())
    else:
        rows, _ = graded(kept=traded)
    assert rows["usable"].to_list() == [False] + [True] * (DAYS - 1)
    assert (table(rows, "seen")[1:] == np.arange(1, STEPS + 1)).mean() > 0.995


def test_a_thin_contracts_outage_is_judged_by_the_time_of_day():
    traded = thin()
    traded[-2:] = True
    traded[-2, 10:16] = traded[-2, 70:76] = traded[-1, 10:40] = False
    quality = table(graded(kept=traded)[0], "quality")
    assert not quality[-2, 10:17].any()
    assert (quality[-2, 70:76] == MISSING).all()
    assert quality[-1, [10, 18, 39, 40]].tolist() == [FLAT, FLAT, MISSING, RESUMED]


def test_minutes_without_a_trade_do_not_hold_back_their_step():
    ts = (ENDS[:, None] - 60_000_000 * np.arange(5)[::-1]).ravel()
    bars = bars_at(ts, bar_seconds=60)
    sparse = bars.filter(pl.Series(np.random.default_rng(0).random(len(ts)) > 0.3))
    assert (table(grid(BOOK, sparse)[0], "seen")[5:] == np.arange(1, STEPS + 1)).mean() > 0.99
    assert table(grid(BOOK, bars[:-1])[0], "seen")[-1, -1] == STEPS - 1


@pytest.mark.parametrize("hours", [slice(20, 26), slice(90, 96)])
def test_a_time_of_day_that_never_trades_is_unobserved_even_in_a_thin_contract(hours):
    traded = np.random.default_rng(0).random((DAYS, STEPS)) > 0.35
    traded[:, hours] = False
    assert (table(graded(kept=traded)[0], "quality")[8:, hours] == MISSING).all()


def test_a_shortened_day_does_not_become_usual():
    kept = np.ones((DAYS, STEPS), dtype=bool)
    kept[15:, -4:] = False
    assert (table(graded(kept=kept)[0], "quality")[15:, -4:] == MISSING).all()


def test_bars_longer_than_a_step_are_not_a_thin_market():
    kept = np.tile([False, False, True], (DAYS, STEPS // 3))
    assert not graded(kept=kept, bar_seconds=900)[0]["usable"].any()


@pytest.mark.parametrize("seed", range(3))
def test_a_coarse_tick_that_trades_is_quiet(seed):
    rows, _ = graded(coarse(seed), volume=100.0)
    assert (table(rows, "returns") == 0).mean() > 0.75
    assert rows["usable"].sum() >= DAYS - 2


def test_forward_filled_hours_stay_stale_however_long_they_last():
    close, filled = fine(), np.zeros((DAYS, STEPS), dtype=bool)
    hours = np.random.default_rng(0).random((DAYS, 4)) < [0.9, 0.5, 0.5, 1]
    for day, hour in zip(*hours.nonzero(), strict=True):
        steps = slice(12 + 24 * hour, 24 + 24 * hour)
        close[day, steps], filled[day, steps] = close[day, steps.start - 1], True
    assert (unobserved(table(graded(close)[0], "quality")) == filled).all()


def test_a_bar_that_is_written_out_again_is_stale_despite_its_range():
    close = fine()
    close[-1, 40:60] = close[-1, 39]
    rows, _ = graded(close, high=close.ravel() + 0.1, low=close.ravel() - 0.1)
    assert unobserved(table(rows, "quality")[-1]).nonzero()[0].tolist() == list(range(40, 60))


@pytest.mark.parametrize("volume", [None, 0.0, 50.0, "no bars"])
@pytest.mark.parametrize("tick", [fine, coarse])
def test_a_limit_lock_is_unobserved(tick, volume):
    close, kept = tick(), np.ones((DAYS, STEPS), dtype=bool)
    fall = 5 * np.sqrt(np.mean(np.diff(close) ** 2) * STEPS)
    close[-1, 60:84] = np.round(close[-1, 59] - fall * np.arange(1, 25) / 24, 2)
    close[-1, 84:] = close[-1, 83]
    traded = np.full((DAYS, STEPS), 100.0)
    if volume == "no bars":
        kept[-1, 84:] = False
    elif volume is not None:
        traded[-1, 84:] = volume
    rows, findings = graded(close, kept, volume=None if volume is None else traded.ravel())
    assert unobserved(table(rows, "quality")[-1, 83:]).tolist() == [False] + [True] * 12
    assert table(rows, "seen")[-1, -1] == 84
    assert "locked" in findings["kind"]


def test_a_session_that_opens_at_its_limit_is_unobserved_on_a_coarse_tick():
    close = coarse()
    close[-1] = close[-2, -1] - 0.2
    rows, _ = graded(close, volume=100.0)
    assert rows["steps_observed"][-1] == 0
    assert table(rows, "seen")[-1, 12] == 0


def test_a_source_whose_volume_is_always_zero_is_not_halted():
    assert graded(coarse(), volume=0.0)[0]["usable"].mean() > 0.85


def test_prices_close_to_zero_give_no_returns():
    close, noise = fine() / 5, np.random.default_rng(0).normal(0, 0.15, (2, STEPS))
    close[-2] = np.linspace(close[-3, -1], -8, STEPS) + noise[0]
    close[-1] = np.linspace(-3, 12, STEPS) + noise[1]
    rows, findings = graded(close, close > 0)
    assert (table(rows, "quality")[-2:][close[-2:] < 1] == MISSING).mean() > 0.95
    assert not table(rows, "quality")[-2:][close[-2:] > 7].any()
    assert rows["rv"][-2:].max() < 0.15
    assert all("close to zero" in reason for reason in rows["reason"][-2:])
    assert "near_zero" in findings["kind"]


def test_a_crash_that_halves_the_price_is_all_observed():
    close = fine()
    close[-1] *= np.exp(np.cumsum(np.where(np.arange(STEPS) % 12 == 5, -0.11, 0)))
    rows, _ = graded(close)
    assert (rows["usable"][-1], rows["rv"][-1]) == (True, pytest.approx(8 * 0.11**2, rel=0.02))


def test_a_spread_is_flat_only_where_the_next_fault_reveals_it():
    legs = [[FLAT, FLAT, FLAT, FLAT, STALE, RESUMED], [GOOD, MISSING, RESUMED, GOOD, GOOD, GOOD]]
    assert of_spread(np.array(legs)).tolist() == [GOOD, MISSING, RESUMED, FLAT, STALE, RESUMED]
