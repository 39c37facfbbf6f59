"""Check a user's own forecasts, and put them on the outcomes that a backtest scored."""

from itertools import pairwise
from typing import Any

import polars as pl

from rvcast.api.bars import as_polars
from rvcast.pipeline.common.errors import UsageError
from rvcast.pipeline.common.user_warning import warn
from rvcast.pipeline.models.outputs.forecast_rows import QUANTILES
from rvcast.pipeline.reporting.comparison import REFERENCE
from rvcast.pipeline.workspace.settings import Book
from rvcast.pipeline.workspace.settings.horizons import REST

KEY = ("checkpoint", "instrument", "horizon")
# A mean that is typically this many times the outcome, or that small a part, is in another unit.
_OTHER_UNIT = 20


def with_own_forecasts(scored: pl.DataFrame, name: str, given: Any, book: Book) -> pl.DataFrame:
    """Add a model to the rows that are scored, and keep only the outcomes that it forecasts too."""
    if name in scored["model"].unique():
        raise UsageError(f'There is already a model "{name}". Give yours another name.')
    own = _checked(as_polars(given, "forecasts"), book)
    outcomes = scored.filter(pl.col("actual").is_not_null(), model=REFERENCE)
    matched = outcomes.drop("mean", *QUANTILES).join(own, KEY)
    if matched.is_empty():
        at, instrument, horizon = outcomes.select(KEY).row(0)
        raise UsageError(
            f'None of the forecasts of "{name}" is of a scored outcome. The first such is of '
            f"{instrument} at {at.astimezone(book.zone)}, with the horizon {horizon}. Take the "
            "columns checkpoint, instrument and horizon from the backtest's forecasts."
        )
    ratio = matched.select(
        (pl.col("mean") / pl.col("actual")).filter(pl.col("actual") > 0).median()
    )
    if not 1 / _OTHER_UNIT < (typical := ratio.item() or 1) < _OTHER_UNIT:
        warn(
            f'The mean of "{name}" is typically {typical:.3g} times the outcome. It should be the '
            "sum of squared log returns over the horizon: not annualised, and not in percent."
        )
    # A horizon that the model lacks altogether is still compared among the others.
    untouched = scored.filter(~pl.col("horizon").is_in(matched["horizon"].unique().to_list()))
    added = matched.with_columns(model=pl.lit(name), log_score=None).select(scored.columns)
    return pl.concat([untouched, scored.join(matched, KEY, "semi"), added], how="vertical_relaxed")


def _checked(frame: pl.DataFrame, book: Book) -> pl.DataFrame:
    """Give the key, the mean and the nine quantiles, which are null if the user has none."""
    if "instrument" not in frame.columns:
        frame = frame.rename({"symbol": "instrument"}, strict=False)
    quantiles = QUANTILES if set(QUANTILES) & set(frame.columns) else []
    numbers = ["mean", *quantiles]
    if absent := [name for name in ("checkpoint", "instrument", *numbers) if name not in frame]:
        raise UsageError(
            f"The forecasts lack the columns {', '.join(absent)}. They need checkpoint, instrument "
            f"and mean, and may have horizon and all nine of {', '.join(QUANTILES)}."
        )
    kind = frame.schema["checkpoint"]
    if not isinstance(kind, pl.Datetime) or not all(
        frame[name].dtype.is_numeric() for name in numbers
    ):
        raise UsageError("checkpoint must hold times, and the mean and the quantiles numbers.")
    time = pl.col("checkpoint")
    if kind.time_zone is None:
        time = time.dt.replace_time_zone(book.timezone, ambiguous="null", non_existent="null")
    frame = frame.select(
        time.dt.convert_time_zone("UTC").dt.cast_time_unit("us"),
        pl.col("instrument").cast(pl.String),
        pl.col("horizon").cast(pl.String) if "horizon" in frame else pl.lit(REST).alias("horizon"),
        pl.col(numbers).cast(pl.Float64).fill_nan(None),
    ).drop_nulls()

    faults = {
        "is given twice": pl.struct(KEY).is_duplicated(),
        "is not finite, or has a mean of 0 or less, or a negative quantile": pl.any_horizontal(
            pl.col(numbers).is_infinite(), pl.col(numbers) < 0, pl.col("mean") == 0
        ),
        "has quantiles that fall": pl.any_horizontal(
            False, *(pl.col(low) > pl.col(high) for low, high in pairwise(quantiles))
        ),
    }
    for fault, is_faulty in faults.items():
        if len(faulty := frame.filter(is_faulty)):
            at, instrument, horizon = faulty.select(KEY).row(0)
            raise UsageError(
                f"The forecast of {instrument} at {at.astimezone(book.zone)}, with the horizon "
                f"{horizon}, {fault}. Mend the {len(faulty):,} rows like it."
            )
    lacking = [name for name in QUANTILES if name not in frame]
    return frame.with_columns(pl.lit(None, pl.Float64).alias(name) for name in lacking)
