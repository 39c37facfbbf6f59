"""Past outcomes of test portfolios, from which the correlation adjustment and tails are learned.

They are the market's portfolio, and the sum and the difference of neighbouring instruments,
as in the composite likelihood of Pakel, Shephard, Sheppard and Engle (2021). What they need of
each past correlation matrix is a few numbers, so a refit never handles the matrices again.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from rvcast.pipeline.common.arrays import Flags, Floats, Ints
from rvcast.pipeline.market.grid import Grid, running_sum
from rvcast.pipeline.models.inputs.origins import Origins
from rvcast.pipeline.models.risk.constants import RISK
from rvcast.pipeline.models.risk.correlation import Blend
from rvcast.pipeline.models.risk.predictors import RiskPredictors


def first_legs(count: int) -> Ints:
    """Return the first instrument of each pair. The second is the next in the book."""
    return np.linspace(0, count - 2, min(count - 1, RISK.most_pairs)).round().astype(int)


@dataclass(frozen=True, eq=False)
class PastOutcomes:
    """S sessions, C origins in each, H horizons, n instruments and m pairs. R² is over ‖R‖."""

    span: Floats  # (S, C, H, n) and `calm` (S, C, n), as in `Blend`
    calm: Floats
    holdings: Floats  # (S, 1, 1, n) amounts that had equal risk over the past year
    returns: Floats  # (S, C, H, n) of these holdings
    valid: Flags  # (S, C, H, n)
    realized: Floats  # (S, C, H, 2, m) the realized variance of each pair's sum and difference
    pair_terms: Floats  # (S, C, 1, 4, m) the pair's entries of R and R², and each leg's of R²
    factor: Floats  # (S, 1, 1, n) without the instruments that had gaps in the session
    market_terms: Floats  # (S, C, 1, 3) its variance by R, by R², and by the diagonal of R²

    @classmethod
    def of(cls, past: RiskPredictors, days: Grid, origins: Origins) -> Self:
        """Work out the outcomes of some sessions, at the same origins in each."""
        blend, observed = Blend.at(past, days, origins), days.observed
        matrix = blend.correlation
        norm = np.sqrt(np.einsum("bij,bij->b", matrix, matrix))[:, None]
        own = np.einsum("bij,bij->bi", matrix, matrix) / norm
        a = first_legs(matrix.shape[1])
        b = a + 1
        cross = np.einsum("bij,bij->bi", matrix[:, a], matrix[:, b]) / norm
        pair_terms = np.stack([matrix[:, a, b], cross, own[:, a], own[:, b]], 1)

        factor = past.factor * (observed.mean(1) >= RISK.least_observed)
        held = factor[origins.session]
        loaded = np.einsum("bij,bj->bi", matrix, held)
        mean_own = (held**2 * own).sum(1) / np.maximum((held**2).sum(1), 1e-300)
        market_terms = np.stack([(held * loaded).sum(1), (loaded**2 / norm).sum(1), mean_own], 1)

        both = observed[..., a] & observed[..., b]
        holdings = np.nan_to_num(past.year_level**-0.5)[:, None]
        moves = days.returns * holdings
        x, y = (np.where(both, moves[..., leg], 0) for leg in (a, b))
        squares = running_sum(np.stack([x + y, x - y], 2) ** 2)
        start = squares[origins.session, origins.step]
        realized = squares[origins.session[:, None], origins.end] - start[:, None]
        steps = (origins.end - origins.step[:, None])[..., None]
        valid = origins.ahead(running_sum(observed.astype(float))) >= RISK.least_observed * steps
        valid &= (origins.lengths == steps) & (holdings[origins.session] > 0)

        def by_session(values: NDArray[Any]) -> NDArray[Any]:
            return values.reshape(len(days), len(values) // len(days), *values.shape[1:])

        return cls(
            by_session(blend.span),
            by_session(blend.calm),
            holdings[:, None],
            by_session(origins.ahead(running_sum(moves))),
            by_session(valid),
            by_session(realized),
            by_session(pair_terms[:, None]),
            factor[:, None, None],
            by_session(market_terms[:, None]),
        )

    @classmethod
    def joined(cls, parts: list[Self], rows: slice) -> Self:
        """Return these rows of the sessions of consecutive parts."""
        names = vars(parts[0])
        return cls(*(np.concatenate([getattr(p, name) for p in parts])[rows] for name in names))

    def pair_correlation(self, kappa: Floats) -> tuple[Floats, Floats]:
        """Return the pairs' correlations (S, C, H, m) at a κ (S, C, H), and their slopes.

        A slope is the derivative with respect to log(1 + κ).
        """
        plain, cross, own_a, own_b = np.moveaxis(self.pair_terms, -2, 0)
        kappa = kappa[..., None]
        first, second = 1 + kappa * own_a, 1 + kappa * own_b
        scale = np.sqrt(first * second)
        correlation = (plain + kappa * cross) / scale
        slope = cross / scale - correlation * (own_a / first + own_b / second) / 2
        return correlation, (1 + kappa) * slope

    def market_variance(self, kappa: Floats) -> Floats:
        """Return (S, C, H): the variance of the market's portfolio of standardised returns.

        All instruments are rescaled by their mean diagonal, which is exact for one or two.
        """
        plain, squared, own = np.moveaxis(self.market_terms, -1, 0)
        return np.asarray((plain + kappa * squared) / (1 + kappa * own))
