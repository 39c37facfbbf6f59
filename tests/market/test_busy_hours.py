from datetime import UTC, datetime, timedelta

import numpy as np
import polars as pl
import pytest

from rvcast.pipeline.market.survey.busy_hours import misfit
from tests.support import make_book

BOOK = make_book(timezone="UTC", hours=["14:30-21:00"])


def around_the_clock(seed, late=0, volume=True):
    """Ten days of bars that are three times as lively in the book's hours, stamped hours late."""
    rng, start = np.random.default_rng(seed), datetime(2025, 1, 1, tzinfo=UTC)
    ts = pl.datetime_range(start, start + timedelta(days=10), "5m", closed="right", eager=True)
    hour = np.arange(len(ts)) % 288 / 12
    busy = np.where((hour >= 14.5) & (hour < 21), 3.0, 1.0)
    return pl.DataFrame(
        {
            "ts": ts + timedelta(hours=late),
            "contract": "",
            "close": 100 * np.exp(np.cumsum(busy * rng.normal(0, 3e-4, len(ts)))),
            "volume": pl.Series(
                busy * rng.exponential(size=len(ts)) if volume else [None] * len(ts),
                dtype=pl.Float64,
            ),
            "bar_seconds": 300,
        }
    )


@pytest.mark.parametrize("volume", [True, False])
@pytest.mark.parametrize("seed", range(5))
def test_only_a_shifted_day_is_reported(seed, volume):
    history = around_the_clock(seed + 100, volume=volume)
    right, hour_late, far_out = (around_the_clock(seed, late, volume) for late in (0, 1, -5))
    assert misfit(right, None, BOOK) is None
    assert misfit(right, history, BOOK) is None
    assert "history if they were 1 h earlier" in misfit(hour_late, history, BOOK)
    assert "book's hours if they were 5 h later" in misfit(far_out, None, BOOK)


def test_a_morning_of_bars_before_the_open_is_not_reported():
    assert misfit(around_the_clock(0)[:150], None, BOOK) is None


@pytest.mark.parametrize(
    ("late", "friday_closes", "said"),
    [(0, 17, None), (0, 13, None), (2, 17, "2 h earlier"), (-5, 17, "5 h later")],
)
def test_the_weekend_shows_the_zone_of_a_market_that_trades_all_day(late, friday_closes, said):
    book = make_book(timezone="UTC", hours=["18:00-17:00"])
    weekend = datetime(2025, 1, 3, friday_closes, tzinfo=UTC), datetime(2025, 1, 5, 17, tzinfo=UTC)
    bars = around_the_clock(0)[:1500].filter(~pl.col("ts").is_between(*weekend, closed="right"))
    found = misfit(bars.with_columns(pl.col("ts") + timedelta(hours=late)), None, book)
    assert found is None if said is None else f"week if they were {said}" in found
