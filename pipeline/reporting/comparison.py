"""Sum up rows of `scores`: how each model did against another, the reference."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from rvcast.pipeline.common.errors import UsageError
from rvcast.pipeline.evaluation.confidence_set import SIZE, confidence_set
from rvcast.pipeline.evaluation.scores import diebold_mariano, fewest_sessions, overlap_of
from rvcast.pipeline.models.outputs.forecast_rows import MODELS
from rvcast.pipeline.reporting.fit_tables import p_value
from rvcast.pipeline.workspace.settings import Book
from rvcast.pipeline.workspace.settings.horizons import REST, Horizon

REFERENCE = "har_accrued"
"""The reference unless another is named: the strongest simple baseline."""
LOSSES = ("pinball", "qlike", "log_score")
FEWEST_SESSIONS = fewest_sessions()
"""A record of fewer scored sessions is too short to judge a model by."""
HONEST_COVERAGE = (0.87, 0.93)
"""A 90% band is about right if the share of outcomes that it holds is in this range."""
SIGNIFICANCE = 0.05


def pooled_series(book: Book, series: str | None = None) -> tuple[str, ...]:
    """The series whose scores are pooled: the one that is named, or else the book's instruments.

    A spread is made of the instruments, so pooling it with them would count their moves twice.
    """
    return (series,) if series else book.instruments


def pooled(
    scores: pl.DataFrame, book: Book, horizon: str | None = REST, series: str | None = None
) -> pl.DataFrame:
    """The rows of `scores` that a headline figure is made of. With no horizon, all are kept."""
    rows = scores.filter(pl.col("instrument").is_in(pooled_series(book, series)))
    return rows if horizon is None else rows.filter(horizon=horizon)


def model_names(scores: pl.DataFrame) -> list[str]:
    """The models that have scores: rvcast's own in their usual order, then a user's by name."""
    found = set(scores["model"].unique())
    return [*(name for name in MODELS if name in found), *sorted(found - set(MODELS))]


def summarise(scores: pl.DataFrame, *by: str) -> pl.DataFrame:
    """Average the losses of each group, and give its `coverage90` and `above_q99` as shares.

    A figure is null where no row has it, as for a user's model that gives a mean alone.
    """
    count = pl.col("forecasts")

    def mean(total: pl.Expr) -> pl.Expr:
        return (total.sum() / count.filter(total.is_not_null()).sum()).fill_nan(None)

    return (
        scores.group_by(by)
        .agg(
            count.sum(),
            *(mean(pl.col(loss) * count) for loss in LOSSES),
            coverage90=mean(pl.col("below_q95") - pl.col("below_q05")),
            above_q99=1 - mean(pl.col("below_q99")),
        )
        .sort(by)
    )


def compare(
    scores: pl.DataFrame, reference: str = REFERENCE, loss: str = "pinball"
) -> pl.DataFrame:
    """Summarise each model in one row, and compare its losses with the reference's.

    `pinball_ratio` and `qlike_ratio` are below 1 where it is better. `LOSS_dm` and `LOSS_p` are the
    Diebold-Mariano statistic (negative is better) and p-value, on daily mean losses. `mcs_p` is
    the p-value of the model confidence set by `loss`, on the sessions that all models share.
    Both allow for the overlap of horizons that cross a close.
    """
    check_reference(reference, model_names(scores))
    daily = summarise(scores, "model", "session_date")
    overall = {row["model"]: row for row in summarise(scores, "model").iter_rows(named=True)}
    names, rows, overlap = model_names(scores), [], overlap_of(scores)
    for model in names:
        row = dict(overall[model])
        pairs = daily.filter(model=model).join(daily.filter(model=reference), on="session_date")
        pairs = pairs.sort("session_date")
        row["sessions"] = len(pairs)
        for name in LOSSES:
            differences = (pairs[name] - pairs[f"{name}_right"]).to_numpy()
            row[f"{name}_dm"], row[f"{name}_p"] = diebold_mariano(
                differences[np.isfinite(differences)], overlap
            )
        for name in ("pinball", "qlike"):
            own, base = row[name], overall[reference][name]
            row[f"{name}_ratio"] = own / base if own is not None and base else np.nan
        rows.append(row)
    place = pl.col("model").replace_strict({name: str(n) for n, name in enumerate(names)})
    losses = daily.with_columns(place).pivot("model", index="session_date", values=loss)
    shared = losses.sort("session_date").select(map(str, range(len(names)))).to_numpy()
    p_values = confidence_set(shared[np.isfinite(shared).all(1)], overlap)
    return pl.DataFrame(rows).with_columns(mcs_p=p_values)


def best_models(comparison: pl.DataFrame) -> str:
    """Name the model confidence set of `compare` in a sentence. It is empty for a short record."""
    members = comparison.filter(pl.col("mcs_p").fill_nan(None) >= SIZE)["model"]
    if members.is_empty():
        return ""
    named = f"{members[0]} alone" if len(members) == 1 else ", ".join(members)
    return f"The {1 - SIZE:.0%} model confidence set holds {named}."


def check_reference(reference: str, models: Sequence[str]) -> None:
    """Refuse a reference that is none of these models."""
    if reference not in models:
        raise UsageError(
            f'There is no model "{reference}" to compare with. Choose from: {", ".join(models)}.'
        )


def verdict(
    comparison: pl.DataFrame, model: str, reference: str = REFERENCE, horizon: str = REST
) -> str:
    """Say in two sentences whether a model beats the reference, and whether its band is honest."""
    row = comparison.row(by_predicate=pl.col("model") == model, named=True)
    if row["sessions"] < (fewest := fewest_sessions(Horizon(horizon).sessions)):
        return f"{model} has too few scored sessions for a verdict, which takes {fewest}."
    coverage, (least, most) = row["coverage90"], HONEST_COVERAGE
    band = "too narrow" if coverage < least else "too wide" if coverage > most else "about right"
    held = f"Its 90% band held {coverage:.1%} of outcomes: {band}."
    if model == reference:
        return f"{model} is the reference. {held}"
    # A reference that gives a mean alone has no pinball loss.
    loss, name = ("qlike", "QLIKE") if np.isnan(row["pinball_ratio"]) else ("pinball", "pinball")
    gain, p = 1 - row[f"{loss}_ratio"], row[f"{loss}_p"]
    other = "HAR with accrued variance" if reference == REFERENCE else reference
    standing = f"cannot be told apart from {other}"
    if p < SIGNIFICANCE:
        standing = f"{'beats' if gain > 0 else 'loses to'} {other} by {abs(gain):.1%}"
    return f"{model} {standing} in {name} loss ({p_value(p)}). {held}"
