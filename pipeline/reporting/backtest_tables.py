"""A backtest's scores as tables and sentences for people."""

import math

import polars as pl

from rvcast.pipeline.evaluation.scores import THIRDS, fewest_sessions
from rvcast.pipeline.reporting.comparison import (
    REFERENCE,
    best_models,
    compare,
    pooled,
    summarise,
    verdict,
)
from rvcast.pipeline.reporting.fit_tables import Part, TextTable
from rvcast.pipeline.workspace.settings import Book
from rvcast.pipeline.workspace.settings.horizons import REST, Horizon

_LOSS_NAMES = {"pinball": "pinball", "qlike": "QLIKE", "log_score": "log score"}
_PAST_CLOSE = {
    "pinball": ("pinball_ratio", ".3f"),
    "QLIKE": ("qlike_ratio", ".3f"),
    "DM p": ("pinball_p", ".3f"),
    "90% band": ("coverage90", ".1%"),
    "> q99": ("above_q99", ".1%"),
}


def describe_backtest(
    scores: pl.DataFrame,
    book: Book,
    horizon: str = REST,
    loss: str = "pinball",
    series: str | None = None,
    reference: str = REFERENCE,
) -> list[Part]:
    """Compare the models over one horizon, and say how the primary model's band has held.

    The tests are on `loss`. The scores are those of one `series`, or else of all the instruments.
    """
    comparison = compare(pooled(scores, book, horizon, series), reference, loss)
    columns = {
        "pinball": ("pinball_ratio", ".3f"),
        "QLIKE": ("qlike_ratio", ".3f"),
        "log score": ("log_score", ".3f"),
        "DM p": (f"{loss}_p", ".3f"),
        "MCS p": ("mcs_p", ".3f"),
        "90% band": ("coverage90", ".1%"),
        "> q99": ("above_q99", ".1%"),
    }
    models = [
        (row["model"], *(_cell(row[name], form) for name, form in columns.values()))
        for row in comparison.iter_rows(named=True)
    ]
    parts: list[Part] = [
        f"Variance {Horizon(horizon).span}. Pinball and QLIKE are ratios to {reference}; lower is "
        f"better. The p-values are by {_LOSS_NAMES[loss]}.",
        TextTable(("model", *columns), models),
        _bands(scores, book, series),
        verdict(comparison, book.model_for(horizon), reference, horizon),
    ]
    parts += filter(None, [best_models(comparison)])
    return parts if Horizon(horizon).crosses_close else parts + _past_close(scores, book, series)


def _past_close(scores: pl.DataFrame, book: Book, series: str | None) -> list[Part]:
    """Tabulate adaptive's record at each horizon that crosses a close."""
    lines: list[tuple[str, ...]] = []
    for horizon in book.past_close:
        if (rows := pooled(scores, book, horizon, series)).is_empty():
            lines.append((horizon, "0"))
            continue
        row = compare(rows).filter(model="adaptive").row(0, named=True)
        if row["sessions"] < fewest_sessions(horizon.sessions):
            row["pinball_p"] = None
        cells = (_cell(row[name], form) for name, form in _PAST_CLOSE.values())
        lines.append((horizon, f"{row['sessions']:,}", *cells))
    if not lines:
        return []
    return [
        f"\nVariance past the close, by adaptive, against {REFERENCE}. Tests allow for overlap.",
        TextTable(("horizon", "sessions", *_PAST_CLOSE), lines),
    ]


def _bands(scores: pl.DataFrame, book: Book, series: str | None) -> TextTable:
    """Tabulate the primary model's coverage within the session, by horizon and by third of it."""
    scores = scores.filter(model=book.primary_model)
    groups = {name: pooled(scores, book, name, series) for name in (REST, *book.horizon_bars)}
    if series is None:
        groups |= {f"{name}, rest": pooled(scores, book, series=name) for name in book.spreads}
    lines = []
    for label, rows in groups.items():
        held = dict(summarise(rows, "time_of_day").select("time_of_day", "coverage90").rows())
        shares = *map(held.get, THIRDS), summarise(rows, "model")["coverage90"].first()
        lines.append((label, *(_cell(share, ".1%") for share in shares)))
    return TextTable((f"{book.primary_model}: 90% band", *THIRDS, "all"), lines)


def _cell(value: object, form: str) -> str:
    return format(value, form) if isinstance(value, float) and math.isfinite(value) else ""
