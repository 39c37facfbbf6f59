"""Volume, ranges and finer bars count only while they agree with the closes."""

from datetime import timedelta

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from rvcast.pipeline.market.cleaning.earlier import MEMORY
from rvcast.pipeline.market.clock import instant
from rvcast.pipeline.market.grid import Grid
from rvcast.pipeline.market.quality import DROPPED
from rvcast.pipeline.market.sampling.rows import book_rows
from tests.market.markets import LATER, bars_at, grid, one, step_ends, table, traded

BOOK, STEPS = one(), 96
TODAY = slice(-STEPS, None)


def graded(fields):
    rows, findings = grid(BOOK, bars_at(step_ends(BOOK, len(fields["close"]) // STEPS), **fields))
    return rows, findings.filter(pl.col("kind").str.starts_with("bad_"))


def spoilt(field, change, days=20):
    fields = traded(days * STEPS)
    fields[field][TODAY] = change(fields[field][TODAY])
    return graded(fields)


def test_sound_bars_are_nearly_always_left_as_they_are():
    kept = []
    for seed in range(4):
        fields = traded(50 * STEPS, seed=seed, burst=slice(-40, -20))
        rows, _ = graded(fields)
        kept += [table(rows, "volume").ravel() == fields["volume"], table(rows, "ranges") > 0]
    assert np.mean([each.mean() for each in kept]) > 0.995


@pytest.mark.parametrize(
    ("change", "within"),
    [(lambda v: v * 5000, 2), (lambda v: v / 100, 8), (lambda v: v * 10, 8), (np.cumsum, 14)],
)
def test_volume_that_stops_agreeing_is_dropped_for_the_rest_of_its_session(change, within):
    rows, findings = spoilt("volume", change)
    assert (table(rows, "volume")[-1, within:] == DROPPED).all()
    assert findings["action"][-1] == "volume dropped"
    assert (table(rows, "ranges") > 0).all()
    history = Grid.on_hours(rows, rows["session_date"].to_list(), BOOK)
    assert np.isnan(history.volume[:, :, 0]).all(1).tolist() == [False] * 19 + [True]


@pytest.mark.parametrize("field", ["high", "volume"])
def test_one_stray_value_costs_only_its_own_step(field):
    factor = np.where(np.arange(STEPS) == 50, {"high": 1.02, "volume": 100}[field], 1)
    rows, findings = spoilt(field, lambda values: values * factor)
    values = table(rows, "ranges" if field == "high" else field)[-1]
    assert np.flatnonzero(~(values > 0)).tolist() == [50]
    assert findings["action"].str.ends_with("not used").to_list() == [True]


def test_a_block_trade_is_left_out_without_a_finding():
    rows, findings = spoilt("volume", lambda v: v * np.where(np.arange(STEPS) == 50, 20, 1))
    assert np.isnan(table(rows, "volume")[-1, 50]) and findings.is_empty()


@pytest.mark.parametrize("flat", [TODAY, slice(None, -STEPS)], ids=["today", "history"])
def test_ranges_are_dropped_where_only_today_or_only_history_copies_the_close(flat):
    fields = traded(20 * STEPS)
    for name in ("open", "high", "low"):
        fields[name][flat] = fields["close"][flat]
    assert (table(graded(fields)[0], "ranges")[-1, 6:] == DROPPED).all()


def test_finer_bars_that_bounce_are_dropped():
    ends = (step_ends(BOOK, 15)[:, None] - np.arange(4, -1, -1) * 60_000_000).ravel()
    close = traded(len(ends))["close"]
    close[-5 * STEPS :] *= np.tile([1.005, 0.995, 1.005, 0.995, 1], STEPS)
    rows, findings = grid(BOOK, bars_at(ends, close, bar_seconds=60))
    assert (table(rows, "fine")[-1, 4:] == DROPPED).all()
    assert findings["kind"].unique().to_list() == ["bad_fine_bars"]


def test_a_new_unit_is_taken_up_only_once_a_month_of_sessions_has_none_of_the_old():
    fields = traded(50 * STEPS)
    fields["volume"][12 * STEPS :] *= 300
    dropped = (table(graded(fields)[0], "volume") == DROPPED).any(1)
    assert np.flatnonzero(dropped).tolist() == list(range(12, 40))


def test_a_mended_feed_is_believed_at_once():
    fields = traded(30 * STEPS)
    fields["volume"][12 * STEPS : 24 * STEPS] *= 300
    dropped = (table(graded(fields)[0], "volume") == DROPPED).any(1)
    assert np.flatnonzero(dropped).tolist() == list(range(12, 24))


def test_each_step_is_screened_live_as_it_is_afterwards():
    fields = traded(23 * STEPS)
    fields["volume"][TODAY] = fields["volume"][TODAY].cumsum()
    fields["high"][[-300, -80]] *= 1.03
    bars = bars_at(ends := step_ends(BOOK, 23), **fields)
    rows, findings = grid(BOOK, bars)
    day = rows["session_date"][-1]
    earlier = rows.filter(pl.col("session_date").is_between(day - MEMORY, day - timedelta(1)))
    for step in (2, 5, 9, 17, 60):
        now = instant(ends[TODAY][step - 1])
        live = book_rows(BOOK, bars[TODAY][:step], now, day, day, earlier)[0]
        for name in ("volume", "ranges"):
            np.testing.assert_array_equal(table(live, name)[0, :step], table(rows, name)[-1, :step])
    built = book_rows(BOOK, bars[TODAY], LATER, day, day, earlier)
    assert_frame_equal(built[0], rows[-1:])
    assert sorted(built[1].rows()) == sorted(findings.filter(session_date=day).rows())
