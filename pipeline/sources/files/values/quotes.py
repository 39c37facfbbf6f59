"""Take a price from the sides of a quote."""

from collections.abc import Collection

import polars as pl

from rvcast.pipeline.sources.files.columns.words import PRICES, quote_role

SIDES = ("bid", "ask")
ONE_SIDED = "one-sided quote"

# Where nobody bids or offers, feeds write 0, -1, 0.01 or 999999. A spread is taken for such a
# placeholder if it passes this share of the price, and also this many of the usual spreads.
_WIDEST_SHARE, _WIDEST_MULTIPLE = 0.02, 20
# This share is too wide whatever is usual, since a file may hold nothing but such quotes.
_NEVER_A_SPREAD = 0.75


def middles(sides: list[str], roles: Collection[str]) -> list[pl.Expr]:
    """Average each price over the sides of the quote. It is null where a side is a placeholder."""
    found = []
    for price in PRICES:
        quotes = [quote_role(side, price) for side in sides]
        if set(quotes) <= set(roles):
            middle = pl.sum_horizontal(quotes, ignore_nulls=False) / len(quotes)
            found.append(pl.when(_two_sided(*quotes)).then(middle).alias(price))
    return found


def _two_sided(bid: str, ask: str | None = None) -> pl.Expr:
    if ask is None:
        return pl.lit(True)
    level = pl.max_horizontal(pl.col(bid).abs(), pl.col(ask).abs())
    spread = ((pl.col(ask) - pl.col(bid)).abs() / level).fill_nan(1.0)
    possible = spread < _NEVER_A_SPREAD
    usual = spread.filter(possible).median().over("symbol", "contract")
    return possible & (spread <= pl.max_horizontal(_WIDEST_SHARE, _WIDEST_MULTIPLE * usual))
