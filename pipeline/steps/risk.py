"""Answer questions of risk from a workspace, and keep the live record of the answers."""

from dataclasses import dataclass
from datetime import datetime, timedelta

import polars as pl

from rvcast.pipeline.evaluation.risk_scores import score_risk
from rvcast.pipeline.market import clock
from rvcast.pipeline.market.sessions import session_at
from rvcast.pipeline.market.times import grid_time
from rvcast.pipeline.models.risk.checkpoint import CheckpointRisk
from rvcast.pipeline.steps.checkpoint import issue
from rvcast.pipeline.store import risk as stored
from rvcast.pipeline.store.reader import reading
from rvcast.pipeline.store.recency import latest_bar
from rvcast.pipeline.store.spans import Spans
from rvcast.pipeline.workspace.folder import Workspace


@dataclass(frozen=True)
class Answer:
    """A checkpoint's law of returns, and where it came from."""

    law: CheckpointRisk
    from_record: bool
    unfit_record: bool = False  # There is a record, but of other instruments or hours.


def risk_at(
    workspace: Workspace, name: str, at: datetime | None = None, *, preview: bool = False
) -> Answer:
    """Return the law of returns at the last grid time up to `at`, or at the latest.

    A checkpoint that was issued for the book as it is now answers from its record, unless this is
    a `preview`. Any other is computed, after a fit if need be, and is not stored.
    """
    book = workspace.book(name)
    session, checkpoint = grid_time(name, book, at or _latest(workspace, name))
    with reading(workspace.root) as reader:
        rows = stored.read_risk_laws(reader, name, checkpoint)
        issued = (
            rows.filter(horizon="rest").select("instruments", "horizon_end", "last_step").rows()
        )
        fits = issued == [(list(book.instruments), session.closes, len(session.ends))]
        if fits and not preview:
            aggregation = stored.read_aggregation(reader, rows["fit_id"][0])
            return Answer(CheckpointRisk.from_rows(rows, aggregation), from_record=True)
    made = issue(workspace, name, checkpoint, preview=True)
    with reading(workspace.root) as reader:
        aggregation = stored.read_aggregation(reader, made.rows["fit_id"][0])
    law = CheckpointRisk.from_rows(made.tables["risk_laws"], aggregation)
    return Answer(law, from_record=False, unfit_record=bool(issued) and not fits)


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
