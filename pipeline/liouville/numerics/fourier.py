"""Quantiles and CDFs of R·B, with B ~ Beta(a, A − a), by Fourier series in logs.

log R + log B is a sum of independent terms, so its characteristic function is a product, and that
of log B is Γ(a + it) Γ(A) / (Γ(a) Γ(A + it)). One inverse FFT tabulates the CDF and the density
over an interval that holds all the mass, and cubic Hermite interpolation reads the table.
The CDF is good to about 1e-7, and a quantile between 0.001 and 0.999 to about 1e-6, relative.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.fft import irfft
from scipy.special import digamma, gammaln, loggamma, zeta

from rvcast.pipeline.common.arrays import Complexes, Floats, Ints
from rvcast.pipeline.liouville.laws.lognormal import SmoothLaw, frequencies

_DEPTH = 17.0  # The bounds that use it are loose: the mass left out is nearer 1e-9.
_COUNTS = np.array([16, 24, 32, 48, 64, 96, 128, 192, 256, 512, 1024, 4096, 16384, 65536])
_OVERSAMPLING = 8
_TABLE_CELLS = 2**17  # Tables of this size stay in the processor's cache.


def quantiles(law: SmoothLaw, a: Floats, total: Floats, levels: Floats) -> Floats:
    """Give quantiles of log(R·B): shape (L, B, n) from a (B, n), total (B,) and levels (L,)."""
    result = np.empty((len(levels), *a.shape))
    for rows, table in _tables(law, a, total):
        result[:, rows] = table.quantiles(levels).T.reshape(len(levels), len(rows), -1)
    return result


def cdf(law: SmoothLaw, a: Floats, total: Floats, u: Floats) -> Floats:
    """Give P(log(R·B) ≤ u), for u of shape (P, B, n)."""
    result = np.empty(u.shape)
    for rows, table in _tables(law, a, total):
        points = u[:, rows].reshape(len(u), len(rows) * a.shape[1])
        result[:, rows] = table.cdf(points.T).T.reshape(len(u), len(rows), a.shape[1])
    return result


@dataclass(frozen=True)
class _CdfTable:
    """Rows of CDFs at low + i·step, with their slopes per step."""

    low: Floats
    step: Floats
    value: Floats
    slope: Floats

    def cdf(self, u: Floats) -> Floats:
        last = self.value.shape[1] - 1
        position = (u - self.low) / self.step
        inside = np.clip(np.nan_to_num(position), 0, last)
        cell = np.minimum(inside.astype(int), last - 1)
        c0, c1, c2, c3 = self._cubic(cell)
        s = inside - cell
        value = np.clip(c0 + s * (c1 + s * (c2 + s * c3)), 0, 1)
        return np.select([position >= last, position > 0, position <= 0], [1, value, 0], np.nan)

    def quantiles(self, levels: Floats) -> Floats:
        rows, size = self.value.shape
        # Lifting each row above the one before lets one search serve them all.
        row = np.arange(rows)[:, None]
        found = np.searchsorted((self.value + 2 * row).ravel(), levels + 2 * row)
        cell = np.clip(found - size * row - 1, 0, size - 2)
        c0, c1, c2, c3 = self._cubic(cell)
        s = np.clip((levels - c0) / np.maximum(c1 + c2 + c3, 1e-300), 0, 1)
        for _ in range(2):
            error = c0 - levels + s * (c1 + s * (c2 + s * c3))
            s = np.clip(s - error / np.maximum(c1 + s * (2 * c2 + 3 * s * c3), 1e-300), 0, 1)
        return np.asarray(self.low + (cell + s) * self.step)

    def _cubic(self, cell: Ints) -> tuple[Floats, Floats, Floats, Floats]:
        row = np.arange(len(cell))[:, None]
        start, rise = self.value[row, cell], self.value[row, cell + 1] - self.value[row, cell]
        left, right = self.slope[row, cell], self.slope[row, cell + 1]
        return start, left, 3 * rise - 2 * left - right, left + right - 2 * rise


def _tables(law: SmoothLaw, a: Floats, total: Floats) -> Iterator[tuple[Ints, _CdfTable]]:
    """Tabulate the batch, in groups of laws that need the same number of harmonics."""
    whole = total[:, None]
    centre = digamma(a) - digamma(whole)
    reach = np.sqrt(2 * _DEPTH * np.maximum(zeta(2, a) - zeta(2, whole), 0))
    law_low, law_high = (np.reshape(bound, (-1, 1)) for bound in law.log_bounds())
    # log B is sub-gamma on the left, with scale 1/a, and sub-Gaussian on the right.
    low = law_low + centre - reach - np.where(a < whole, _DEPTH / a, 0)
    period = (law_high + np.minimum(centre + reach, 0) - low).max(1)

    highest = np.multiply.outer(_COUNTS, 2 * np.pi / period)
    spent = _log_beta_cf(a.max(1, keepdims=True), total, highest)[..., 0].real < -_DEPTH
    enough = spent | (highest >= law.bandwidth())
    enough[-1] = True
    counts = _COUNTS[enough.argmax(0)]

    for count in np.unique(counts).tolist():
        group = np.flatnonzero(counts == count)
        chunk = max(1, _TABLE_CELLS // (_OVERSAMPLING * count * a.shape[1]))
        for rows in np.split(group, range(chunk, len(group), chunk)):
            t = frequencies(period[rows], count)
            shifted = _log_beta_cf(a[rows], total[rows], t) - 1j * t[..., None] * low[rows]
            harmonics = law.take(rows).harmonics(period[rows], count)[..., None] * np.exp(shifted)
            yield rows, _tabulate(harmonics.reshape(count, -1).T, low[rows], period[rows])


def _log_beta_cf(a: Floats, total: Floats, t: Floats) -> Complexes:
    """Give log E[B^(it)], of shape (count, B, n), for t of shape (count, B)."""
    shared = gammaln(total) - loggamma(total + 1j * t)
    return np.asarray(loggamma(a + 1j * t[..., None]) - gammaln(a) + shared[..., None])


def _tabulate(harmonics: Complexes, low: Floats, period: Floats) -> _CdfTable:
    rows, count = harmonics.shape
    size = _OVERSAMPLING * count
    spectra = np.zeros((2, rows, size // 2 + 1), dtype=complex)
    spectra[0, :, 0] = 1
    spectra[0, :, 1 : count + 1] = harmonics.conj()
    spectra[1, :, 1 : count + 1] = harmonics.conj() * (
        size / (2j * np.pi * np.arange(1, count + 1))
    )
    slope, wave = irfft(spectra, size)
    value = wave + (np.arange(size) / size - wave[:, :1])
    return _CdfTable(
        low.reshape(-1, 1), np.repeat(period / size, low.shape[1])[:, None], value, slope
    )
