"""No decision looks ahead, and the grid is the same however its bars arrive."""

from datetime import timedelta

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from rvcast.pipeline.market.cleaning.earlier import EARLIER_COLUMNS, MEMORY
from rvcast.pipeline.market.clock import instant
from rvcast.pipeline.market.hours.sessions import sessions
from rvcast.pipeline.market.quality import Quality
from rvcast.pipeline.market.sampling.rows import book_rows
from rvcast.pipeline.sources.files import BAR_SCHEMA
from rvcast.pipeline.steps.ingest.load import ingest_bars
from rvcast.pipeline.store.prices.derive import close_sessions
from rvcast.pipeline.store.prices.grid import read_grid
from rvcast.pipeline.store.writing.transaction import transaction
from tests.market.markets import FIRST, LATER, bars_at, grid
from tests.support import empty_workspace, make_book

SPREAD = {"pair": {"A": 1.0, "B": -1.0}}
BOOKS = {
    "with a break": make_book(hours=["09:00-11:00", "12:00-13:00"], spreads=SPREAD),
    "never closed": make_book(hours=["00:00-24:00"], bar="30m", days="all"),
    "with a night": make_book(hours=["23:00-01:00", "09:00-10:00"], timezone="Asia/Shanghai"),
}


def faulty_bars(days, rng, instrument):
    """Up to two contracts, maybe thin or on a coarse tick, with bad ticks, crashes and stalls."""
    size = (days[0].ends[0] - days[0].starts[0]) // rng.choice([1, 5])
    ts = np.unique([start + size * k for day in days for start in day.starts for k in range(6)])
    day, thin, tick = len(ts) // len(days), rng.choice([0, 0.05, 0.4]), rng.choice([1e-9, 0.3])
    has_open, has_volume, parts = rng.random() < 0.7, rng.random() < 0.7, []
    for contract in range(rng.integers(1, 3)):
        moves, kept = rng.normal(0, 1e-3, len(ts)), rng.random(len(ts)) > thin
        crashes = rng.integers(len(ts), size=2 * len(days))
        moves[crashes] = rng.choice([-0.03, -0.1, -0.2, -0.6, 0.4, 3], len(crashes))
        moves[crashes] -= (moves[crashes] == 3) * 6 * (np.arange(len(crashes)) % 2)
        for start in [*rng.integers(len(ts), size=len(days)), *(crashes[::3] + 1)]:
            moves[start : start + rng.integers(day // 2)] = 0
        for start in rng.integers(len(ts), size=len(days)):
            kept[start : start + rng.integers(day // 2)] = False
        close = 100 * (1 + contract / 50) * np.exp(np.round(np.cumsum(moves) / tick, 2) * tick)
        open_ = np.append(100, close[:-1])
        for start in rng.integers(len(ts), size=len(ts) // 24):
            close[start : start + rng.integers(1, 4)] *= rng.choice([0.9, 1.06, 1.5, 100])
        fields = {"open": open_, "high": np.maximum(open_, close), "low": np.minimum(open_, close)}
        fields = (fields if has_open else {}) | {
            "instrument": instrument,
            "contract": "HM"[contract],
        }
        volume = rng.integers(0, 4, len(ts)) if has_volume else None
        bars = bars_at(ts, close, **fields, volume=volume, bar_seconds=int(size) // 10**6)
        parts.append(bars.filter(pl.Series(kept)))
    return pl.concat(parts)


def faulty_market(book, days, seed):
    rng, found = np.random.default_rng(seed), sessions(book, FIRST, FIRST + timedelta(days))
    return found, pl.concat([faulty_bars(found, rng, name) for name in book.instruments])


def as_known(quality, step):
    """A session's grades as they stood when a step ended: FLAT is GOOD until it is revealed."""
    known = np.array(quality[: step + 1])
    while step >= 0 and known[step] == Quality.FLAT:
        known[step], step = Quality.GOOD, step - 1
    return known


@pytest.mark.parametrize("book", BOOKS)
@pytest.mark.parametrize("seed", range(12))
def test_what_was_settled_at_a_step_is_the_same_with_and_without_later_bars(book, seed):
    book = BOOKS[book]
    days, bars = faulty_market(book, 8, seed)
    (rows, findings), today = grid(book, bars), days[-2]
    assert len(findings)
    earlier = rows.filter(pl.col("session_date") < today.date)
    whole = {r["instrument"]: r for r in rows.filter(session_date=today.date).to_dicts()}
    for step, end in enumerate(map(instant, today.ends)):
        cut = bars.filter(pl.col("ts").is_between(today.opens, end))
        so_far = book_rows(book, cut, end, today.date, today.date, earlier)[0]
        so_far = {row["instrument"]: row for row in so_far.to_dicts()}
        for name, later in whole.items():
            seen, then = later["seen"][step], so_far.get(name)
            assert (then["seen"][step] if then else 0) == seen, (name, step)
            if not seen:
                continue
            assert then["gap"] == later["gap"]
            for column in ("returns", "fine", "ranges", "volume", "prices"):
                values = [(row[column] or [np.nan] * seen)[:seen] for row in (then, later)]
                np.testing.assert_array_equal(*values, f"{column} of {name} at {step}")
            grades = [as_known(row["quality"], seen - 1) for row in (then, later)]
            np.testing.assert_array_equal(*grades, f"quality of {name} at {step}")


@pytest.mark.parametrize("book", BOOKS)
@pytest.mark.parametrize("seed", range(2))
def test_each_session_built_from_its_own_bars_equals_the_grid_built_at_once(book, seed):
    book = BOOKS[book]
    days, bars = faulty_market(book, 60, seed)
    rows, findings = grid(book, bars)
    for day in days[::2]:
        before = pl.col("session_date").is_between(day.date - MEMORY, day.date, closed="left")
        own = bars.filter(pl.col("ts").is_between(day.opens, day.closes))
        built = book_rows(
            book, own, LATER, day.date, day.date, rows.filter(before)[EARLIER_COLUMNS]
        )
        assert_frame_equal(built[0], rows.filter(session_date=day.date), check_exact=True)
        assert sorted(built[1].rows()) == sorted(findings.filter(session_date=day.date).rows())


def test_the_stored_grid_equals_the_grid_built_at_once_whatever_the_order_of_the_bars(tmp_path):
    config = '[books.b]\ninstruments = ["A", "B"]\ntimezone = "Asia/Shanghai"\n'
    workspace = empty_workspace(tmp_path, config + 'hours = ["23:00-01:00", "09:00-10:00"]')
    book = workspace.book("b")
    days, bars = faulty_market(book, 7, seed=1)
    bars, monday = bars.select(BAR_SCHEMA.names()).cast(BAR_SCHEMA), days[-1]
    late = pl.col("ts").is_between(days[1].opens, days[1].closes)
    ingest_bars(workspace, bars.filter(~late, pl.col("ts") < monday.opens), "test", monday.opens)
    for end in map(instant, [*monday.ends[::8], monday.ends[-1]]):
        ingest_bars(workspace, bars.filter(pl.col("ts").is_between(monday.opens, end)), "test", end)
    ingest_bars(workspace, bars.filter(late), "test", monday.closes)
    with transaction(workspace) as store:
        close_sessions(store, "b", book, LATER)
        stored = read_grid(store, "b", FIRST, monday.date)
    assert_frame_equal(stored.sort("instrument", "session_date"), grid(book, bars)[0])
