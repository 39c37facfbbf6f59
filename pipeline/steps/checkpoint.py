"""Issue a checkpoint's forecasts: load the fit, read today's returns, condition, store, publish."""

import json
from dataclasses import dataclass
from datetime import datetime
from typing import Literal

import numpy as np
import polars as pl

from pipeline.liouville.codec import encode
from pipeline.market import clock
from pipeline.market.grid import Grid
from pipeline.market.sessions import Session
from pipeline.models.book import Forecast, forecast
from pipeline.models.figures import forecast_columns, to_frame
from pipeline.models.packing import unpack
from pipeline.models.spec import Spec
from pipeline.steps.derive import book_columns, transaction
from pipeline.steps.inputs import spec_of
from pipeline.steps.prepare import current_fit, fit_book
from pipeline.steps.times import grid_time
from pipeline.store.fits import StoredFit
from pipeline.store.forecasts import add_forecasts, read_checkpoint
from pipeline.store.grid import read_grid
from pipeline.workspace import Workspace


@dataclass(frozen=True)
class Issued:
    """A checkpoint's rows of `forecasts`, and whether this call stored them."""

    book: str
    session: Session
    checkpoint: datetime
    rows: pl.DataFrame
    outcome: Literal["stored", "already issued", "previewed"]


def issue(
    workspace: Workspace,
    name: str,
    at: datetime,
    *,
    origin: Literal["scheduled", "manual"] = "manual",
    late: bool = False,
    preview: bool = False,
    now: datetime | None = None,
) -> Issued:
    """Forecast from the last grid time at or before `at`, fitting first if need be.

    An issued forecast is a record: asked for again, it is returned as it is. A preview is computed
    afresh and not stored. `now` replaces the wall clock in a replay.
    """
    book = workspace.book(name)
    session, checkpoint = grid_time(name, book, at)
    spec = spec_of(workspace, book)
    while True:
        with transaction(workspace) as store:
            if not preview and (rows := read_checkpoint(store, name, checkpoint)) is not None:
                return Issued(name, session, checkpoint, rows, "already issued")
            if fit := current_fit(store, name, book, spec, session.date):
                stored = read_grid(store, name, session.date, session.date)
                today = Grid.from_rows(stored, [session.date], session.slots, spec.series)
                rows, laws = _condition(fit, spec, today, session, checkpoint)
                rows = rows.with_columns(
                    pl.col("status").replace("ok", "late" if late else "ok"),
                    **book_columns(name, book),
                    origin=pl.lit(origin),
                    issued_at=pl.lit(now or clock.now()),
                    fit_id=pl.lit(fit.fit_id),
                )
                if not preview:
                    add_forecasts(store, rows, laws.with_columns(book=pl.lit(name)))
                return Issued(name, session, checkpoint, rows, "previewed" if preview else "stored")
        fit_book(workspace, name, session.date, now)


def _condition(
    fit: StoredFit, spec: Spec, today: Grid, session: Session, checkpoint: datetime
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Rows of `forecasts` and of `laws`."""
    steps, times = np.array([session.steps_done(checkpoint)]), np.array([clock.micros(checkpoint)])
    forecasts = list(forecast(unpack(fit.packed), spec, today, steps))
    rows = to_frame(
        [forecast_columns(f, today, times, session.ends[None]) for f in forecasts], spec
    )
    laws = pl.DataFrame([row for f in forecasts for row in _law_rows(f, spec)])
    return rows, laws.with_columns(session_date=session.date, checkpoint=checkpoint)


def _law_rows(made: Forecast, spec: Spec) -> list[dict[str, object]]:
    return [
        {
            "model": made.model,
            "horizon": horizon,
            "instruments": list(spec.series[made.columns]),
            "law": json.dumps(encode(made.law.take(row))),
        }
        for row, horizon in enumerate(("rest", *spec.horizon_names))
    ]
