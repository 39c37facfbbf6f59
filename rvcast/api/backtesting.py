"""Backtest a book on a frame of bars, and compare its models with a user's own."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import polars as pl

from rvcast.api import views
from rvcast.api.bars import Source, bars_of
from rvcast.api.display import Result, Summary, progress_bar
from rvcast.api.measures import grid_of
from rvcast.api.own_forecasts import with_own_forecasts
from rvcast.api.positions import PositionPricer
from rvcast.pipeline.common.errors import NotEnoughHistory, UsageError
from rvcast.pipeline.evaluation.plan import Schedule, plan_backtest
from rvcast.pipeline.evaluation.scores import score
from rvcast.pipeline.evaluation.walk_forward import walk_forward
from rvcast.pipeline.models.outputs.forecast_rows import QUANTILES
from rvcast.pipeline.reporting.backtest_tables import describe_backtest
from rvcast.pipeline.reporting.comparison import REFERENCE, compare, pooled
from rvcast.pipeline.reporting.left_out import describe_left_out, sessions_scored
from rvcast.pipeline.reporting.risk_record import describe_risk_record
from rvcast.pipeline.sources.positions.given import Amounts
from rvcast.pipeline.sources.releases import scheduled_events
from rvcast.pipeline.workspace.settings import Book
from rvcast.pipeline.workspace.settings.horizons import REST


@dataclass(frozen=True, eq=False, repr=False)
class Backtest(Result):
    """A walk forward through history, with its scores. `rvcast.backtest` makes one.

    Attributes:
        forecasts: The rows of the view `backtest_forecasts`, with their outcomes in `actual`.
        scores: The rows of `scores`, for both models and three baselines.
        risk: The rows of `backtest_risk`: each portfolio's forecast profit, and its outcome.
        risk_scores: The rows of `risk_scores`, for prices and portfolios.
        baselines: The rows of `baseline_forecasts`, in the columns of `forecasts`.
        left_out: The rows of `backtest_left_out`: what could not be scored, and why.
    """

    book: Book
    forecasts: pl.DataFrame
    scores: pl.DataFrame
    risk: pl.DataFrame
    risk_scores: pl.DataFrame
    baselines: pl.DataFrame
    left_out: pl.DataFrame
    _scored: pl.DataFrame  # Every model's forecasts that `scores` sums up.

    def with_forecasts(self, name: str, forecasts: Any) -> Self:
        """Enter forecasts of your own in the comparison, and give the result with them in it.

        At each horizon that they cover, every model is then scored on their outcomes alone. It is
        for you to see that they do not look ahead.

        Args:
            name: Your model's name.
            forecasts: A pandas or polars frame of `checkpoint`, `instrument` and the `mean` of
                the variance to come, as in this result's `forecasts`. It may have `horizon` (else
                "rest"), and the nine quantiles `q01` to `q99`, which the pinball loss needs.

        Example:
            >>> rows = result.forecasts.filter(horizon="rest")
            >>> blend = rows.group_by("checkpoint", "instrument").agg(pl.col("mean").mean())
            >>> result.with_forecasts("blend", blend).summary()
        """
        scored = with_own_forecasts(self._scored, name, forecasts, self.book)
        banded = scored.drop_nulls(QUANTILES[0])["model"].unique().to_list()
        of_bands = pl.col("pinball", *(f"below_{quantile}" for quantile in QUANTILES))
        scores = score(scored).with_columns(pl.when(pl.col("model").is_in(banded)).then(of_bands))
        return replace(self, scores=views.scores(scores), _scored=scored)

    def comparison(
        self, horizon: str = REST, series: str | None = None, reference: str = REFERENCE
    ) -> pl.DataFrame:
        """Give each model's mean losses, their ratios to the reference's, and tests of them.

        `LOSS_p` is Diebold and Mariano's p-value. A model is in the 90% model confidence set if
        its `mcs_p` is 0.1 or more. That goes by the pinball loss, or by QLIKE if a model has no
        quantiles.

        Args:
            horizon: "rest", or one of the book's `horizons`.
            series: An instrument or a spread. By default the instruments are pooled.
            reference: Either model, a baseline, or one of your own.

        Example:
            >>> result.comparison(reference="garch")
        """
        return compare(self._pooled(horizon, series), reference, self._loss(horizon, series))

    def summary(
        self, horizon: str = REST, series: str | None = None, reference: str = REFERENCE
    ) -> Summary:
        """Describe the `comparison`, the bands, what was left out, and the risk."""
        days, loss = self._pooled(horizon, series)["session_date"], self._loss(horizon, series)
        left_out = self.left_out.filter(instrument=series) if series else self.left_out
        return Summary(
            f"Backtest: {sessions_scored(days.unique().to_list(), left_out)}",
            [
                *describe_backtest(self.scores, self.book, horizon, loss, series, reference),
                *describe_left_out(left_out),
                *describe_risk_record(self.risk_scores, horizon),
            ],
        )

    def plot(self, horizon: str = REST, reference: str = REFERENCE) -> Any:
        """Draw each model's loss against the reference's, and its coverage, with Plotly."""
        from rvcast.monitor.figures.notebook import backtest_plot

        return backtest_plot(self.book, self.scores, horizon, reference)

    def _pooled(self, horizon: str, series: str | None) -> pl.DataFrame:
        rows = pooled(self.scores, self.book, horizon, series)
        if rows.is_empty():
            raise UsageError(
                f'Nothing was scored for the horizon "{horizon}" of {series or "the instruments"}. '
                f"The horizons are {', '.join(self.book.scored_horizons)}, and the series "
                f"{', '.join(self.book.series)}."
            )
        return rows

    def _loss(self, horizon: str, series: str | None) -> str:
        return "qlike" if self._pooled(horizon, series)["below_q50"].has_nulls() else "pinball"


def backtest(
    bars: Source,
    book: Book,
    every: str = Schedule.every,
    refit_every: int = Schedule.refit_every,
    warm_up: int = Schedule.warm_up,
    portfolios: Amounts | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Backtest:
    """Walk forward through history and score the forecasts, as `rvcast backtest` does.

    Args:
        bars: A pandas or polars frame with `symbol`, a zoned `bar_end` or `bar_start`, and
            `close`, or anything else that `read_bars` takes.
        book: The instruments, their hours, and the choice of models.
        every: The time between checkpoints.
        refit_every: The sessions between refits.
        warm_up: The informative sessions before the first forecast.
        portfolios: Notionals by instrument or expiry, by the portfolio's name. By default they are
            those of the book's `positions` file.
        progress: Whether to show a progress bar. By default a terminal or a notebook has one.
        **options: Those of `read_bars`, such as `tz` and `stamp`.

    Example:
        >>> result = rvcast.backtest(bars, book, portfolios={"pair": {"ES": 5e6, "NQ": -4e6}})
        >>> result.summary()
    """
    given, schedule = bars_of(bars, book, options), Schedule(every, refit_every, warm_up)
    schedule.check(book)
    grid, findings = grid_of(given, book)
    held = PositionPricer.of(book, grid, [given], options).held_throughout(portfolios)
    scheduled = scheduled_events(book, Path.cwd(), simulated=False)
    plan = plan_backtest(grid, findings, views.NAME, book, scheduled, schedule, held)
    with progress_bar(progress) as report:
        report("Backtesting", 0, blocks := len(plan.blocks))
        walked = walk_forward(plan, lambda n: report("Backtesting", n, blocks), keep_scored=True)
    if walked.scores.is_empty():
        raise NotEnoughHistory(
            f"Nothing after the warm-up can be scored: {walked.left_out['reason'].mode().min()!s}. "
            "Give more history, and see rvcast.realized for why any session is not usable."
        )
    fit_id = pl.format("backtest/{}", "refit")
    return Backtest(
        book,
        views.forecasts(walked.forecasts, book, fit_id, "backtest"),
        views.scores(walked.scores),
        views.backtest_risk(walked.risk),
        views.risk_scores(walked.risk_scores),
        views.forecasts(walked.baselines, book, fit_id, "backtest"),
        walked.left_out.select(pl.lit(views.NAME).alias("book"), pl.all()),
        walked.scored,
    )
