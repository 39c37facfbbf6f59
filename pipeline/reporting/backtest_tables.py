"""A backtest's scores as tables and sentences for people."""

import math

import polars as pl

from rvcast.pipeline.evaluation.scores import THIRDS
from rvcast.pipeline.reporting.comparison import (
    REFERENCE,
    best_models,
    compare,
    pooled,
    summarise,
    verdict,
)
from rvcast.pipeline.reporting.fit_tables import Part, Table
from rvcast.pipeline.workspace.settings import Book

_LOSS_NAMES = {"pinball": "pinball", "qlike": "QLIKE", "log_score": "log score"}


def describe_backtest(
    scores: pl.DataFrame,
    book: Book,
    horizon: str = "rest",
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
    span = "to the close" if horizon == "rest" else f"over the next {horizon}"
    parts: list[Part] = [
        f"Variance {span}. Pinball and QLIKE are ratios to {reference}; lower is better. "
        f"The p-values are by {_LOSS_NAMES[loss]}.",
        Table(("model", *columns), models),
        _bands(scores.filter(model=book.primary_model), book, series),
        verdict(comparison, book.primary_model, reference),
    ]
    return [*parts, best] if (best := best_models(comparison)) else parts


def _bands(scores: pl.DataFrame, book: Book, series: str | None) -> Table:
    """Tabulate one model's coverage by horizon and by third of the session."""
    groups = {name: pooled(scores, book, name, series) for name in ("rest", *book.horizons)}
    if series is None:
        groups |= {f"{name}, rest": pooled(scores, book, series=name) for name in book.spreads}
    lines = []
    for label, rows in groups.items():
        held = dict(summarise(rows, "time_of_day").select("time_of_day", "coverage90").rows())
        shares = *map(held.get, THIRDS), summarise(rows, "model")["coverage90"].first()
        lines.append((label, *(_cell(share, ".1%") for share in shares)))
    return Table((f"{book.primary_model}: 90% band", *THIRDS, "all"), lines)


def _cell(value: object, form: str) -> str:
    return format(value, form) if isinstance(value, float) and math.isfinite(value) else ""
