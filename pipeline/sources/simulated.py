"""A simulated futures market, for the demo, tests and benchmarks.

It is deliberately not a draw from either model. Log variance has a long-memory daily part, which
falling prices raise, and an intraday part that clusters. There is a daily shape with a bump at the
US open, jumps, a common factor, overnight gaps, volume that follows variance, and a tick size.
"""

from collections.abc import Mapping
from datetime import date, datetime, time
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from rvcast.pipeline.common.arrays import Floats
from rvcast.pipeline.market.clock import MINUTE, micros
from rvcast.pipeline.market.hours.sessions import Session, sessions
from rvcast.pipeline.workspace.settings import Book

_NEW_YORK = ZoneInfo("America/New_York")
# Autoregressions with half-lives from a day to half a year add up to something like long memory.
_PERSISTENCE = 0.5 ** (1 / np.array([1.0, 6.0, 30.0, 130.0]))
_TRADES_PER_BAR = 5


def simulate(
    book: Book,
    first: date,
    last: date,
    seed: int = 0,
    quotes: Mapping[str, tuple[float, float]] | None = None,
) -> pl.DataFrame:
    """Bars of the book's instruments, with the columns of the table `bars`.

    `quotes` gives an instrument's first price and its tick size. A later `last` only adds sessions.
    """
    rng, count = np.random.default_rng(seed), len(book.instruments)
    start, tick = np.array([(quotes or {}).get(i, (5000.0, 0.25)) for i in book.instruments]).T
    base = np.log(rng.uniform(0.11, 0.16, count) ** 2 / book.sessions_per_year)
    memory, price, shock = rng.normal(size=(len(_PERSISTENCE), count + 1)), np.log(start), 0.0
    days, bars = sessions(book, first, last), []
    for session in days:
        news = rng.normal(size=memory.shape)
        news[:, 0] = 0.8 * news[:, 0] - 0.6 * shock
        memory = _PERSISTENCE[:, None] * memory + np.sqrt(1 - _PERSISTENCE[:, None] ** 2) * news
        daily = np.exp(base + 0.33 * memory[:, 0].sum() + 0.10 * memory[:, 1:].sum(0))
        variance = daily * _shape(session, book)[:, None] * _clustering(rng, session, book)

        moves = np.repeat(np.sqrt(variance / _TRADES_PER_BAR), _TRADES_PER_BAR, axis=0)
        moves *= _correlated(rng, len(moves), count)
        for at in rng.integers(len(moves), size=rng.poisson(0.25)):
            moves[at] += 0.35 * np.sqrt(daily) * _correlated(rng, 1, count)[0]
        if session.ends[-1] - session.starts[0] < 22 * 60 * MINUTE:
            price = price + 0.5 * np.sqrt(daily) * _correlated(rng, 1, count)[0]
        path = price + np.concatenate([np.zeros((1, count)), moves.cumsum(0)])
        shock = float(np.clip(((path[-1] - price) / np.sqrt(daily)).mean(), -3, 3))
        price = path[-1]

        trades = np.maximum(np.round(np.exp(path) / tick), 1) * tick
        within = trades[1:].reshape(-1, _TRADES_PER_BAR, count)
        opens = trades[:-1:_TRADES_PER_BAR]
        activity = (variance * book.bars_per_session / np.exp(base)) ** 0.6
        volume = np.ceil(800 * activity * rng.lognormal(0, 0.35, variance.shape))
        high, low = np.maximum(within.max(1), opens), np.minimum(within.min(1), opens)
        bars.append(np.stack([opens, high, low, within[:, -1], volume]))

    ends = np.concatenate([session.ends for session in days])
    fields = np.concatenate(bars, axis=1).round(8)
    return pl.DataFrame(
        {
            "instrument": pl.Series(book.instruments).gather(
                np.repeat(np.arange(count), len(ends))
            ),
            "ts": pl.Series(np.tile(ends, count)).cast(pl.Datetime("us", "UTC")),
            "contract": "",
            **{
                name: values.T.ravel()
                for name, values in zip(
                    ("open", "high", "low", "close", "volume"), fields, strict=True
                )
            },
        }
    ).with_columns(bar_seconds=pl.lit(60 * book.bar_minutes, pl.Int32))


def _shape(session: Session, book: Book) -> Floats:
    """Each step's share of a day's variance: a busy open and close, and the US data and open."""
    place = (session.slots + 0.5) / book.bars_per_session
    shape = 0.55 + 1.1 * np.exp(-place / 0.08) + 0.5 * np.exp((place - 1) / 0.08)
    for hour, size, minutes in ((time(8, 30), 1.2, 8), (time(9, 30), 1.3, 60)):
        since = (session.starts - micros(datetime.combine(session.date, hour, _NEW_YORK))) / MINUTE
        shape += size * (since >= 0) * np.exp(-np.abs(since) / minutes)
    return np.asarray(shape / (0.85 * book.bars_per_session))


def _clustering(rng: np.random.Generator, session: Session, book: Book) -> Floats:
    """(K, n) factors of mean 1, whose logarithms have a half-life of 45 minutes."""
    keep, steps = 0.5 ** (book.bar_minutes / 45), len(session.slots)
    noise = _correlated(rng, steps, len(book.instruments))
    noise[1:] *= np.sqrt(1 - keep**2)
    growth = keep ** -np.arange(steps, dtype=float)[:, None]
    return np.asarray(np.exp(0.55 * (noise * growth).cumsum(0) / growth - 0.55**2 / 2))


def _correlated(rng: np.random.Generator, rows: int, count: int) -> Floats:
    """Standard normals with a correlation of 0.8 between columns."""
    return np.asarray(
        0.8**0.5 * rng.normal(size=(rows, 1)) + 0.2**0.5 * rng.normal(size=(rows, count))
    )
