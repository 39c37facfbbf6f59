"""Switch off each group of inputs and each mechanism in turn, and see what the real books lose.

python -m benchmarks.ablation [BOOK ...]

It prints the table of docs/accuracy.md. To keep it to minutes, each book is cut to its first few
instruments and its last sessions, and is refitted seldom. Only the model that changes is run.
"""

import sys
from collections.abc import Iterator
from dataclasses import replace
from math import inf
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.accuracy import WARM_UPS, load, real_books
from rvcast.api.bars import bars_of
from rvcast.api.measures import grid_of
from rvcast.pipeline.evaluation.plan import BacktestPlan, Schedule, plan_backtest
from rvcast.pipeline.evaluation.scores import log_score
from rvcast.pipeline.models.adaptive.learner import AdaptiveLearner
from rvcast.pipeline.models.constants import CONSTANTS, Constants
from rvcast.pipeline.models.inputs.group_history import GroupHistory
from rvcast.pipeline.models.inputs.origins import Origins
from rvcast.pipeline.models.liouville.predictive import PredictiveLearner
from rvcast.pipeline.models.outputs.forecast_rows import outcomes
from rvcast.pipeline.models.outputs.prediction import LEVELS
from rvcast.pipeline.sources.releases import scheduled_events

MOST_INSTRUMENTS, MOST_SESSIONS, REFITS, CHECKPOINTS = 4, 650, 5, 6
LEARNERS = {"adaptive": AdaptiveLearner, "liouville": PredictiveLearner}
LOSSES = ("to the close", "shorter", "QLIKE", "log score")
ALWAYS = 1e9  # A prior of this weight is never moved by data.

# Each mechanism, with the constants that switch it off.
MECHANISMS = {
    "adaptive": {
        "other zones' clocks": ("clocks", {"prior_shares": ()}),
        "distrust of a short session's calm": ("levels", {"calm_power": 0}),
        "the variance of a locked limit": ("levels", {"limit_deviations": inf}),
        "the cap on a jump in the shape": ("levels", {"largest_step": inf}),
        "the book's shape in an instrument's": ("adaptive.shape", {"book_sessions": 1e-6}),
        "smoothing the shape": ("adaptive.shape", {"smoother": (1,)}),
        "filling an outage in today's pace": ("adaptive.features", {"unobserved_weight": 0}),
        "the floor after a broken peg": ("adaptive.features", {"break_pace": inf}),
        "knots near a session's ends": ("adaptive.knots", {"near_ends": (1,)}),
        "borrowing between knots": ("adaptive.regression", {"borrowed_share": 1e-6}),
        "more penalty on a short history": ("adaptive.regression", {"short_history": 0}),
        "more penalty on a large book": ("adaptive.regression", {"redundancy": 0}),
        "the regression of the errors' size": (
            "adaptive.regression",
            {"log_scale_factors": (0, 0)},
        ),
        "forgetting old errors": ("adaptive.errors", {"half_life": ALWAYS}),
        "learning the errors' shape": ("adaptive.errors", {"shape_sessions": ALWAYS}),
        "correcting a wide law's mean": ("adaptive.errors", {"wide_variances": (99, 100)}),
        "wider bands on a short history": ("adaptive.errors", {"widening": 0}),
        "wider bands after an outage": ("adaptive.errors", {"unobserved_variance": 0}),
        "learning the chance of zero": ("adaptive.zeros", {"precision": ALWAYS}),
        "the copula's states": ("adaptive.copula", {"states": ((1, 0, 1, 1),)}),
        "a copula for each length": ("adaptive.copula", {"longest_steps": ()}),
    },
    "liouville": {
        "each instrument's own scale": ("predictive", {"own_scales": False}),
        "m by the time of day": ("predictive", {"neighbour_weight": 1}),
        "m by instrument": ("predictive", {"book_sessions": ALWAYS}),
        "the least activity of a horizon": ("predictive", {"least_concentration": 0}),
    },
}


def changed(constants, path: str, values: dict):
    """Replace some fields of the group of constants at a dotted path."""
    first, _, rest = path.partition(".")
    group = getattr(constants, first)
    group = changed(group, rest, values) if rest else replace(group, **values)
    return replace(constants, **{first: group})


def variants() -> Iterator[tuple[str, str, Constants]]:
    """Yield each model, something to switch off, and the constants that do so."""
    inputs = CONSTANTS.adaptive.features.inputs
    edits = {
        f"inputs: {group}": [replace(it, on=it.group != group) for it in inputs]
        for group in dict.fromkeys(it.group for it in inputs)
    } | {"the slopes' priors": [replace(it, prior=0) for it in inputs]}
    for name, edited in edits.items():
        yield "adaptive", name, changed(CONSTANTS, "adaptive.features", {"inputs": tuple(edited)})
    for model, mechanisms in MECHANISMS.items():
        for name, (path, values) in mechanisms.items():
            yield model, name, changed(CONSTANTS, path, values)


def plan_of(name: str) -> BacktestPlan:
    book, bars = load(name, MOST_INSTRUMENTS)
    rows, findings = grid_of(bars_of(bars, book, {}), book)
    dates = rows["session_date"].unique().sort()[-MOST_SESSIONS:]
    rows, warm_up = rows.filter(pl.col("session_date") >= dates[0]), WARM_UPS.get(name, 250)
    every = f"{-(-book.bars_per_session // CHECKPOINTS) * book.bar_minutes}m"
    schedule = Schedule(every, -(-(len(dates) - warm_up) // REFITS), warm_up)
    scheduled = scheduled_events(book, Path.cwd(), simulated=False)
    return plan_backtest(rows, findings, name, book, scheduled, schedule)


def losses(plan: BacktestPlan, model: str, constants: Constants) -> np.ndarray:
    """Give the means of LOSSES: pinball to the close and over the other horizons, and so on."""
    learners, found = {}, []
    for block in plan.blocks:
        era = plan.eras[block.era]
        spec = replace(era.spec, constants=constants)
        if block.era not in learners:
            learners[block.era] = LEARNERS[model](GroupHistory.of(era.history, spec, era.events))
        learner = learners[block.era]
        fitted = learner.fit(int(np.searchsorted(era.history.dates, block.days[0].grid.dates[0])))
        for days in block.days:
            origins = Origins.at(days.grid, days.steps, spec.horizons)
            made = learner.forecaster(fitted, days.grid.dates).predict(days.grid, origins)
            actual = outcomes(days.grid, origins)[:, :-1]
            actual = np.where(actual > 0, actual, np.nan)
            mean = made.law.mean().reshape(actual.shape)
            error = np.log(actual / np.where(made.quantiles > 0, made.quantiles, mean / 1000))
            pinball = (error * (LEVELS[:, None, None, None] - (error < 0))).mean(0)
            joint = log_score(made.law, actual.reshape(-1, actual.shape[-1]))
            qlike = actual / mean - np.log(actual / mean) - 1
            found.append((pinball[:, 0], pinball[:, 1:], qlike, joint))
    return np.array([np.nanmean(np.concatenate(loss)) for loss in zip(*found, strict=True)])


def table(plans: dict[str, BacktestPlan]) -> Iterator[str]:
    """Yield rows of the mean rise in each loss, and of the book whose pinball loss rises most."""
    whole = {m: np.array([losses(it, m, CONSTANTS) for it in plans.values()]) for m in LEARNERS}
    yield f"| Model | Without | {' | '.join(LOSSES)} | most on one book |"
    for model, name, constants in variants():
        without = np.array([losses(plan, model, constants) for plan in plans.values()])
        rises = without[:, :-1] / whole[model][:, :-1] - 1
        worst = rises[:, :2].max(1)
        cells = (
            *(f"`{model}`", name, *(f"{rise:+.2%}" for rise in rises.mean(0))),
            f"{(without - whole[model])[:, -1].mean():+.4f}",
            f"{worst.max():+.1%} `{list(plans)[worst.argmax()]}`",
        )
        yield f"| {' | '.join(cells)} |"


def run(*names: str) -> None:
    for row in table({name: plan_of(name) for name in names or real_books()}):
        print(row, flush=True)


if __name__ == "__main__":
    run(*sys.argv[1:])
