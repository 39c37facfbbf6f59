"""Risk: what the book's portfolios may lose, how far prices may go, and how that has held."""

from datetime import datetime
from typing import Any

import polars as pl

from rvcast.monitor.choices import LIVE, one_of, shown_colours
from rvcast.monitor.figures import risk as figures
from rvcast.monitor.pages.moment import Visit
from rvcast.monitor.pages.prices import price_cones
from rvcast.monitor.pages.record import risk_record
from rvcast.monitor.source import BookViews
from rvcast.pipeline.market.hours.sessions import Session, session_on
from rvcast.pipeline.workspace.settings import Book
from rvcast.pipeline.workspace.settings.horizons import OPEN, REST

Row = dict[str, Any]

_BREACHES = 10


def build(visit: Visit) -> dict[str, Any]:
    data, query, moment = visit.data, visit.query, visit.moment
    book, shown = data.book, shown_colours(query, data)
    horizons = book.scored_horizons
    horizon = one_of(query.get("horizon"), "horizon", horizons)
    page: dict[str, Any] = {"shown": shown, "horizon": horizon, "horizons": horizons}
    if moment is None or (session := moment.session) is None:
        return page

    issued = moment.source == LIVE
    rows = data.of_session("portfolio_risk" if issued else "backtest_risk", moment.day)
    overnight, rows = rows.filter(horizon=OPEN), rows.filter(horizon=horizon)
    if (at := moment.at) is not None:
        page |= _portfolios(data, session, rows, at, query.get("portfolio")) | {"issued": issued}
        losses = overnight.filter(checkpoint=at).select("portfolio", -pl.col("q01")).rows()
        page["overnight"] = dict(losses) if horizon == REST else {}
        if issued:
            page |= _prices(data, at, horizon) | {"cones": price_cones(data, session, at, shown)}
    return page | _track_record(data, horizon, page.get("portfolios", []), page.get("chosen"))


def _portfolios(
    data: BookViews, session: Session, rows: pl.DataFrame, at: datetime, asked: str | None
) -> dict[str, Any]:
    """Describe the portfolios at a checkpoint, and draw the chosen one through the session."""
    current = rows.filter(checkpoint=at).sort("portfolio").to_dicts()
    if not current:
        return {"portfolios": [], "chosen": None}
    # Portfolios come and go with the positions file, so one that is absent is no mistake.
    chosen = next((row for row in current if row["portfolio"] == asked), current[0])
    own, events = rows.filter(portfolio=chosen["portfolio"]), data.events_during(session)
    return {
        "portfolios": current,
        "chosen": chosen,
        "other_hours": _is_of_other_hours(data.book, chosen),
        "traded_today": own["positions"].n_unique() > 1,
        "through_day": figures.value_at_risk(
            data.book, session, own, session.steps_done(at), events
        ),
        "contributions": sorted(
            chosen.get("contributions") or [], key=lambda it: it["contribution"]
        ),
    }


def _prices(data: BookViews, at: datetime, horizon: str) -> dict[str, Any]:
    prices = data.at_checkpoint("forecast_prices", at).filter(horizon=horizon)
    by_name = {row["instrument"]: row for row in prices.to_dicts()}
    names = [name for name in data.book.instruments if name in by_name]
    pairs = data.frame(
        "FROM forecast_covariances WHERE book = $1 AND checkpoint = $2 AND horizon = $3",
        at,
        horizon,
    )
    return {
        "prices": [by_name[name] for name in names],
        "correlations": figures.correlation_matrix(names, pairs) if len(names) > 1 else None,
    }


def _track_record(
    data: BookViews, horizon: str, portfolios: list[Row], chosen: Row | None
) -> dict[str, Any]:
    """Count how often outcomes passed the quantiles, and list a portfolio's latest breaches."""
    scores = data.frame("FROM risk_scores WHERE book = $1 AND horizon = $2", horizon)
    record, shown = risk_record(scores), {row["portfolio"]: row for row in portfolios}
    # A backtest holds the same positions throughout, so its last row stands for all.
    backtested = data.frame(
        "SELECT DISTINCT ON (portfolio) portfolio, session_date, checkpoint, horizon, horizon_end, "
        "positions FROM backtest_risk WHERE book = $1 AND horizon = $2 ORDER BY checkpoint DESC",
        REST,
    )
    differences = {
        ("portfolio", "backtest", row["portfolio"]): _differences(data.book, row, shown)
        for row in backtested.to_dicts()
    }
    for line in record:
        line["differences"] = differences.get((line["kind"], line["source"], line["name"]), [])
    name = chosen["portfolio"] if chosen else ""
    breaches = _breaches(data, scores.filter(pl.col("below_q01") > 0, kind="portfolio", name=name))
    return {
        "record": record,
        "breaches": [
            row | {"differences": _differences(data.book, row, shown)} for row in breaches
        ],
    }


def _differences(book: Book, past: Row, shown: dict[str, Row]) -> list[str]:
    """Say why a past row cannot be compared with the figures that the page shows."""
    said = ["other hours"] if _is_of_other_hours(book, past) else []
    if past["positions"] is None:
        said.append("positions not recorded")
    elif past["positions"] != shown.get(past["portfolio"], past)["positions"]:
        said.append("other positions")
    return said


def _is_of_other_hours(book: Book, row: Row) -> bool:
    session, end = session_on(book, row["session_date"]), row["horizon_end"]
    if session is None or not session.opens <= row["checkpoint"] < session.closes:
        return True
    return bool(row["horizon"] == REST and end != session.closes)


def _breaches(data: BookViews, scores: pl.DataFrame) -> list[dict[str, Any]]:
    """Find the worst checkpoint of the latest sessions among these rows of `risk_scores`."""
    # Where a session has a live breach and a backtested one, the live one is shown.
    scores = scores.sort("session_date", "source").unique("session_date", keep="last")
    found = []
    for (source,), own in (
        scores.top_k(_BREACHES, by="session_date").sort("session_date").group_by("source")
    ):
        view, origin = (
            ("portfolio_risk", "AND origin = 'scheduled'")
            if source == "live"
            else ("backtest_risk", "")
        )
        # The outcomes of a scored session change only with its scores.
        rows = data.views.lasting(
            tuple(own.rows()),
            "SELECT session_date, checkpoint, portfolio, horizon, horizon_end, positions, q01, "
            f"actual FROM {view} WHERE book = $1 {origin} "
            "AND horizon = $2 AND portfolio = $3 AND session_date IN $4 AND actual < q01",
            *(data.name, own["horizon"][0], own["name"][0], tuple(own["session_date"])),
        )
        worst = rows.sort(pl.col("actual") / pl.col("q01")).unique("session_date", keep="last")
        found += worst.with_columns(source=pl.lit(source)).to_dicts()
    return sorted(found, key=lambda row: row["checkpoint"], reverse=True)
