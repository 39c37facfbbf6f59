"""One contract is followed at a time, and no return mixes two."""

import numpy as np
import polars as pl
import pytest

from rvcast.pipeline.market.quality import Quality
from tests.market.markets import bars_at, grid, one, step_ends, table, walk

ENDS = step_ends(one(), 3)
PRICE = walk(len(ENDS))
LAST_BAR = 2 * 96 + 47  # The leader's, at 13:00 on the third day.
MARCH = bars_at(ENDS, PRICE, contract="H", volume=100.0)
JUNE = bars_at(ENDS, PRICE * 1.02, contract="M", volume=60.0)
SEPTEMBER = bars_at(ENDS, PRICE * 1.05, contract="U", volume=5.0)


@pytest.mark.parametrize("padded", [False, True])
def test_the_next_contract_takes_over_when_the_leader_stops(padded):
    padding = bars_at(ENDS, np.full(len(ENDS), PRICE[LAST_BAR]), contract="H", volume=0.0)
    march = pl.concat([MARCH[: LAST_BAR + 1], padding[LAST_BAR + 1 :] if padded else MARCH[:0]])
    rows, findings = grid(one(), pl.concat([SEPTEMBER, JUNE, march]))
    assert rows.select("first_contract", "last_contract", "usable").row(-1) == ("H", "M", True)
    assert table(rows, "quality")[-1, 47:52].tolist() == [0, 3, 3, Quality.RESUMED, 0]
    followed = np.cumsum(table(rows, "returns")[-1])
    np.testing.assert_allclose(followed[50:], np.log(PRICE[-46:] / PRICE[-96]), atol=1e-12)
    assert findings["kind"].to_list() == ["handover"]


def test_a_short_silence_of_the_leader_changes_nothing():
    march = pl.concat([MARCH[: LAST_BAR + 1], MARCH[LAST_BAR + 3 :]])
    both, alone = (grid(one(), bars)[0] for bars in (pl.concat([march, JUNE]), march))
    assert both["returns"].equals(alone["returns"])


def test_the_leader_is_followed_again_when_it_comes_back():
    march = pl.concat([MARCH[: LAST_BAR + 1], MARCH[LAST_BAR + 12 :]])
    rows, _ = grid(one(), pl.concat([march, JUNE]))
    assert rows["last_contract"][-1] == "H"
    assert np.abs(table(rows, "returns")).max() < 0.005


def test_the_busiest_contract_of_one_session_leads_the_next():
    june = JUNE.with_columns(volume=np.repeat([60.0, 200, 1], 96))
    rows, _ = grid(one(), pl.concat([MARCH, june]))
    assert rows["last_contract"].to_list() == ["H", "H", "M"]
    assert rows["gap"].is_null().to_list() == [True, False, False]
    assert rows["gap"].abs().max() < 0.005  # The night of the roll is one contract's own move.
