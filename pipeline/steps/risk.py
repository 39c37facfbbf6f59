"""Answer questions of risk from a workspace, and keep the live record of the answers."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cached_property

import polars as pl

from rvcast.pipeline.evaluation.risk_scores import score_risk
from rvcast.pipeline.market import clock
from rvcast.pipeline.market.hours.sessions import session_at
from rvcast.pipeline.market.hours.times import grid_time
from rvcast.pipeline.models.risk.checkpoint import CheckpointRisk
from rvcast.pipeline.models.risk.holdings import Holdings
from rvcast.pipeline.sources.positions.entries import Listed
from rvcast.pipeline.sources.positions.valuation import Held
from rvcast.pipeline.steps.checkpoint import issue
from rvcast.pipeline.steps.positions import held_at
from rvcast.pipeline.store.prices.recency import latest_bar
from rvcast.pipeline.store.prices.spans import Spans
from rvcast.pipeline.store.reader import reading
from rvcast.pipeline.store.results import risk as stored
from rvcast.pipeline.workspace.folder import Workspace
from rvcast.pipeline.workspace.settings import Book
from rvcast.pipeline.workspace.settings.horizons import DAY, REST


@dataclass(frozen=True)
class SourcedLaw:
    """A checkpoint's law of returns, and where it came from."""

    law: CheckpointRisk
    from_record: bool
    unfit_record: bool = False  # There is a record, but of other instruments or hours.


@dataclass(frozen=True)
class Valuation:
    """Some positions, set against one checkpoint's law of returns."""

    source: SourcedLaw
    held: Held

    @cached_property
    def holdings(self) -> Holdings:
        return self.source.law.holdings(self.held.portfolios)

    def rows(self, name: str, book: Book, limit: float | None) -> pl.DataFrame:
        """Return rows of `portfolio_risk` in the book's time, without their outcomes."""
        rows = self.source.law.risk(self.holdings, limit)
        return rows.select(
            pl.lit(name).alias("book"), pl.all(), from_record=pl.lit(self.source.from_record)
        ).with_columns(pl.col("checkpoint", "horizon_end").dt.convert_time_zone(book.timezone))


def value_at(
    workspace: Workspace,
    name: str,
    listed: Listed,
    at: datetime | None,
    *,
    preview: bool = False,
    horizons: Sequence[str] = (),
) -> Valuation:
    """Value some entries at the checkpoint that `risk_at` finds, over these `horizons` too."""
    needed = [horizon for horizon in horizons if horizon not in (REST, DAY)]
    source = risk_at(
        workspace.with_horizons(name, needed), name, at, preview=preview, needed=needed
    )
    return Valuation(source, held_at(workspace, name, listed, source.law.checkpoint))


def risk_at(
    workspace: Workspace,
    name: str,
    at: datetime | None = None,
    *,
    preview: bool = False,
    needed: Sequence[str] = (),
) -> SourcedLaw:
    """Return the law of returns at the last grid time up to `at`, or at the latest.

    A checkpoint that was issued for the book as it is now answers from its record, unless this is
    a `preview` or it lacks a `needed` horizon. Any other is computed, after a fit if need be, and
    is not stored.
    """
    book = workspace.book(name)
    session, checkpoint = grid_time(name, book, at or _latest(workspace, name))
    with reading(workspace.root) as reader:
        rows = stored.read_risk_laws(reader, name, checkpoint)
        issued = rows.filter(horizon=REST).select("instruments", "horizon_end", "last_step").rows()
        fits = issued == [(list(book.instruments), session.closes, len(session.ends))]
        if fits and not preview and set(needed) <= set(rows["horizon"]):
            aggregation = stored.read_aggregation(reader, rows["fit_id"][0])
            return SourcedLaw(CheckpointRisk.from_rows(rows, aggregation), from_record=True)
    made = issue(workspace, name, checkpoint, preview=True)
    with reading(workspace.root) as reader:
        aggregation = stored.read_aggregation(reader, made.rows["fit_id"][0])
    law = CheckpointRisk.from_rows(made.tables["risk_laws"], aggregation)
    return SourcedLaw(law, from_record=False, unfit_record=bool(issued) and not fits)


def _latest(workspace: Workspace, name: str) -> datetime:
    """Return the time of the latest bar. After a close it is that of the last checkpoint."""
    book, bar = workspace.book(name), min(latest_bar(workspace, name), clock.now())
    with reading(workspace.root) as reader:
        issued = stored.newest_risk_checkpoint(reader, name)
    earliest, before = bar, bar - timedelta(seconds=1)
    if (
        (session := session_at(book, before))
        and session.closes == bar
        and not session_at(book, bar)
    ):
        earliest, bar = session.opens, before
    return issued if issued and issued >= earliest else bar


def live_risk_scores(workspace: Workspace, spans: Spans) -> pl.DataFrame:
    """Score the scheduled forecasts of prices and portfolios in some sessions of some books."""
    with reading(workspace.root) as reader:
        return score_risk(stored.read_live_outcomes(reader, spans), "book")
