"""The record of price ranges and portfolios, as a table and sentences for people."""

import polars as pl

from rvcast.pipeline.evaluation.risk_scores import PASSES, TOUCHES, summarise_risk
from rvcast.pipeline.reporting.fit_tables import Part, TextTable
from rvcast.pipeline.workspace.settings.horizons import (
    REST,
    Horizon,
    in_order,
)

_HEADINGS = ("", "< 1%", "< 5%", "> 95%", "> 99%", "p of 1%", "p of 5%", "pinball", "QLIKE")
_FIGURES = ("coverage_1_p", "coverage_5_p", "pinball_ratio", "qlike_ratio")


def describe_risk_record(risk_scores: pl.DataFrame, horizon: str = REST) -> list[Part]:
    """Describe rows of `risk_scores`: all prices together, then each portfolio."""
    scores = risk_scores.filter(horizon=horizon)
    prices = summarise_risk(scores.filter(kind="price")).to_dicts()
    portfolios = summarise_risk(scores.filter(kind="portfolio"), "name").to_dicts()
    named = [(row.get("name", "all prices"), row) for row in (*prices, *portfolios)]
    later = [h for h in in_order(risk_scores["horizon"].unique()) if h.crosses_close]
    for each in later if horizon == REST else ():
        own = summarise_risk(risk_scores.filter(horizon=each, kind="price")).to_dicts()
        named += [(f"all prices, {each}", row) for row in own]
    lines = [
        (
            name,
            *(f"{row[column]:.1%}" for column in PASSES),
            *("" if row[column] is None else f"{row[column]:.3f}" for column in _FIGURES),
        )
        for name, row in named
    ]
    if not lines:
        return []
    touches = [
        f"{row['name']}: the worst point on the way passed its 1% quantile "
        f"{row[TOUCHES[0]]:.1%} of the time, and its 5% quantile {row[TOUCHES[1]]:.1%}."
        for row in portfolios
        if row[TOUCHES[0]] is not None
    ]
    return [
        f"Returns {Horizon(horizon).span}: how often each quantile was passed, and losses as "
        "ratios to an exponentially weighted covariance."
        + " Past the close that is RiskMetrics'."
        * bool(later),
        TextTable(_HEADINGS, lines),
        "A p under 0.05 says that those quantiles were passed too often or too seldom.",
        *["\n".join(touches)] * bool(touches),
    ]
