"""The record of price ranges and portfolios, as a table and sentences for people."""

import polars as pl

from rvcast.pipeline.evaluation.risk_scores import PASSES, TOUCHES, summarise_risk
from rvcast.pipeline.reporting.fit_tables import Part, Table

_HEADINGS = ("", "< 1%", "< 5%", "> 95%", "> 99%", "p of 1%", "p of 5%", "pinball", "QLIKE")
_FIGURES = ("coverage_1_p", "coverage_5_p", "pinball_ratio", "qlike_ratio")


def describe_risk_record(risk_scores: pl.DataFrame, horizon: str = "rest") -> list[Part]:
    """Describe rows of `risk_scores`: all prices together, then each portfolio."""
    scores = risk_scores.filter(horizon=horizon)
    prices = summarise_risk(scores.filter(kind="price")).to_dicts()
    portfolios = summarise_risk(scores.filter(kind="portfolio"), "name").to_dicts()
    lines = [
        (
            row.get("name", "all prices"),
            *(f"{row[column]:.1%}" for column in PASSES),
            *("" if row[column] is None else f"{row[column]:.3f}" for column in _FIGURES),
        )
        for row in (*prices, *portfolios)
    ]
    if not lines:
        return []
    touches = [
        f"{row['name']}: the worst point on the way passed its 1% quantile "
        f"{row[TOUCHES[0]]:.1%} of the time, and its 5% quantile {row[TOUCHES[1]]:.1%}."
        for row in portfolios
        if row[TOUCHES[0]] is not None
    ]
    span = "to the close" if horizon == "rest" else f"over {horizon}"
    return [
        f"Returns {span}: how often each quantile was passed, and losses as ratios to an "
        "exponentially weighted covariance.",
        Table(_HEADINGS, lines),
        "A p under 0.05 says that those quantiles were passed too often or too seldom.",
        *["\n".join(touches)] * bool(touches),
    ]
