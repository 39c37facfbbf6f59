"""Grids for the models' tests, made without a store."""

from datetime import date, timedelta

import numpy as np

from rvcast.pipeline.market import clock
from rvcast.pipeline.market.grid import Grid, running_sum
from rvcast.pipeline.market.sampling.rows import book_rows
from rvcast.pipeline.models.fitting import history_of
from rvcast.pipeline.sources.simulated import simulate

START = date(2020, 1, 6)


def grid_of(returns):
    """A grid with these returns (S, K, n), on consecutive weekdays, with no faults."""
    sessions, steps, series = returns.shape
    absent = np.full(returns.shape, np.nan)
    return Grid(
        dates=np.busday_offset(START, np.arange(sessions)),
        slots=np.arange(steps),
        returns=returns,
        quality=np.zeros(returns.shape, dtype=int),
        seen=np.broadcast_to(np.arange(1, steps + 1)[:, None], returns.shape).copy(),
        fine=absent,
        ranges=absent,
        volume=absent,
        prices=100 * np.exp(running_sum(returns)),
        gap=absent[:, 0],
        complete=np.ones((sessions, series), dtype=bool),
    )


def drawn_from_the_paper(rng, sessions, m, rho):
    """Returns whose squares are exactly the paper's model, with a HAR law for the log total."""
    y = np.full(sessions + 300, -9.0)
    for t in range(22, len(y)):
        lags = y[t - 1], y[t - 5 : t].mean(), y[t - 22 : t].mean()
        y[t] = -0.9 + np.dot([0.35, 0.35, 0.2], lags) + 0.45 * rng.normal()
    shares = rng.dirichlet((m * rho).ravel(), sessions).reshape(sessions, *rho.shape)
    return np.sqrt(np.exp(y[300:, None, None]) * shares) * rng.choice([-1, 1], shares.shape)


def realistic_grid(book, sessions, seed=0):
    """The simulated market's grid, with ranges, volume and gaps."""
    last = START + timedelta(days=sessions * 7 // 5 - 1)
    bars = simulate(book, START, last, seed)
    rows, _ = book_rows(book, bars, clock.now())
    return history_of(rows, book)
