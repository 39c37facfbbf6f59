"""The law of the instruments' returns over each horizon, and what follows for any portfolio."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from rvcast.pipeline.common.arrays import Floats, Ints
from rvcast.pipeline.models.risk.aggregation import Aggregation
from rvcast.pipeline.models.risk.tails import standard_figures
from rvcast.pipeline.models.risk.worst import worst_points
from rvcast.pipeline.workspace.settings.horizons import Horizon


@dataclass(frozen=True, eq=False)
class PortfolioFigures:
    """The risk of P portfolios at B origins and H horizons. A loss is a negative profit."""

    variance: Floats  # (B, H, P) the expected sum of squared step profits
    quantiles: Floats  # (B, H, P, 4)
    worst: Floats  # (B, H, P, 2) the 1% and 5% quantiles of the lowest profit on the way
    contributions: Floats  # (B, H, P, m) each leg's mean profit in the portfolio's worst 2.5%

    @property
    def shortfall(self) -> Floats:
        return np.asarray(self.contributions.sum(-1))


@dataclass(frozen=True, eq=False)
class Spreads:
    """The return of each of e expiries is 1 + β times its instrument's, plus a part of its own."""

    owners: Ints  # (e,) the instruments
    beta: Floats  # (B, H, e)
    covariance: Floats  # (B, H, e, e) of their own parts

    def split(self, notionals: Floats) -> tuple[Floats, Floats]:
        """Part notionals (B, P, n + e) into (B, H, P, n) on the instruments, and their own parts.

        The second result (B, H, P, e) is each own part's covariance with the portfolio's profit.
        """
        count = notionals.shape[-1] - len(self.owners)
        in_expiries = notionals[:, None, :, count:]
        through = (in_expiries * (1 + self.beta[:, :, None])) @ np.eye(count)[self.owners]
        return notionals[:, None, :, :count] + through, in_expiries @ self.covariance


@dataclass(frozen=True, eq=False)
class ReturnLaw:
    """The joint law of n log returns, at B origins and H horizons."""

    variances: Floats  # (B, H, n)
    correlation: Floats  # (B, H, n, n)
    factor: Floats  # (B, n) the market's portfolio, in standard deviations
    tails: Floats  # (B, H, 3, 3)
    steps: Ints  # (B, H) the length of each horizon
    aggregation: Aggregation

    def covariance(self) -> Floats:
        """Return (B, H, n, n) expected sums of the products of step returns."""
        deviation = np.sqrt(self.variances)
        return np.asarray(self.correlation * (deviation[..., None] * deviation[..., None, :]))

    def return_quantiles(self) -> Floats:
        """Return (B, H, n, 4) quantiles of each instrument's log return."""
        alone = np.eye(self.variances.shape[-1])
        standard = self._standard_figures(self.correlation, np.ones_like(self.variances))
        deviation = np.sqrt(self.variances * self._variance_ratio(alone))
        return np.asarray(deviation[..., None] * standard[..., :4])

    def portfolios(
        self, notionals: Floats, spreads: Spreads | None = None, horizons: Sequence[Horizon] = ()
    ) -> PortfolioFigures:
        """Return the risk of holding notionals (B, P, m): in the instruments, then in `spreads`.

        Each figure is the profit in one scenario: the portfolio's log return is at that quantile,
        and each leg has moved by its beta to the portfolio. The scenario is valued in simple
        returns, so one position's quantiles are exactly those of its price. Past the close, none of
        `horizons` has a narrower range than the one before it.
        """
        none = np.zeros((*self.steps.shape, 0, 0))
        spreads = spreads or Spreads(np.zeros(0, int), none.sum(-1), none)
        deviation = np.sqrt(self.variances)[:, :, None]
        outright, own = spreads.split(notionals)
        exposures = outright * deviation
        loaded = exposures @ self.correlation
        common = np.maximum((loaded * exposures).sum(-1), 0)
        apart = np.maximum((own * notionals[:, None, :, deviation.shape[-1] :]).sum(-1), 0)
        scale = _root(common + apart)
        standard = self._standard_figures(loaded, scale)
        ratio = self._variance_ratio(exposures)
        whole = _root(ratio * common + apart)[..., None]
        # A night has heavier tails than a day, which can outweigh the day's greater variance.
        nested = [0, *(place for place, horizon in enumerate(horizons) if horizon.crosses_close)]
        for shorter, longer in pairwise(nested):
            least = np.abs(standard[:, shorter]) * whole[:, shorter] / whole[:, longer]
            standard[:, longer] *= np.maximum(least / np.abs(standard[:, longer]), 1)
        worst = worst_points(standard[..., :2], self.steps[..., None], apart / scale**2)

        # Each leg's covariance with the profit, over the whole horizon and not step by step.
        shared = ratio[..., None] * deviation * loaded
        of_expiries = shared[..., spreads.owners] * (1 + spreads.beta[:, :, None]) + own
        moves = np.concatenate([shared, of_expiries], -1) / whole
        scenarios = np.concatenate([worst, standard], -1)[..., None] * moves[..., None, :]
        profits = notionals[:, None, :, None] * np.expm1(scenarios)
        totals = profits.sum(-1)
        return PortfolioFigures(
            common + apart, totals[..., 2:6], totals[..., :2], profits[..., 6, :]
        )

    def _standard_figures(self, loaded: Floats, scale: Floats) -> Floats:
        """Return (B, H, P, 5) figures in units of `scale`. `loaded` is exposures @ correlation."""
        factor = self.factor[:, None, :, None]
        market_scale = np.sqrt(factor.swapaxes(-1, -2) @ self.correlation @ factor)
        market_correlation = (loaded @ factor / market_scale)[..., 0] / scale
        return standard_figures(self.tails, np.clip(market_correlation, -1, 1))

    def _variance_ratio(self, exposures: Floats) -> Floats:
        """Return (B, H, P) the variance over each horizon, as a ratio to the sum of its steps'."""
        excess = self.aggregation.long_ratio(exposures) - 1
        return np.asarray(1 + self.aggregation.reach(self.steps)[..., None] * excess)


def _root(variance: Floats) -> Floats:
    """Return a deviation to divide by, which is 1 where there is no risk."""
    return np.sqrt(np.where(variance > 0, variance, 1))
