"""Scale a portfolio to a loss limit, in whole lots."""

import numpy as np

from rvcast.pipeline.models.risk.holdings import Holdings
from rvcast.pipeline.models.risk.law import ReturnLaw
from rvcast.pipeline.models.risk.worst import WORST

_SCALES_TRIED = 200


def whole_lots(
    law: ReturnLaw,
    holdings: Holdings,
    portfolio: str,
    figure: str,
    scale: float,
    limit: float,
    horizon: int = 0,
) -> list[tuple[str, int]] | None:
    """Return each position's name and lots, such that `figure` is within the limit.

    `horizon` is a place among the law's horizons, of which the first is to the close.
    Rounding a hedge down can raise the risk, so the rounded lots are valued again, and `scale` is
    lowered until they fit. The result is None if some position's point value is not known.
    """
    held = holdings.held
    places = [
        k
        for k, p in enumerate(held.positions)
        if p.portfolio == portfolio and (p.notional or p.lots)
    ]
    positions, columns = [held.positions[k] for k in places], held.columns[places]
    per_lot = np.array([p.per_point or np.nan for p in positions]) * holdings.prices[0, columns]
    if not (per_lot > 0).all():
        return None
    lots = (
        np.array([p.lots for p in positions]) + np.array([p.notional for p in positions]) / per_lot
    )
    tried = np.trunc(np.linspace(scale, 0, _SCALES_TRIED)[:, None] * lots)
    notionals = (tried * per_lot) @ np.eye(len(held.legs))[columns]
    made = law.portfolios(notionals[None], holdings.spreads, holdings.labels.horizons)
    figures = {"q01": made.quantiles[..., 0], "shortfall": made.shortfall}
    figures |= dict(zip(WORST, np.moveaxis(made.worst, -1, 0), strict=True))
    best = tried[np.argmax(figures[figure][0, horizon] >= -limit)]
    return [(p.name, int(count)) for p, count in zip(positions, best, strict=True)]
