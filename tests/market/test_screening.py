"""Decisions about doubtful bars."""

import numpy as np
import pytest

from rvcast.pipeline.market.clock import instant
from tests.market.markets import LATER, bars_at, grid, one, step_ends, walk

ENDS = step_ends(one(), 2)


def row_of(closes, ts=None, over=False, **fields):
    """The last row for these closes, as of the last of them, and the kinds of its findings."""
    ts = ENDS[: len(closes)] if ts is None else ts
    bars = bars_at(ts, np.array(closes, float), **{k: np.array(v) for k, v in fields.items()})
    rows, findings = grid(one(), bars, LATER if over else instant(ts[-1]))
    row = {
        k: np.array(v) if isinstance(v, list) else v for k, v in rows.row(-1, named=True).items()
    }
    return row, [kind for kind in findings["kind"] if kind != "step"]


def test_a_first_bar_is_judged_by_its_open():
    row, kinds = row_of([110, 100.1, 100.2], open=[100, 100, 100.1])
    assert kinds == ["bad_tick"]
    assert row["returns"].sum() == pytest.approx(np.log(100.2 / 100))
    assert row["first_price"] == pytest.approx(np.log(100))


def test_a_crash_is_kept_once_the_next_bar_confirms_it():
    row, kinds = row_of([100, 100.1, 90, 90.5])
    assert kinds == ["jump"]
    assert row["seen"][:4].tolist() == [1, 2, 2, 4]
    assert row["returns"][2] == pytest.approx(np.log(90 / 100.1))


def test_a_crash_into_a_halt_is_kept_once_the_session_is_over():
    closes = [100, 100.1, 90]
    row, kinds = row_of(closes)
    assert (kinds, row["rv"] < 1e-5) == (["bad_tick"], True)
    row, kinds = row_of(closes, over=True)
    assert kinds == ["jump"]
    assert row["returns"][2] == pytest.approx(np.log(90 / 100.1))
    assert row["seen"][2:-1].max() == 2


@pytest.mark.parametrize(("bars_after", "kind"), [(0, "bad_tick"), (1, "jump")])
def test_a_wild_crash_just_before_the_close_needs_one_later_bar(bars_after, kind):
    closes = walk(96)
    closes[95 - bars_after :] *= 0.7
    row, kinds = row_of(closes)
    assert (kinds, row["rv"] > 0.1) == ([kind], kind == "jump")


@pytest.mark.parametrize(("opened", "kind"), [(1, "jump"), (1 / 0.7, "level_shift")])
def test_a_wild_first_bar_is_real_if_its_open_follows_on_from_the_last_close(opened, kind):
    closes = walk(102)
    opens = np.append(100, closes[:-1])
    opens[96] *= opened
    closes[96:] *= 0.7 * opened
    row, kinds = row_of(closes, open=opens)
    assert (kinds, row["rv"] > 0.1) == ([kind], kind == "jump")


def test_a_change_of_units_is_no_return():
    row, kinds = row_of([100, 100.1, 10010, 10020, 10010, 10020])
    assert kinds == ["level_shift"]
    assert np.abs(row["returns"]).max() < 0.002


def test_a_small_spike_is_kept_and_reported():
    row, kinds = row_of([100, 100.1, 102, 100.1, 100])
    assert (kinds, row["returns"][2] > 0.01) == (["spike"], True)


def test_a_wild_high_spoils_only_the_range():
    row, kinds = row_of([100, 100.1], high=[100.2, 10010], low=[99.9, 100])
    assert kinds == ["bad_range"]
    assert np.isnan(row["ranges"][:2]).tolist() == [False, True]
    assert row["returns"][1] == pytest.approx(np.log(1.001))


def test_the_range_of_a_real_crash_is_kept():
    closes = np.array([100, 70, 71, 72, 71.0])
    row, kinds = row_of(closes, high=np.append(100, closes[:-1]) + 2, low=closes - 1)
    assert kinds == ["jump"]
    assert row["ranges"][1] == pytest.approx(np.log(102 / 69))


@pytest.mark.parametrize(("factor", "gap"), [(0.8, np.log(0.8)), (0.1, None)])
def test_an_overnight_gap_is_a_return_unless_the_units_changed(factor, gap):
    closes = walk(98)
    closes[96:] *= factor * closes[95] / closes[96]
    assert row_of(closes)[0]["gap"] == pytest.approx(gap)


def test_no_gap_is_taken_from_a_session_that_ended_early():
    assert row_of(walk(62), np.append(ENDS[:60], ENDS[96:98]))[0]["gap"] is None


def test_prices_are_the_last_close_at_the_open_and_after_each_step():
    ts = np.append(ENDS[0] - 300_000_000, ENDS[[1, 3]])
    assert row_of([100, 101, 102], ts)[0]["prices"][:6].tolist() == [100, 100, 101, 101, 102, 102]
    assert np.isnan(row_of([101, 102], ts[1:])[0]["prices"][:3]).tolist() == [True, True, False]


@pytest.mark.parametrize(
    ("volume", "opens_there", "is_real"), [(40, True, True), (1, True, False), (40, False, False)]
)
def test_a_flash_crash_is_kept_if_volume_and_the_next_open_confirm_it(volume, opens_there, is_real):
    closes = walk(30)
    opens = np.append(100, closes[:-1])
    closes[20] *= 0.94
    opens[21] *= 0.94 if opens_there else 1
    row, kinds = row_of(closes, open=opens, volume=np.where(np.arange(30) == 20, volume, 1))
    assert ("bad_tick" not in kinds, row["rv"] > 0.007) == (is_real, is_real)


@pytest.mark.parametrize(
    ("factor", "first_move", "contract", "is_split"),
    [
        *((factor, 0, "", True) for factor in (2 / 3, 0.75, 0.505, 1.5, 0.01)),
        (0.7, 0, "", False),
        (2 / 3, -0.03, "", False),
        (2 / 3, 0, "AH5", False),
    ],
)
def test_a_split_is_no_crash_and_a_crash_no_split(factor, first_move, contract, is_split):
    closes = walk(99)
    closes[96:] *= factor
    opens = closes * np.exp(-first_move * (np.arange(99) == 96))
    closes[96:], opens[96:] = (each[96:] * np.exp(first_move) for each in (closes, opens))
    row, kinds = row_of(closes, open=opens, contract=[contract] * 99)
    assert (row["gap"] is None, kinds == ["level_shift"]) == (is_split, is_split)


@pytest.mark.parametrize("form", ["linear", "in logs", "curved", "rounded"])
def test_an_interpolated_outage_is_not_observed(form):
    closes, share = walk(192), np.linspace(0, 1, 41)
    first, last = closes[120], closes[120] * 1.008
    closes[160:] *= last / closes[160]
    closes[120:161] = {
        "linear": first + (last - first) * share,
        "in logs": first * (last / first) ** share,
        "curved": first + (last - first) * share**2 * (3 - 2 * share),
        "rounded": np.round(first + (last - first) * share, 3),
    }[form]
    row, kinds = row_of(closes, over=True)
    assert kinds == ["interpolated"]
    assert 30 <= 96 - row["steps_observed"] <= 41
