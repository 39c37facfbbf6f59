"""Sort out the bars that cannot be stored, whatever came before or after them."""

from dataclasses import dataclass
from datetime import datetime, timedelta

import polars as pl

from rvcast.pipeline.market.clock import micros

IMPOSSIBLE = "impossible_bar"
FUTURE = "future_bar"
UNFINISHED = "unfinished_bar"
DOUBTFUL_OPEN = "doubtful_open"

# A price that has passed through single precision may miss its own high or low by this share.
_ROUNDING = 2e-7
# The clocks of a vendor and a desk may differ by this much.
_SKEW = timedelta(seconds=2)


@dataclass(frozen=True)
class Validated:
    """What became of a frame of bars."""

    kept: pl.DataFrame
    refused: pl.DataFrame  # These have one more column, `kind`.
    doubtful: pl.DataFrame  # These are kept without their opens, and shown here as they came.


def validate(bars: pl.DataFrame, now: datetime, written: datetime | None = None) -> Validated:
    """Sort bars into those to keep and those to refuse. `written` is when their file was saved.

    Some vendors give the last close as the open, so an open outside its bar costs only itself.
    """
    kinds = bars.select(kind=_refusal(now, written)).to_series()
    refused = bars.with_columns(kinds).filter(kinds.is_not_null()).cast({"kind": pl.String})
    kept = bars.filter(kinds.is_null()) if refused.height else bars
    doubtful = kept.filter(_out_of_range("open"))
    if doubtful.height:
        kept = kept.with_columns(open=pl.when(~_out_of_range("open")).then("open"))
    return Validated(kept, refused, doubtful)


def _not_a_price(name: str) -> pl.Expr:
    return ~pl.col(name).is_between(0, float("inf"), closed="none")


def _out_of_range(name: str) -> pl.Expr:
    price = pl.col(name)
    below, above = pl.col("low") > price * (1 + _ROUNDING), pl.col("high") < price * (1 - _ROUNDING)
    return (_not_a_price(name) | below | above).fill_null(False)


def _refusal(now: datetime, written: datetime | None) -> pl.Expr:
    """Give the reason for refusing each bar, or null.

    A bar that was under way when its file was saved stays unfinished however late it is parsed.
    """
    impossible = pl.any_horizontal(
        pl.col("close").is_null(), _out_of_range("close"), _not_a_price("high"), _not_a_price("low")
    )
    end = pl.col("ts").dt.epoch("us")
    start = end - pl.col("bar_seconds").cast(pl.Int64) * 1_000_000
    unfinished = end > micros(now)
    if written is not None:
        unfinished |= (start <= micros(written)) & (end > micros(written + _SKEW))
    kinds = pl.Enum([IMPOSSIBLE, FUTURE, UNFINISHED])
    return (
        pl.when(start > micros(now + _SKEW))
        .then(pl.lit(FUTURE, kinds))
        .when(unfinished)
        .then(pl.lit(UNFINISHED, kinds))
        .when(impossible)
        .then(pl.lit(IMPOSSIBLE, kinds))
    )
