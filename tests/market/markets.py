"""Small simulated markets, and their grids, without a store."""

from datetime import UTC, date, datetime, timedelta

import numpy as np
import polars as pl

from rvcast.pipeline.market.hours.sessions import sessions
from rvcast.pipeline.market.sampling.rows import book_rows
from tests.support import make_book

FIRST = date(2025, 1, 6)
LATER = datetime(2030, 1, 1, tzinfo=UTC)


def one(**keys):
    return make_book(instruments=["A"], **keys)


def step_ends(book, count, first=FIRST):
    """The ends of the steps of `count` sessions, end to end."""
    found = sessions(book, first, first + timedelta(days=2 * count + 14))[:count]
    return np.concatenate([session.ends for session in found])


def walk(count, sd=1e-3, start=100.0, seed=0):
    return start * np.exp(np.cumsum(np.random.default_rng(seed).normal(0, sd, count)))


def bars_at(ts, close=None, **columns):
    """Bars in `BAR_SCHEMA` that end at these microseconds. Prices walk unless they are given."""
    frame = pl.DataFrame({"ts": ts, "close": walk(len(ts)) if close is None else close})
    usual = {"instrument": "A", "contract": "", "bar_seconds": 300}
    given = usual | dict.fromkeys(("open", "high", "low", "volume")) | columns
    frame = frame.with_columns(
        **{k: pl.Series(v) if isinstance(v, np.ndarray) else pl.lit(v) for k, v in given.items()}
    )
    prices = dict.fromkeys(("open", "high", "low", "close", "volume"), pl.Float64)
    return frame.cast({"ts": pl.Datetime("us", "UTC"), **prices})


def grid(book, bars, now=LATER):
    return book_rows(book, bars, now)


def table(rows, column):
    """A column of lists as an array of (sessions, steps)."""
    return np.array(rows[column].to_list())


def traded(count, seed=0, burst=slice(0)):
    """The fields of bars with true ranges, and a volume that follows their volatility."""
    rng = np.random.default_rng(seed)
    scale = np.exp(np.convolve(rng.normal(0, 0.05, count), 0.98 ** np.arange(200))[:count])
    scale[burst] *= 3
    paths = 100 * np.exp((rng.normal(0, 2.2e-4, (count, 20)) * scale[:, None]).cumsum())
    paths = paths.reshape(count, 20)
    fields = {"open": paths[:, 0], "high": paths.max(1), "low": paths.min(1), "close": paths[:, -1]}
    volume = np.round(1000 * scale**1.5 * rng.lognormal(0, 0.2, count))
    return {name: values.copy() for name, values in fields.items()} | {"volume": volume}
