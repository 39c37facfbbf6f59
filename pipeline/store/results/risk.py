"""Laws of returns, portfolios and their scores in the store."""

from datetime import date, datetime, timedelta

import numpy as np
import polars as pl

from rvcast.pipeline.common.sql_text import query_text
from rvcast.pipeline.models.risk.aggregation import Aggregation
from rvcast.pipeline.models.risk.triangles import lower_triangle, symmetric
from rvcast.pipeline.store.prices.spans import Spans
from rvcast.pipeline.store.reader import Reader
from rvcast.pipeline.store.writing.writer import Store

RISK_TABLES = ("risk_laws", "portfolios")
"""The tables of a checkpoint that, like `forecasts`, record its origin and its fit."""


def add_risk_fit(store: Store, fit_id: str, aggregation: Aggregation) -> None:
    """Keep a fit's variance ratios for good, unless the same fit has been made before."""
    if not store.rows("SELECT 1 FROM risk_fits WHERE fit_id = ?", [fit_id]):
        row = {
            "fit_id": fit_id,
            "step_covariances": lower_triangle(aggregation.step).tolist(),
            "long_covariances": lower_triangle(aggregation.long).tolist(),
            "long_steps": aggregation.long_steps,
        }
        store.append("risk_fits", pl.DataFrame([row]))


def read_aggregation(reader: Reader, fit_id: str) -> Aggregation:
    [(step, long, long_steps)] = reader.rows(
        "SELECT step_covariances, long_covariances, long_steps FROM stored.risk_fits "
        "WHERE fit_id = ?",
        [fit_id],
    )
    return Aggregation(symmetric(np.array(step)), symmetric(np.array(long)), long_steps)


def read_risk_laws(reader: Reader, book: str, checkpoint: datetime) -> pl.DataFrame:
    query = "FROM stored.risk_laws WHERE book = ? AND checkpoint = ?"
    return reader.frame(query, [book, checkpoint])


def newest_risk_checkpoint(reader: Reader, book: str) -> datetime | None:
    query = "SELECT max(checkpoint) FROM stored.risk_laws WHERE book = ?"
    newest: datetime | None = reader.frame(query, [book]).item()
    return newest


def read_recent_prices(store: Store, book: str, until: date, sessions: int) -> pl.DataFrame:
    """Return rows of a book's grid: each instrument's last sessions with a price, up to a date."""
    return store.frame(query_text("recent_prices"), [book, until, sessions])


def read_session_prices(store: Store, book: str, day: date) -> pl.DataFrame:
    query = "SELECT instrument, ends, prices FROM grid WHERE book = ? AND session_date = ?"
    return store.frame(query, [book, day])


def read_live_outcomes(reader: Reader, spans: Spans) -> pl.DataFrame:
    """Return the scheduled forecasts of these sessions that have outcomes, for `score_risk`."""
    wanted = _sessions_in(spans)
    days = wanted["session_date"]
    rows = reader.frame(query_text("live_risk_outcomes"), [list(spans), days.min(), days.max()])
    return rows.join(wanted, wanted.columns, "semi")


def read_risk_scores(reader: Reader, book: str, source: str) -> pl.DataFrame:
    return reader.frame("FROM risk_scores WHERE book = ? AND source = ?", [book, source])


def replace_live_risk_scores(store: Store, spans: Spans, scores: pl.DataFrame) -> None:
    """Make these the live scores of those sessions."""
    with store.showing("rescored", _sessions_in(spans)):
        removed = store.rows(
            "DELETE FROM risk_scores WHERE source = 'live' AND (book, session_date) IN "
            "(SELECT book, session_date FROM rescored) RETURNING book, session_date"
        )
    if set(removed) - set(scores["book", "session_date"].rows()):
        store.rewrote_history()
    store.append("risk_scores", scores.with_columns(source=pl.lit("live")))


def replace_backtest_risk(
    store: Store, book: str, rows: pl.DataFrame, scores: pl.DataFrame
) -> None:
    """Make these the portfolios and the scores of a book's latest backtest."""
    store.rows("DELETE FROM backtest_portfolios WHERE book = ?", [book])
    store.rows("DELETE FROM risk_scores WHERE book = ? AND source = 'backtest'", [book])
    store.append("backtest_portfolios", rows.with_columns(book=pl.lit(book)))
    store.append("risk_scores", scores.with_columns(book=pl.lit(book), source=pl.lit("backtest")))
    store.rewrote_history()


def _sessions_in(spans: Spans) -> pl.DataFrame:
    rows = [
        (book, first + timedelta(days))
        for book, (first, last) in spans.items()
        for days in range((last - first).days + 1)
    ]
    return pl.DataFrame(rows, {"book": pl.String, "session_date": pl.Date}, orient="row")
