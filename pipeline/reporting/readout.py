"""Forecasts in a trader's units: annualised volatility, and the move in percent."""

import polars as pl

from rvcast.pipeline.reporting.annualise import accrued_vol, forecast_vol
from rvcast.pipeline.workspace.settings import Book


def in_trader_units(rows: pl.DataFrame, book: Book) -> pl.DataFrame:
    """Add `vol`, `vol_q05`, `vol_q95`, `vol_so_far`, `vol_actual` and `move` to forecasts.

    Rows come back with the primary model first, then in the book's order of series and horizons.
    The past has one figure: where the models estimate unobserved steps apart, it is adaptive's.
    """
    so_far = accrued_vol().sort_by(pl.col("model") != "adaptive").first()

    def rank(column: str, order: tuple[str, ...]) -> pl.Expr:
        return pl.col(column).replace_strict(order, range(len(order)), default=len(order))

    return rows.with_columns(
        vol=forecast_vol("mean"),
        vol_q05=forecast_vol("q05"),
        vol_q95=forecast_vol("q95"),
        vol_actual=forecast_vol("actual"),
        vol_so_far=so_far.over("checkpoint", "instrument"),
        move=pl.col("mean").sqrt(),
    ).sort(
        pl.col("model") != book.primary_model,
        rank("instrument", book.series),
        rank("horizon", ("rest", *book.horizons, "day")),
    )


def against_usual(to_close: pl.DataFrame, drivers: pl.DataFrame) -> pl.DataFrame:
    """Add `usual_vol`, and the `excess` of the volatility over it, to forecasts to the close.

    `drivers` holds rows of `forecast_drivers`. Both columns are null for a forecast that has none.
    """
    keys = ["book", "checkpoint", "instrument"]
    return to_close.join(
        drivers.select(*keys, "usual").unique(keys), keys, how="left"
    ).with_columns(
        usual_vol=forecast_vol("usual"), excess=(pl.col("mean") / pl.col("usual")).sqrt() - 1
    )


def percent(value: float | None, digits: int = 1) -> str:
    return "" if value is None else f"{value:.{digits}%}"


def readout(rows: pl.DataFrame, book: Book) -> list[dict[str, str]]:
    """Format each row of `forecasts` as a line of a table for people to read."""
    return [
        {
            "model": row["model"],
            "instrument": row["instrument"],
            "horizon": row["horizon"],
            "status": row["status"],
            "so far": percent(row["vol_so_far"]),
            "forecast": percent(row["vol"]),
            "90% band": f"{percent(row['vol_q05'])} to {percent(row['vol_q95'])}",
            "move": "±" + percent(row["move"], 2),
            "actual": percent(row["vol_actual"]),
        }
        for row in in_trader_units(rows, book).iter_rows(named=True)
    ]
