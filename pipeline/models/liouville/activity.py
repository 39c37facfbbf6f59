"""The intraday clock rho and the activity m.

A session's squared returns, as shares X of their sum, are Dirichlet with parameters m_j rho_kj.
Any subset of the cells is Dirichlet too, so the cells of unobserved steps are simply left out.
A zero return is censored: it says only that the move was under half a tick.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import digamma, gammaln, zeta

from rvcast.pipeline.common.arrays import Flags, Floats
from rvcast.pipeline.models.constants.paper import PAPER


@dataclass(frozen=True, eq=False)
class Shares:
    """The cells of S sessions, as arrays of shape (S, K, n) that are zero where not `used`."""

    used: Floats
    share: Floats  # Of the whole session's variance, unobserved steps included.
    log_share: Floats  # Of the observed variance. For a zero return, where it is censored.
    censored: Floats

    @classmethod
    def of(cls, returns: Floats, observed: Flags, rv: Floats) -> Self:
        """Take the observed returns, and each session's RVs (S, n) with the gaps filled in."""
        squares = returns**2 * observed
        # A session's smallest move stands for its tick, so no tick size need be configured.
        tick = np.where(squares > 0, squares, np.inf).min(1, keepdims=True)
        used = observed & np.isfinite(tick)
        censored = used & (squares == 0)
        total = np.maximum(squares.sum((1, 2), keepdims=True), 1e-300)
        logs = np.log(np.where(used, np.where(censored, tick / 4, squares), 1) / total)
        logs -= _rounding_bias(squares, used, np.where(censored.any(1, keepdims=True), tick, 0))
        whole = np.maximum(np.nansum(rv, axis=1)[:, None, None], total)
        return cls(used * 1.0, squares / whole, logs * used, censored * 1.0)

    def series(self, columns: Flags) -> Self:
        """Take some of the series."""
        return (
            self if columns.all() else type(self)(*(v[..., columns] for v in vars(self).values()))
        )

    def sessions(self, rows: slice) -> Self:
        """Take some of the sessions."""
        return type(self)(*(values[rows] for values in vars(self).values()))


def _rounding_bias(squares: Floats, used: Flags, tick: Floats) -> Floats:
    """Give how far log X lies above its mean over the returns that round to the same ticks.

    These are Sheppard's corrections, to second order in the tick. `tick` (S, 1, n) is its square.
    """
    count = used.sum(1, keepdims=True)
    coarse = np.minimum(tick * count / np.maximum(squares.sum(1, keepdims=True), 1e-300), 2)
    inflation = (coarse * squares).sum((1, 2), keepdims=True) / np.maximum(
        squares.sum((1, 2), keepdims=True), 1e-300
    )
    own = np.where(squares > 0, tick / np.maximum(squares, 1e-300) / 12 + coarse / 6, 0)
    return np.asarray(own - inflation / 12)


def estimate(shares: Shares, method: str) -> tuple[Floats, Floats]:
    """Estimate rho, of shape (K, n), and m, of shape (n,), by `mle`, `joint` or `moments`.

    A series that has no observed step gets the average of the others', or those of normal returns.
    """
    _, steps, series = shares.used.shape
    rho, m = np.full((steps, series), 1 / steps), np.full(series, steps / 2)
    if (begun := shares.used.any((0, 1))).any():
        own_rho, own_m = _estimate(shares.series(np.asarray(begun)), method)
        rho[:], m[:] = own_rho.mean(1, keepdims=True), own_m.mean()
        rho[:, begun], m[begun] = own_rho, own_m
    return rho, m


def intraday_clock(share: Floats, used: Floats) -> Floats:
    """Estimate rho (K, n) by moments, from cells (S, K, n) as in `Shares`.

    A series that has no observed step gets the average of the others' clocks, or an even one.
    """
    rho = np.full(used.shape[1:], 1 / used.shape[1])
    if (begun := used.any((0, 1))).any():
        own = _clock(_mean_shares(share[..., begun], used[..., begun]))
        rho[:] = own.mean(1, keepdims=True)
        rho[:, begun] = own
    return rho


def _clock(mean: Floats) -> Floats:
    rho = np.maximum(mean / mean.sum(0), PAPER.least_share / len(mean))
    return np.asarray(rho / rho.sum(0))


def _mean_shares(share: Floats, used: Floats) -> Floats:
    """Average each cell's share (K, n) over the sessions that observed it."""
    total, count = share.sum(0), used.sum(0)
    level = total.sum(0) / count.sum(0)
    of_book = ((total / level).sum(1) + 1) / (count.sum(1) + 1)
    borrowed = PAPER.book_sessions * (1 - count / count.max())
    return np.asarray((total + borrowed * of_book[:, None] * level) / (count + borrowed))


def _estimate(shares: Shares, method: str) -> tuple[Floats, Floats]:
    mean = _mean_shares(shares.share, shares.used)
    rho = _clock(mean)
    if method == "moments":
        return rho, np.minimum(_moment_activity(shares, mean)[0], PAPER.most_activity * len(rho))
    m = _likeliest_activity(shares, rho)
    return _likeliest_cells(shares, m * rho) if method == "joint" else (rho, m)


def standard_errors(shares: Shares, method: str, rho: Floats, m: Floats) -> Floats:
    """Give the standard errors of m, by the sandwich estimator with one cluster per session.

    That of a series with no observed step is as large as its m.
    """
    errors, begun = m.copy(), np.asarray(shares.used.any((0, 1)))
    if begun.any():
        errors[begun] = _sandwich(shares.series(begun), method, rho[:, begun], m[begun])
    return errors


def _sandwich(shares: Shares, method: str, rho: Floats, m: Floats) -> Floats:
    alpha, weight = m * rho, (shares.used * rho).sum(1)
    count, censored = shares.used.sum(0), shares.censored.sum(0)
    first, second = _of_totals(weight, m)
    # Each session's score for each cell's parameter, and the cell's own information.
    scores = shares.log_share + shares.used * (first[:, None, None] - digamma(alpha))
    scores -= shares.censored / alpha
    information = np.maximum(count * zeta(2, alpha) - censored / alpha**2, 1e-9)
    if method == "moments":
        influence = _moment_activity(shares, alpha / m.sum())[1]
    elif method == "joint":
        direct, pull = (scores / information).sum(1), (1 / information).sum(0) * second.sum()
        influence = direct + np.outer(direct.sum(1), pull / (1 - pull.sum()))
    else:
        # The error in rho reaches m too.
        surplus = (shares.share - shares.used * alpha / m.sum()) / np.maximum(count, 1)
        of_rho = (surplus - rho * surplus.sum(1, keepdims=True)) * m.sum() / m
        moved = (rho * scores - alpha * information * of_rho).sum(1)
        influence = np.linalg.solve(_hessian(weight, count, censored, rho, m), moved.T).T
    return np.asarray(np.sqrt((influence**2).sum(0)))


def _likeliest_activity(shares: Shares, rho: Floats) -> Floats:
    """Maximise the log likelihood by Newton's method.

    It is Σ_d ln Γ(T_d) + Σ_cells [α ln X − ln Γ(α) − (if censored) ln α].
    """
    weight = np.einsum("dkj,kj->dj", shares.used, rho)
    count, logs, censored = shares.used.sum(0), shares.log_share.sum(0), shares.censored.sum(0)
    m = np.full(rho.shape[1], len(rho) / 4)
    for _ in range(100):
        alpha = m * rho
        gradient = (rho * (logs - count * digamma(alpha) - censored / alpha)).sum(0)
        gradient += _of_totals(weight, m)[0] @ weight
        change = np.linalg.solve(_hessian(weight, count, censored, rho, m), -gradient)
        # Where the likelihood is not concave, Newton's step would go downhill.
        change = change if change @ gradient >= 0 else 0.2 * m * np.sign(gradient)
        m, before = np.minimum(np.clip(m + change, m / 3, m * 3), PAPER.most_activity * len(rho)), m
        if (np.abs(m - before) < 1e-9 * m).all():
            break
    return np.asarray(m)


def _of_totals(weight: Floats, m: Floats) -> tuple[Floats, Floats]:
    """Give the first two derivatives of ln Γ at each session's total activity."""
    total = weight @ m
    total = np.where(total > 0, total, 1)
    return digamma(total), zeta(2, total)


def _hessian(weight: Floats, count: Floats, censored: Floats, rho: Floats, m: Floats) -> Floats:
    own = (count * rho**2 * zeta(2, m * rho)).sum(0) - censored.sum(0) / m**2
    return np.asarray((weight.T * _of_totals(weight, m)[1]) @ weight - np.diag(own))


def _likeliest_cells(shares: Shares, start: Floats) -> tuple[Floats, Floats]:
    """Maximise the same likelihood over every cell's parameter."""
    from scipy.optimize import minimize

    used = shares.used.reshape(len(shares.used), -1)
    used = used[used.any(1)]
    count, logs, censored = (
        used.sum(0),
        shares.log_share.sum(0).ravel(),
        shares.censored.sum(0).ravel(),
    )

    def loss(log_alpha: Floats) -> tuple[float, Floats]:
        alpha = np.exp(log_alpha)
        total = used @ alpha
        value = gammaln(total).sum() + alpha @ logs - count @ gammaln(alpha) - censored @ log_alpha
        slope = alpha * (digamma(total) @ used + logs - count * digamma(alpha)) - censored
        return -value / len(used), -slope / len(used)

    floor = np.log(PAPER.least_share * start.mean(0) * np.ones_like(start)).ravel()
    bounds = [(least, np.log(100 * PAPER.most_activity)) for least in floor]
    best = minimize(loss, np.log(start.ravel()), jac=True, bounds=bounds, tol=1e-12)
    alpha = np.exp(best.x).reshape(start.shape)
    return alpha / alpha.sum(0), alpha.sum(0)


def _moment_activity(shares: Shares, mean: Floats) -> tuple[Floats, Floats]:
    """Solve E[Σ X²] = (1 + T Σ p²) / (1 + T) for m, where p = E[X].

    Also returns each session's influence on m.
    """
    p = mean / mean.sum()
    rows = shares.used.any((1, 2))
    kept, observed = shares.share[rows], np.tensordot(shares.used[rows], p**2) / (p**2).sum()
    concentration, parts = (kept**2).sum((1, 2)) / observed, kept.sum(1)
    q, base = concentration.mean(), (p**2).sum()
    excess = max(q - base, 1e-12)
    total, slope = (1 - q) / excess, (base - 1) / excess**2
    influence = slope * np.outer(concentration - q, p.sum(0)) + total * (parts - parts.mean(0))
    return total * p.sum(0), influence / len(kept)
