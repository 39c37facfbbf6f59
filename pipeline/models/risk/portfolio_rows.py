"""The rows of `portfolio_risk`, as the live checkpoint, the backtest and `risk()` all make them."""

import numpy as np
import polars as pl

from rvcast.pipeline.common.arrays import Floats, Ints
from rvcast.pipeline.models.risk.holdings import Holdings
from rvcast.pipeline.models.risk.labels import STATUSES
from rvcast.pipeline.models.risk.law import ReturnLaw
from rvcast.pipeline.models.risk.tails import QUANTILES
from rvcast.pipeline.models.risk.worst import WORST


def portfolio_rows(
    law: ReturnLaw, holdings: Holdings, extra: dict[str, Floats], *, in_detail: bool = False
) -> pl.DataFrame:
    """Return a row for each origin, portfolio and horizon, with `extra` columns (B, H, P).

    A portfolio that cannot be valued in full has no rows. The rows of a single checkpoint can be
    `in_detail`, with `contributions`, `legs` and `notes`.
    """
    held, labels, notionals = holdings.held, holdings.labels, holdings.notionals
    figures = law.portfolios(np.nan_to_num(notionals), holdings.spreads, labels.horizons)
    valued = np.isfinite(notionals.sum(-1, keepdims=True)).repeat(len(labels.horizons), -1)
    origin, portfolio, horizon = np.nonzero(valued)
    cells = origin, horizon, portfolio
    columns = {
        "variance": figures.variance[cells],
        **dict(zip(QUANTILES, figures.quantiles[cells].T, strict=True)),
        "shortfall": figures.shortfall[cells],
        "gross": np.abs(notionals).sum(-1)[origin, portfolio],
        **dict(zip(WORST, figures.worst[cells].T, strict=True)),
        **{name: values[cells] for name, values in extra.items()},
    }
    words = {"currency": held.currencies, "positions": held.described()}
    keys = labels.keys(origin, horizon)
    rows = {
        **{name: keys.pop(name) for name in ("session_date", "checkpoint")},
        "portfolio": pl.Series(held.names, dtype=pl.String).gather(portfolio),
        **keys,
        **{name: pl.Series(values, nan_to_null=True) for name, values in columns.items()},
        "status": pl.Series(STATUSES).gather(holdings.status()[cells]),
        **{name: pl.Series(own, dtype=pl.String).gather(portfolio) for name, own in words.items()},
    }
    if in_detail:
        notes = [[*a, *b] for a, b in zip(held.notes, holdings.remarks(), strict=True)]
        rows["notes"] = pl.Series(notes, dtype=pl.List(pl.String)).gather(portfolio)
        rows |= _by_leg(holdings, portfolio, figures.contributions[cells])
    return pl.DataFrame(rows)


def _by_leg(holdings: Holdings, portfolio: Ints, contributions: Floats) -> dict[str, pl.Series]:
    """Return the lists `contributions` and `legs`, for rows of these portfolios."""
    held, owners, [is_series] = holdings.held, holdings.owners, holdings.is_series
    row, column = np.nonzero(held.listed[portfolio])
    instruments, contracts, names = np.array(held.legs, dtype=object).T
    # An expiry goes by its instrument's name while it is the leader, and the only one held.
    is_alone = held.listed.astype(int) @ (owners[:, None] == owners) == 1
    shown = np.asarray(np.where(is_alone & is_series, instruments, names))[portfolio[row], column]

    def of_expiries(values: list[object], kind: type[pl.DataType]) -> pl.Series:
        own = [None if plain else value for plain, value in zip(is_series, values, strict=True)]
        return pl.Series(own, dtype=kind).gather(column)

    positions = {
        "instrument": pl.Series(shown.tolist(), dtype=pl.String),
        "notional": holdings.notionals[0, portfolio[row], column],
        "contribution": contributions[row, column],
    }
    legs = {
        "instrument": pl.Series(instruments.tolist(), dtype=pl.String).gather(column),
        "contract": of_expiries(contracts.tolist(), pl.String),
        "leader": of_expiries(holdings.leaders[0].tolist(), pl.String),
        "spread": of_expiries(holdings.levels[0].tolist(), pl.Float64).fill_nan(None),
    }
    structs = {"contributions": pl.DataFrame(positions), "legs": pl.DataFrame(legs)}
    flat = pl.DataFrame({name: frame.to_struct() for name, frame in structs.items()})
    return flat.group_by(pl.Series("row", row), maintain_order=True).all()[list(structs)].to_dict()
