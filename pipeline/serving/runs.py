"""Keep the logs of flow runs: the view `runs`, and the lines that `serve` prints."""

import logging
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from datetime import datetime, time, timedelta

import polars as pl

from rvcast.pipeline.common.errors import RvcastError
from rvcast.pipeline.steps.replay import workspace_now
from rvcast.pipeline.store.operations import add_runs
from rvcast.pipeline.store.writing.transaction import transaction
from rvcast.pipeline.workspace.folder import Workspace

log = logging.getLogger("rvcast")
log.addHandler(logging.NullHandler())


@dataclass(frozen=True)
class RunRow:
    """A row of `runs` tells of a finished run and one of its books. It failed if it has an `error`.

    Only an operator makes it `cancelled`.
    """

    run_id: str
    flow: str
    book: str | None
    scheduled_for: datetime | None
    started_at: datetime
    finished_at: datetime
    error: str | None = None
    url: str | None = None
    cancelled: bool = False

    @property
    def state(self) -> str:
        return "cancelled" if self.cancelled else "completed" if self.error is None else "failed"


def describe(error: BaseException) -> str:
    """Word an error for the log. One that rvcast did not raise is named by its class."""
    return str(error) if isinstance(error, RvcastError) else f"{type(error).__name__}: {error}"


def record_runs(workspace: Workspace, runs: Sequence[RunRow]) -> None:
    """Log these runs in one write, in place of any earlier attempts, and prune the old ones."""
    if not runs:
        return
    logged = [asdict(run) | {"state": run.state} for run in runs]
    rows = pl.DataFrame(logged, infer_schema_length=None).drop("cancelled")
    # Whole days go at once, since a write that deletes rows costs more to publish.
    oldest = workspace_now(workspace) - timedelta(days=workspace.settings.serve.keep_days)
    with transaction(workspace) as store:
        add_runs(store, rows, datetime.combine(oldest.date(), time(), oldest.tzinfo))


def log_to_stderr() -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("{asctime} {levelname:<7} {message}", "%F %T%z", "{"))
    log.handlers, log.propagate = [handler], False
    log.setLevel(logging.INFO)
