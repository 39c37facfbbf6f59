"""The correlation of the steps to come: the past's and today's, adjusted for the volatility.

A calm market's correlation understates a turbulent one's, because the variance that turbulence
adds is mostly common. So the blend R becomes R + κ R² / ‖R‖, rescaled to a unit diagonal.
That multiplies the variance of the strongest factor by about 1 + κ, that of a sector by less, and
leaves hedged portfolios and unrelated instruments as they were. It keeps R positive semi-definite
for any κ > −1. log(1 + κ) is linear in how far the forecast volatility is above the past's.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from rvcast.pipeline.common.arrays import Floats
from rvcast.pipeline.market.grid import Grid, running_sum
from rvcast.pipeline.market.quality import Quality
from rvcast.pipeline.models.inputs.origins import Origins
from rvcast.pipeline.models.risk.constants import RISK
from rvcast.pipeline.models.risk.predictors import RiskPredictors, tempered

# No eigenvalue is below this, so a matrix stays positive definite in single precision.
_RIDGE = 4e-6


@dataclass(frozen=True, eq=False)
class Blend:
    """The correlation of past sessions and of today so far, at B origins."""

    correlation: Floats  # (B, n, n)
    span: Floats  # (B, H, n) the usual variance over each horizon, in mean steps
    calm: Floats  # (B, n) the log variance of a mean step that needs no adjustment, or NaN

    @classmethod
    def at(cls, past: RiskPredictors, today: Grid, origins: Origins) -> Self:
        """Add today's observed steps to the past, pair by pair, the newest weighing most."""
        session, steps = origins.session, np.arange(len(today.slots))
        shape, regular = past.shape[:, today.slots], past.shape.shape[1]
        # That a step was FLAT comes out only later, so today it counts as observed.
        known = (today.quality <= Quality.FLAT)[session] & (steps[:, None] < origins.seen[:, None])
        returns = np.where(known, (today.returns / np.sqrt(shape[..., None]))[session], 0)
        level = past.level[session]
        if np.isnan(level).any():  # An instrument on its first day has only today's level.
            own = (returns**2).sum(1) / np.maximum(known.sum(1), 1)
            level = np.where(np.isnan(level) & (own > 0), own, level)
        standard = tempered(returns / np.sqrt(np.nan_to_num(level, nan=1))[:, None], known)

        age = np.maximum(origins.step[:, None] - 1 - steps, 0) / regular
        weights = (RISK.today_weight / regular * np.exp(-age / RISK.today_memory))[
            ..., None
        ] * known
        weighted = (standard * weights).swapaxes(1, 2)
        # Entry (i, j) is the variance of i over the steps that it shares with j.
        squares = 1 + (weighted * standard.swapaxes(1, 2)) @ known
        products = past.correlation[session] + weighted @ standard
        sample = level * np.einsum("bjj->bj", squares) / (1 + weights.sum(1))
        calm = RISK.slope_on_sample * np.log(sample) + RISK.slope_on_year * np.log(
            past.year_level[session]
        )
        running = np.broadcast_to(
            running_sum(shape)[..., None], (len(today), len(steps) + 1, level.shape[1])
        )
        return cls(
            products / np.sqrt(squares * squares.swapaxes(1, 2)),
            origins.ahead(running),
            calm / (RISK.slope_on_sample + RISK.slope_on_year),
        )

    def matrices(self, mean: Floats, intercept: Floats) -> Floats:
        """Return (B, H, n, n) positive definite correlations, given the variances (B, H, n)."""
        values, vectors = np.linalg.eigh(self.correlation)
        values = np.maximum(values, 0)[:, None]
        strength = values / np.linalg.norm(values, axis=-1, keepdims=True)
        kappa = adjustment(intercept + turbulence(mean, self.span, self.calm))
        loadings = (
            vectors[:, None] * np.sqrt(values * (1 + kappa[..., None] * strength))[:, :, None]
        )
        loadings /= np.linalg.norm(loadings, axis=-1, keepdims=True)
        matrices = (1 - _RIDGE) * (loadings @ loadings.swapaxes(-1, -2))
        if (self.span != self.span[..., :1]).any():
            # The horizon of a lagging feed starts earlier, and only the shared steps co-move.
            ratio = self.span[..., None] / self.span[..., None, :]
            matrices *= np.sqrt(np.minimum(ratio, 1 / ratio))
        np.einsum("bhjj->bhj", matrices)[:] = 1
        # Rounded as they will be stored, so that the store gives the same answers as the model.
        return np.asarray(matrices.astype(np.float32), dtype=float)


def turbulence(mean: Floats, span: Floats, calm: Floats) -> Floats:
    """Return (..., H): the part of log(1 + κ) that is due to the forecast variances `mean`."""
    excess = np.log(mean / span) - calm[..., None, :]
    known = np.isfinite(excess)
    average = np.where(known, excess, 0).sum(-1) / np.maximum(known.sum(-1), 1)
    return np.asarray((RISK.slope_on_sample + RISK.slope_on_year) * average)


def adjustment(log_factor: Floats) -> Floats:
    """Return κ from log(1 + κ), within bounds."""
    return np.expm1(np.clip(log_factor, -RISK.largest_log_adjustment, RISK.largest_log_adjustment))
