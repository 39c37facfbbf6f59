"""Fit a book for a session, on the sessions before it."""

from datetime import date, datetime, time, timedelta
from typing import Any

import numpy as np

from rvcast.pipeline.common.digest import digest
from rvcast.pipeline.common.errors import RvcastError
from rvcast.pipeline.market import clock
from rvcast.pipeline.models.ahead.calendar import last_session
from rvcast.pipeline.models.book import FIT_ERRORS
from rvcast.pipeline.models.fitting import learner_for
from rvcast.pipeline.models.inputs.spec import Spec
from rvcast.pipeline.models.outputs.packing import MODEL_VERSION, pack, unpack
from rvcast.pipeline.models.outputs.summary import estimates, expectations
from rvcast.pipeline.steps.events import spec_of
from rvcast.pipeline.store.prices.derive import close_sessions
from rvcast.pipeline.store.prices.grid import history_key
from rvcast.pipeline.store.prices.history import read_history
from rvcast.pipeline.store.results import fits
from rvcast.pipeline.store.results.fits import StoredFit
from rvcast.pipeline.store.results.risk import add_risk_fit
from rvcast.pipeline.store.writing.transaction import snapshot, transaction
from rvcast.pipeline.store.writing.writer import Store
from rvcast.pipeline.workspace.folder import Workspace
from rvcast.pipeline.workspace.settings import Book

_NOT_FITTED = {
    *("checkpoint_every", "primary_model", "events", "builtin_events", "paused"),
    *("positions", "contracts", "currency", "fx"),
}


def current_fit(store: Store, name: str, book: Book, spec: Spec, day: date) -> StoredFit | None:
    """Find the session's stored fit, unless the book, its history or its events have changed."""
    return fits.find_fit(store, name, day, *_keys(store, name, book, spec, day))


def fit_book(
    workspace: Workspace, name: str, day: date, now: datetime | None = None
) -> dict[str, Any]:
    """Fit and store, unless that has been done. Returns the fit's row of `fits`.

    If the estimation fails, the last good fit's parameters serve the session, and the row's `error`
    says why. The store is not locked while the estimation runs.
    """
    book, now = workspace.book(name), now or clock.now()
    spec = spec_of(workspace, book)
    with transaction(workspace) as store:
        close_sessions(store, name, book, now)
        settings, inputs = _keys(store, name, book, spec, day)
        stored = fits.find_fit(store, name, day, settings, inputs)
        if stored is not None and stored.error is None:
            return fits.describe_fit(store, stored.fit_id)
        last_good = fits.last_good_fit(store, name, day, settings)
    with snapshot(workspace) as store:
        # Bars may have come since, and the key must be that of the history that is fitted.
        _, inputs = _keys(store, name, book, spec, day)
        rows, findings = read_history(store, name, day)

    learner = learner_for(rows, findings, name, book, spec.scheduled, day)
    dates = np.array([day], dtype="datetime64[D]")
    row: dict[str, Any] = {"book": name, "session_date": day, "fitted_at": now}
    try:
        fit = learner.fit_for(learner.parameters(len(learner.history)), dates)
        row |= estimates(learner, fit)
    except FIT_ERRORS as error:
        if last_good is None:
            raise RvcastError(
                f'Book "{name}" cannot be fitted: {error}. Look for odd sessions in the views '
                "daily_rv and data_issues."
            ) from error
        fit = learner.fit_for(unpack(last_good.packed).parameters, dates)
        with transaction(workspace) as store:
            row = fits.describe_fit(store, last_good.fit_id) | row
        row |= {"carried_from": last_good.fit_id, "error": f"{type(error).__name__}: {error}"}

    row |= expectations(learner, fit, day) | {
        "fit_id": digest(name, day, settings, inputs, row.get("carried_from")),
        "settings_key": settings,
        "inputs_key": inputs,
    }
    with transaction(workspace) as store:
        fits.add_fit(store, row, pack(fit))
        add_risk_fit(store, row["fit_id"], fit.risk.parameters.aggregation)
        return fits.describe_fit(store, row["fit_id"])


def _keys(store: Store, name: str, book: Book, spec: Spec, day: date) -> tuple[str, str]:
    """Digest the settings that a fit depends on, and then its history and events."""
    settings = digest(MODEL_VERSION, book.model_dump_json(exclude=_NOT_FITTED), book.on(day).hours)
    last = last_session(book, day, book.past_close).date if book.past_close else day
    midnight = clock.micros(datetime.combine(last + timedelta(days=1), time(), book.zone))
    events = [tuple(event) for event in spec.scheduled if event.time < midnight]
    return settings, digest(history_key(store, name, day), events)
