"""Realized measures, against their definitions and in simulations with jumps or noise."""

import numpy as np
import polars as pl
import pytest
from scipy import special, stats

from rvcast.pipeline.market.measures.signature import signature
from tests.market.markets import bars_at, grid, one, step_ends

BOOK, MINUTES, DAYS = one(), 480, 300
VARIANCE = 1e-4
TS = (step_ends(BOOK, DAYS)[:, None] - 60_000_000 * np.arange(5)[::-1]).ravel()


def market(jump=0.0, noise=0.0, days=DAYS):
    """One-minute bars with a daily variance of `VARIANCE`, and their returns (days, minutes)."""
    rng = np.random.default_rng(0)
    moves = rng.normal(0, np.sqrt(VARIANCE / MINUTES), (days, MINUTES))
    moves[np.arange(days), rng.integers(10, MINUTES - 10, days)] += jump
    price = np.cumsum(np.append(0, moves)) + rng.normal(0, noise, moves.size + 1)
    bars = bars_at(TS[: moves.size], np.exp(price[1:]), open=np.exp(price[:-1]), bar_seconds=60)
    return bars, np.diff(price).reshape(days, MINUTES)


def test_each_measure_equals_its_definition():
    bars, moves = market(jump=0.004, noise=3e-4, days=3)
    x, row = moves[1], grid(BOOK, bars)[0].row(1, named=True)
    r, n, path = np.abs(x.reshape(-1, 5).sum(1)), len(x), np.append(0, np.cumsum(x))
    k, threes = len(r), np.array([r[:-2], r[1:-1], r[2:]])
    bipower = np.pi / 2 * k / (k - 1) * r[1:] @ r[:-1]
    moment = 2 ** (2 / 3) * special.gamma(7 / 6) / special.gamma(1 / 2)
    tripower = k * k / (k - 2) * (threes.prod(0) ** (4 / 3)).sum() / moment**3
    z = (1 - bipower / (r @ r)) / np.sqrt(0.6089938 * max(1, tripower / bipower**2) / k)
    subsampled = np.mean([np.sum(np.diff(path[[0, *range(o, n, 5), n]]) ** 2) for o in range(5)])
    lags = int(np.ceil(3.5134 * (x @ x / (2 * n) / subsampled) ** 0.4 * n**0.6))
    apart = np.abs(np.subtract.outer(np.arange(n), np.arange(n))) / (lags + 1)
    parzen = np.where(apart <= 0.5, 1 - 6 * apart**2 + 6 * apart**3, 2 * (1 - apart).clip(0) ** 3)
    expected = {
        "medrv": 1.4193583 * k / (k - 2) * (np.median(threes, axis=0) ** 2).sum(),
        "minrv": 2.7519384 * k / (k - 1) * (np.minimum(r[1:], r[:-1]) ** 2).sum(),
        "jump_z": z,
        "jump_p_value": stats.norm.sf(z),
        "rv_subsampled": subsampled,
        "realized_kernel": x @ parzen @ x,
    }
    assert {name: row[name] for name in expected} == pytest.approx(expected, rel=1e-6, abs=0)


def test_medrv_and_minrv_recover_the_variance_without_its_jumps():
    rows, _ = grid(BOOK, market(jump=0.01)[0])
    assert rows["rv"].mean() == pytest.approx(2 * VARIANCE, rel=0.04)
    assert rows.select("medrv", "minrv").mean().row(0) == pytest.approx([VARIANCE] * 2, rel=0.07)
    assert (rows["jump_p_value"] < 0.01).mean() > 0.9


def test_without_jumps_or_noise_every_measure_is_unbiased_and_the_test_has_its_size():
    rows, _ = grid(BOOK, market()[0])
    means = rows.select("medrv", "minrv", "rv_subsampled", "realized_kernel").mean().row(0)
    assert means == pytest.approx([VARIANCE] * 4, rel=0.035)
    assert 0.02 < (rows["jump_p_value"] < 0.05).mean() < 0.09
    assert rows["rv_subsampled"].std() < 0.9 * rows["rv"].std()


def test_the_kernel_recovers_the_variance_under_noise():
    rows, _ = grid(BOOK, market(noise=4e-4)[0])
    assert rows["rv"].mean() == pytest.approx(VARIANCE + 2 * 96 * 4e-4**2, rel=0.03)
    assert rows["realized_kernel"].mean() == pytest.approx(VARIANCE, rel=0.08)


def test_the_measures_of_finer_bars_are_null_without_them():
    rows, _ = grid(BOOK, bars_at(step_ends(BOOK, 2)))
    assert rows.select("rv_subsampled", "realized_kernel", "medrv").null_count().row(0) == (2, 2, 0)


def test_the_signature_shows_the_noise_at_each_interval():
    found = signature(BOOK, market(noise=4e-4, days=150)[0], [1, 5, 7, 30])
    assert found.select("instrument", "minutes", "sessions").row(2) == ("A", 7, 150)
    expected = VARIANCE + 2 * np.ceil(MINUTES / found["minutes"]) * 4e-4**2
    np.testing.assert_allclose(found["rv"], expected, rtol=0.08)


def test_the_signature_starts_at_the_bars_own_length_and_agrees_with_rv():
    bars = bars_at(step_ends(BOOK, 5)[40:])
    usable = grid(BOOK, bars)[0].filter(pl.col("usable"))
    first = signature(BOOK, bars).row(0, named=True)
    assert (first["minutes"], first["sessions"]) == (5, 4)
    assert first["rv"] == pytest.approx(usable["rv"].mean())
