"""What the reader of a forecast is told about the bars behind it."""

import polars as pl
import pytest

from rvcast.pipeline.market.cleaning.doubts import doubts_at
from rvcast.pipeline.market.clock import instant
from rvcast.pipeline.reporting.remarks import cautions
from tests.market.markets import bars_at, grid, one, step_ends, traded, walk

BOOK, STEPS = one(), 96
ENDS = step_ends(BOOK, 15)


def doubts(bars, step):
    rows, findings = grid(BOOK, bars)
    return doubts_at(findings, rows, BOOK, instant(ENDS[step]))


@pytest.mark.parametrize("has_bars", [True, False])
def test_a_market_at_its_limit_is_not_blamed_on_the_feed(has_bars):
    closes = walk(len(ENDS))
    closes[-80:] *= 0.97
    closes[-79:-20] = closes[-80] * 0.97
    closes[-20:] *= closes[-21] / closes[-20] * 1.002
    bars = bars_at(ENDS, closes)
    bars = bars if has_bars else pl.concat([bars[:-78], bars[-20:]])
    stale = pl.DataFrame(
        {"instrument": "A", "horizon": "rest", "status": "stale", "estimated_steps": 0}
    )
    [said] = cautions(stale, [], doubts(bars, -40))
    assert "limit" in said and "missing" not in said
    assert not doubts(bars, -85).locked
    assert not doubts(bars, -10).locked


def test_a_change_of_units_is_mentioned_for_a_week_and_never_before_it():
    closes = walk(len(ENDS))
    closes[5 * STEPS + 40 :] /= 100
    said = [doubts(bars_at(ENDS, closes), day * STEPS + 20).sentences for day in (5, 6, 10, 11)]
    assert [len(each) for each in said] == [0, 1, 1, 0]
    assert "unit" in said[1][0]


def test_dropped_volume_is_mentioned_in_its_own_session_alone():
    fields = traded(len(ENDS))
    fields["volume"][-2 * STEPS : -STEPS] *= 1000
    [said] = doubts(bars_at(ENDS, **fields), -STEPS - 40).sentences
    assert "volume of A is not used" in said
    assert not doubts(bars_at(ENDS, **fields), -40).sentences
