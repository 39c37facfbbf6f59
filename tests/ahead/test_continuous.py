"""Outcomes from price to price, against sums over the bars themselves."""

from datetime import date

import numpy as np
import polars as pl
import pytest

from rvcast.pipeline.evaluation.risk_outcomes import profits
from rvcast.pipeline.market.clock import micros
from rvcast.pipeline.market.measures.continuous import ContinuousSeries
from rvcast.pipeline.market.quality import Quality
from rvcast.pipeline.workspace.settings.horizons import Horizon
from tests.ahead.markets import at, bars_of, rows_of, small_book

BOOK = small_book(spreads={"pair": {"A": 1, "B": -2}})
FIRST, LAST = date(2025, 3, 3), date(2025, 3, 14)
START, SEEN = at("2025-03-06 10:00"), 2
ENDS = {"rest": "03-06 14:00", "open": "03-07 09:00", "1d": "03-07 14:00", "5d": "03-13 14:00"}


@pytest.fixture(scope="module")
def bars():
    return bars_of(BOOK, FIRST, LAST)


def log_prices(bars, name, horizon):
    """Every open and close from the checkpoint's price to the horizon's last."""
    end = at(f"2025-{ENDS[horizon]}")
    own = bars.filter(pl.col("ts") >= START, instrument=name)
    last = len(own.filter(pl.col("ts") <= end)) * 2 + (horizon == "open")
    return np.log(own["open", "close"].to_numpy().ravel()[1:last])


def measure(rows, name, horizon, day="2025-03-06", seen=SEEN):
    prices, horizon = ContinuousSeries.of(rows, BOOK.spreads), Horizon(horizon)
    series, end = prices.numbers([name]), np.array([[micros(at(f"2025-{ENDS[horizon]}"))]])
    start = prices.after(series, np.array([day], "datetime64[D]"), np.array([seen]))
    found = prices.outcomes(start, prices.ends_of(series, end, [horizon]), horizon.crosses_close)
    return type(found)(*(figure.item() for figure in found))


@pytest.mark.parametrize("horizon", ["open", "1d", "5d"])
def test_past_the_close_every_move_counts(bars, horizon):
    rows, (a, b) = rows_of(BOOK, bars), (log_prices(bars, name, horizon) for name in "AB")
    for name, path in (("A", a), ("pair", a - 2 * b)):
        found = measure(rows, name, horizon)
        assert found.log_return == pytest.approx(path[-1] - path[0])
        assert found.variance == pytest.approx((np.diff(path) ** 2).sum())
    assert measure(rows, "A", horizon).price == pytest.approx(np.exp(a[-1]))


def test_within_the_session_a_break_does_not_count(bars):
    moves = np.diff(log_prices(bars, "A", "rest"))
    assert np.abs(moves[::2]).sum() == pytest.approx(0.002)
    assert measure(rows_of(BOOK, bars), "A", "rest").log_return == pytest.approx(moves[1::2].sum())


def test_an_open_without_a_price_starts_from_the_previous_close(bars):
    close = bars.filter(instrument="A", ts=at("2025-03-05 14:00"))["close"].item()
    found = measure(rows_of(BOOK, bars), "A", "1d", seen=0)
    assert found.log_return == pytest.approx(log_prices(bars, "A", "1d")[-1] - np.log(close))


@pytest.mark.parametrize("both_trade", [True, False])
def test_a_roll_is_no_move(bars, both_trade):
    rolled = pl.col("ts") > at("2025-03-07 00:00")
    old = bars.with_columns(contract=pl.lit("H5"))
    new = bars.with_columns(pl.col("open", "high", "low", "close") * 1.03, contract=pl.lit("M5"))
    # The new contract leads from the session after its first busy one.
    busy = new.filter(pl.col("ts") > at("2025-03-06 00:00")).with_columns(pl.col("volume") * 9)
    mixed = pl.concat([old, busy] if both_trade else [old.filter(~rolled), new.filter(rolled)])
    rows, path = rows_of(BOOK, mixed.sort("instrument", "ts")), log_prices(bars, "A", "5d")
    night = np.diff(log_prices(bars, "A", "open"))[-1]
    assert (
        rows.filter(instrument="A", session_date=date(2025, 3, 7))["first_contract"].item() == "M5"
    )
    expected = path[-1] - path[0] - (0 if both_trade else night)
    assert measure(rows, "A", "5d").log_return == pytest.approx(expected)


def test_a_missing_session_loses_no_move_but_ends_no_horizon(bars):
    rows = rows_of(BOOK, bars.filter(pl.col("ts").dt.date() != date(2025, 3, 7)))
    path = log_prices(bars, "A", "5d")
    assert measure(rows, "A", "5d").log_return == pytest.approx(path[-1] - path[0])
    assert np.isnan([measure(rows, "A", horizon) for horizon in ("open", "1d")]).all()


def test_a_loss_into_a_limit_counts_but_a_frozen_feed_does_not(bars):
    def ending(path, quality):
        rows = rows_of(BOOK, bars).filter(instrument="A", session_date=START.date())
        return rows.with_columns(
            prices=pl.Series([np.exp(path)]),
            returns=pl.Series([np.diff(path)]),
            quality=pl.Series([[0] * 4 + [quality.value] * 4]),
            complete=False,
        )

    fall, bounce = -0.01 * np.minimum(np.arange(9), 4), np.array([0, -1, -2, -3, *[-2] * 5]) / 100
    assert measure(ending(fall, Quality.STALE), "A", "rest").log_return == pytest.approx(-0.02)
    assert np.isnan(measure(ending(bounce, Quality.STALE), "A", "rest").log_return)
    assert np.isnan(measure(ending(fall, Quality.MISSING), "A", "rest").log_return)


def test_a_portfolio_is_followed_through_nights_and_breaks(bars):
    prices, notionals = ContinuousSeries.of(rows_of(BOOK, bars)), np.array([1e6, -7e5])
    series, horizons = prices.numbers("AB"), [Horizon("open"), Horizon("5d")]
    start = prices.at(series, np.array([[micros(START)]]))
    ends = np.array([[micros(at(f"2025-{ENDS[horizon]}")) for horizon in horizons]])

    def no_spreads(origins, times):
        return np.zeros((*times.shape, 2))

    found = profits(prices, series, start, notionals[None, None], no_spreads, horizons, ends)
    for place, horizon in enumerate(horizons):
        paths = np.transpose([log_prices(bars, name, horizon) for name in "AB"])
        profit = np.expm1(paths - paths[0]) @ notionals
        expected = profit[-1], profit.min(), ((np.diff(paths, axis=0) @ notionals) ** 2).sum()
        np.testing.assert_allclose(found[:, 0, place, 0], expected)
