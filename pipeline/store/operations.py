"""Write the log of runs, and read how far each book has got."""

from collections.abc import Sequence
from datetime import date, datetime

import polars as pl

from rvcast.pipeline.common.sql_text import query_text
from rvcast.pipeline.store.prices import imports
from rvcast.pipeline.store.reader import Reader
from rvcast.pipeline.store.writing.writer import Store
from rvcast.pipeline.workspace.settings.horizons import REST


def add_runs(store: Store, runs: pl.DataFrame, keep_from: datetime) -> None:
    """Log these runs once each, and forget those that started before `keep_from`."""
    ids = runs["run_id"].to_list()
    store.rows("DELETE FROM runs WHERE list_contains(?::VARCHAR[], run_id)", [ids])
    if store.rows("DELETE FROM runs WHERE started_at < ? RETURNING run_id", [keep_from]):
        store.rewrote_history()
    store.append("runs", runs)


def log_unread_lines(store: Store, source: str, details: list[str], now: datetime) -> None:
    """Log these findings as an import that stored no bar, unless they are on record already."""
    rows = [(None, None, "unread_row", "set aside", detail) for detail in details]
    findings = imports.unlogged(store, pl.DataFrame(rows, imports.ISSUE_SCHEMA, orient="row"))
    if findings.height:
        row = {"import_id": imports.next_import_id(store), "imported_at": now, "sources": [source]}
        counts = {"new": 0, "revised": 0, "unchanged": 0, "set_aside": findings.height}
        imports.log_import(store, {**row, "instruments": [], **counts}, findings)


def newest_bars(reader: Reader, since: datetime) -> dict[str, datetime]:
    """Return the end of each instrument's newest bar, if that is after `since`."""
    query = "SELECT instrument, max(ts) FROM raw_bars WHERE ts > ? GROUP BY instrument"
    return dict(reader.rows(query, [since]))


def instruments_with_bars(source: Reader | Store, table: str = "raw_bars") -> set[str]:
    """Name every instrument that has a bar. The store's own table of them is called `bars`."""
    return {name for (name,) in source.rows(f"SELECT DISTINCT instrument FROM {table}")}


def import_sources(reader: Reader) -> list[str]:
    return [name for (name,) in reader.rows("SELECT DISTINCT unnest(sources) FROM imports")]


def forecasts_to_close(reader: Reader, book: str, day: date, model: str) -> pl.DataFrame:
    return reader.frame(
        f"FROM forecasts WHERE book = ? AND session_date = ? AND model = ? AND horizon = '{REST}'",
        [book, day, model],
    )


def backtest_scores_to_close(reader: Reader, book: str) -> pl.DataFrame:
    query = f"FROM scores WHERE book = ? AND source = 'backtest' AND horizon = '{REST}'"
    return reader.frame(query, [book])


def newest_sessions(reader: Reader) -> dict[str, date]:
    """Return the date of each book's newest session that has bars."""
    return dict(reader.rows("SELECT book, max(session_date) FROM daily_rv GROUP BY book"))


def last_good_steps(reader: Reader, since: date) -> dict[tuple[str, str], datetime]:
    """Return, by book and instrument, the end of the last step that had a live price."""
    rows = reader.rows(
        "SELECT book, instrument, max(ts) FROM rv_path "
        "WHERE session_date >= ? AND quality IN ('good', 'resumed') GROUP BY book, instrument",
        [since],
    )
    return {(book, instrument): ts for book, instrument, ts in rows}


def longest_quiet(
    reader: Reader, instruments: Sequence[str], since: date
) -> dict[tuple[str, str], int]:
    """Return, by book and instrument, the most steps in a row that were quiet and had no bar."""
    rows = reader.rows(query_text("longest_quiet"), [list(instruments), since])
    return {(book, instrument): steps for book, instrument, steps in rows}


def steps_known(reader: Reader, since: date) -> dict[tuple[str, date], list[int]]:
    """Return, by book and session, how many steps each instrument with bars has reached."""
    rows = reader.rows(
        "SELECT book, session_date, list(steps_known) FROM daily_rv "
        "WHERE session_date >= ? AND NOT is_spread GROUP BY book, session_date",
        [since],
    )
    return {(book, day): steps for book, day, steps in rows}


def issued_checkpoints(reader: Reader, since: datetime) -> dict[str, set[int]]:
    """Return each book's checkpoints that have forecasts, in microseconds since 1970."""
    rows = reader.rows(
        "SELECT book, list(DISTINCT epoch_us(checkpoint)) FROM forecasts WHERE checkpoint >= ? "
        "GROUP BY book",
        [since],
    )
    return {book: set(times) for book, times in rows}


def first_scheduled(reader: Reader) -> dict[str, datetime]:
    """Return the first checkpoint of each book's live record."""
    query = "SELECT book, min(checkpoint) FROM forecasts WHERE origin = 'scheduled' GROUP BY book"
    return dict(reader.rows(query))


def runs_ended(
    reader: Reader, since: datetime, *states: str
) -> set[tuple[str, str | None, datetime]]:
    """Return the flow, book and due time of each run that has ended in one of these states."""
    query = "SELECT flow, book, scheduled_for FROM runs WHERE state IN ? AND scheduled_for >= ?"
    return set(reader.rows(query, [list(states), since]))


def logged_runs(reader: Reader) -> set[str]:
    return {run_id for (run_id,) in reader.rows("SELECT DISTINCT run_id FROM runs")}


def scored_forecasts(reader: Reader, since: date) -> dict[tuple[str, date], int]:
    """Count, by book and session, the live forecasts that have been scored."""
    rows = reader.rows(
        "SELECT book, session_date, sum(forecasts) FROM scores "
        "WHERE source = 'live' AND session_date >= ? GROUP BY book, session_date",
        [since],
    )
    return {(book, day): count for book, day, count in rows}


def standing_failures(reader: Reader) -> list[tuple[str | None, str, str]]:
    """Return the book, flow and error of each last run that failed and is not yet made good."""
    return reader.rows(query_text("standing_failures"))


def newest_fits(reader: Reader) -> dict[str, tuple[date, str | None]]:
    """Return the last session that each book's newest fit learnt from, and any error of it."""
    rows = reader.rows(
        "SELECT book, last_session, error FROM fits QUALIFY row_number() OVER "
        "(PARTITION BY book ORDER BY session_date DESC, fitted_at DESC, error IS NULL DESC) = 1"
    )
    return {book: (last, error) for book, last, error in rows}


def live_coverage(reader: Reader, sessions: int) -> dict[str, list[float]]:
    """Return each book's share of outcomes in the primary model's 90% band, by recent session."""
    rows = reader.rows(query_text("live_coverage"), [sessions])
    return dict(rows)
