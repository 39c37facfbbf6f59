"""Portfolios at some checkpoints: each leg's price and notional, and the law of their spreads."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from rvcast.pipeline.common.arrays import Flags, Floats, Ints
from rvcast.pipeline.models.risk.expiries import prior_law
from rvcast.pipeline.models.risk.labels import STATUSES, Labels
from rvcast.pipeline.models.risk.law import Spreads
from rvcast.pipeline.models.risk.portfolios import Portfolios


@dataclass(frozen=True, eq=False)
class Holdings:
    """P portfolios at B origins. Of their m legs, the last e are expiries."""

    held: Portfolios
    labels: Labels
    prices: Floats  # (B, m)
    notionals: Floats  # (B, P, m) NaN for want of a price
    spreads: Spreads
    leaders: NDArray[np.object_]  # (B, m) the leader's contract, for an expiry that has one
    levels: Floats  # (B, m) an expiry's spread to it; NaN if unknown, and 0 for an instrument
    learned: Flags  # (B, m) false for an expiry whose spread is the prior's

    @classmethod
    def of(cls, held: Portfolios, labels: Labels, prices: Floats, variances: Floats) -> Self:
        """Value portfolios, given the instruments' prices (B, n) and variances (B, H, n)."""
        origins, horizons, count = variances.shape
        owners = np.array([labels.instruments.index(leg.instrument) for leg in held.legs])
        shape, extra = (origins, len(owners)), len(owners) - count
        leaders, levels, learned = np.full(shape, None), np.zeros(shape), np.ones(shape, bool)
        beta, covariance = (np.zeros((origins, horizons, *[extra] * rank)) for rank in (1, 2))
        for column in np.unique(owners[count:]):
            [own] = np.nonzero(owners[count:] == column)
            wanted = [held.legs[count + place].contract for place in own]
            bars = held.bars.get(labels.instruments[column])
            for b in range(origins):
                when = labels.dates[b].item(), labels.checkpoints[b], labels.horizon_ends[b]
                followed = prices[b, column], variances[b, :, column]
                law = (
                    bars.law(wanted, *when, *followed, labels.horizons)
                    if bars
                    else prior_law(len(own), variances[b, :, column])
                )
                cells = b, count + own
                leaders[cells], levels[cells], learned[cells] = law.leader, law.level, law.learned
                beta[b][:, own], covariance[b][:, own[:, None], own] = law.beta, law.covariance
        priced = prices[:, owners] * np.exp(np.nan_to_num(levels))
        spreads = Spreads(owners[count:], beta, covariance)
        return cls(held, labels, priced, held.valued(priced), spreads, leaders, levels, learned)

    @property
    def owners(self) -> Ints:
        """The instrument of each leg, as its place in the book."""
        return np.append(np.arange(len(self.labels.instruments)), self.spreads.owners)

    @property
    def is_series(self) -> Flags:
        """Whether each leg (B, m) is the very contract that the book follows."""
        contracts = np.array([leg.contract for leg in self.held.legs], dtype=object)
        return np.asarray((contracts == "") | (self.leaders == contracts))

    def status(self) -> Ints:
        """Return (B, H, P) the worst status among each portfolio's legs."""
        of_legs = np.maximum(
            self.labels.status[..., self.owners], ~self.learned[:, None] * STATUSES.index("young")
        )
        return np.asarray(np.where(self.held.listed, of_legs[:, :, None], 0).max(-1))

    def remarks(self, origin: int = 0) -> list[list[str]]:
        """Say, for each portfolio, which of its expiries have the prior for want of bars."""
        return [
            [
                f"{leg.name} has too few bars beside the contract that {leg.instrument} follows. "
                "Its spread to that one has a cautious prior, so the risk may be far too high"
                + (", and its price is that one's" if np.isnan(level) else "")
                + ". Ingest the bars of both expiries."
                for leg, level, weak in zip(
                    self.held.legs, self.levels[origin], listed & ~self.learned[origin], strict=True
                )
                if weak
            ]
            for listed in self.held.listed
        ]

    def spread_paths(self, origins: Ints, times: Ints) -> Floats:
        """Return (B, T, m) how far each leg's spread has moved from B origins by time keys (B, T).

        It is NaN until an expiry has had a bar after the checkpoint.
        """
        paths = np.zeros((*times.shape, len(self.held.legs)))
        for row, column in zip(*np.nonzero(~self.is_series[origins]), strict=True):
            leg, b = self.held.legs[column], origins[row]
            level, since = self.levels[b, column], self.labels.checkpoints[b]
            paths[row, :, column] = (
                np.nan
                if np.isnan(level)
                else self.held.bars[leg.instrument].moves(
                    leg.contract, self.leaders[b, column], level, since, times[row]
                )
            )
        return paths
