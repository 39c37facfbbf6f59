"""Forecasts in a trader's units: annualised volatility, and the move in percent."""

import polars as pl

from rvcast.pipeline.models.outputs.forecast_rows import QUANTILES
from rvcast.pipeline.reporting.annualise import accrued_vol, forecast_vol
from rvcast.pipeline.reporting.fit_tables import TextTable
from rvcast.pipeline.workspace.settings import Book
from rvcast.pipeline.workspace.settings.horizons import PAST_CLOSE, REST

PAST_CLOSE_UNITS = (
    "Past the close it counts nights and weekends, and is annualised by calendar time, like an "
    "option's implied volatility."
)


def in_trader_units(rows: pl.DataFrame, book: Book) -> pl.DataFrame:
    """Add `vol`, `vol_q05`, `vol_q95`, `vol_so_far`, `vol_actual` and `move` to forecasts.

    Rows come back with the primary model first, then in the book's order of series and horizons.
    The past has one figure: where the models estimate unobserved steps apart, it is adaptive's.
    """
    so_far = accrued_vol().sort_by(pl.col("model") != "adaptive").drop_nulls().first()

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
        (pl.col("model") != book.primary_model) & ~pl.col("horizon").is_in(PAST_CLOSE),
        rank("instrument", book.series),
        rank("horizon", book.all_horizons),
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


def of_model(rows: pl.DataFrame, model: str) -> pl.DataFrame:
    """Keep one model's forecasts, and those past the close, which only adaptive makes."""
    return rows.filter((pl.col("model") == model) | pl.col("horizon").is_in(PAST_CLOSE))


def units(book: Book) -> str:
    """Say in what units a table of this book's forecasts is."""
    said = "Volatility is annualised. A move is one standard deviation over the horizon."
    return f"{said} {PAST_CLOSE_UNITS}" if book.past_close else said


def later_ends(rows: pl.DataFrame, book: Book) -> str:
    """Say when each of a checkpoint's horizons past the close ends. It is empty without any."""
    ends = rows.filter(pl.col("horizon").is_in(PAST_CLOSE)).select("horizon", "horizon_end")
    listed = [
        f"{horizon} {end.astimezone(book.zone):%a %Y-%m-%d %H:%M}"
        for horizon, end in ends.unique(maintain_order=True).rows()
    ]
    return f"Horizons end: {', '.join(listed)}." if listed else ""


def for_programs(rows: pl.DataFrame, book: Book) -> pl.DataFrame:
    """Give both models' forecasts with the figures of `latest_forecasts`, in the book's time."""
    return in_trader_units(rows, book).select(
        *("book", "session_date", pl.col("checkpoint").dt.convert_time_zone(book.timezone)),
        *(
            "model",
            "instrument",
            "horizon",
            pl.col("horizon_end").dt.convert_time_zone(book.timezone),
        ),
        *("accrued", "estimated", "mean", "sd", *QUANTILES, "actual", "status", "fit_id"),
        annualised_vol="vol",
        annualised_vol_q05="vol_q05",
        annualised_vol_q95="vol_q95",
        expected_move="move",
    )


def readout_tables(rows: pl.DataFrame, book: Book) -> dict[str, TextTable]:
    """Tabulate each model's forecasts. The shorter horizons are the primary model's alone."""
    lines, tables = readout(rows, book), {}
    for model in sorted({line["model"] for line in lines}, key=book.primary_model.__ne__):
        shown = [
            line
            for line in lines
            if line["model"] == model
            and (line["horizon"] in (REST, *PAST_CLOSE) or model == book.primary_model)
        ]
        columns = [name for name in list(shown[0])[4:] if any(line[name] for line in shown)]
        cells = [
            (line["instrument"], line["horizon"], *map(line.__getitem__, columns)) for line in shown
        ]
        tables[model] = TextTable((model, "horizon", *columns), cells, 2)
    return tables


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
