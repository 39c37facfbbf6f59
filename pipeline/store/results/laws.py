"""Read back the laws of issued forecasts, and what goes with them."""

from datetime import datetime
from typing import Any

import polars as pl

from rvcast.pipeline.store.reader import Reader


def nearest_checkpoint(reader: Reader, book: str, at: datetime | None) -> datetime | None:
    """Find the stored checkpoint nearest to `at`, or the newest, if the book has any."""
    found = reader.frame(
        "SELECT checkpoint FROM forecast_laws WHERE book = ? "
        "ORDER BY abs(epoch(checkpoint) - ?::DOUBLE), checkpoint DESC LIMIT 1",
        [book, at and at.timestamp()],
    )
    return None if found.is_empty() else found.item()


def books_with_forecasts(reader: Reader) -> set[str]:
    return {book for (book,) in reader.rows("SELECT DISTINCT book FROM forecast_laws")}


def read_laws(reader: Reader, book: str, checkpoint: datetime) -> list[dict[str, Any]]:
    query = "SELECT model, horizon, instruments, law FROM forecast_laws"
    return reader.frame(f"{query} WHERE book = ? AND checkpoint = ?", [book, checkpoint]).to_dicts()


def read_rows(reader: Reader, book: str, checkpoint: datetime, model: str) -> pl.DataFrame:
    return reader.frame(
        "SELECT instrument, horizon, session_date, horizon_end, seen_steps, last_step, accrued, "
        "estimated, mean, status, fit_id FROM forecasts "
        "WHERE book = ? AND checkpoint = ? AND model = ?",
        [book, checkpoint, model],
    )


def read_activity(reader: Reader, fit_id: str) -> dict[str, list[float]]:
    """Read each series' m·ρ with the paper's m, which is that of single steps.

    It has one entry for each step of a regular session.
    """
    return dict(
        reader.rows(
            "SELECT instrument, list(paper_m * rho ORDER BY step) "
            "FROM seasonality JOIN activity USING (fit_id, instrument) "
            "WHERE fit_id = ? GROUP BY instrument",
            [fit_id],
        )
    )


def read_curves(reader: Reader, book: str, checkpoint: datetime) -> dict[str, list[float]]:
    """Read each series' expected variance in the steps to come, if the forecast has a curve."""
    return dict(
        reader.rows(
            "SELECT instrument, list(mean ORDER BY ts) FROM forecast_curve "
            "WHERE book = ? AND checkpoint = ? GROUP BY instrument",
            [book, checkpoint],
        )
    )
