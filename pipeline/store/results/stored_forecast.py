"""Rebuild the joint law of a forecast that was issued."""

from datetime import datetime
from pathlib import Path

import polars as pl

from rvcast.pipeline.common.errors import RvcastError
from rvcast.pipeline.market.hours.times import local, parse_time
from rvcast.pipeline.models.outputs.joint_forecast import StoredForecast
from rvcast.pipeline.store.reader import Reader, reading
from rvcast.pipeline.store.results import laws
from rvcast.pipeline.workspace.folder import Workspace
from rvcast.pipeline.workspace.settings.horizons import REST


def load_forecast(
    workspace: str | Path,
    book: str,
    checkpoint: str | datetime | None = None,
    *,
    model: str | None = None,
    horizon: str = REST,
    spread: str | None = None,
) -> StoredForecast:
    """Load the joint law of a stored forecast.

    Parameters
    ----------
    workspace : str or Path
        The folder with rvcast.toml.
    book : str
        The book's name there.
    checkpoint : str or datetime, optional
        By default the newest. A time without an offset is the book's.
    model : str, optional
        "adaptive" or "liouville". By default the book's primary model.
    horizon : str, default "rest"
        "rest", "day", or one of the book's `horizons`.
    spread : str, optional
        The name of a spread, which has a law of its own, apart from the instruments'.

    Examples
    --------
    >>> law = rvcast.load_forecast(".", "eu", "2025-04-10 12:00")
    >>> low, high = law.interval(0.9)
    """
    opened = Workspace.open(workspace)
    with reading(opened.root) as reader:
        return find_forecast(reader, opened, book, checkpoint, model, horizon, spread)[0]


def find_forecast(
    reader: Reader,
    workspace: Workspace,
    name: str,
    checkpoint: str | datetime | None,
    model: str | None,
    horizon: str = REST,
    spread: str | None = None,
) -> tuple[StoredForecast, pl.DataFrame]:
    """Find the law, and its model's rows of `forecasts`, in the order of its instruments."""
    book = workspace.book(name)
    at, model = (
        _stored_checkpoint(reader, workspace, name, checkpoint),
        model or book.model_for(horizon),
    )
    stored, rows = laws.read_laws(reader, name, at), laws.read_rows(reader, name, at, model)
    forecast = StoredForecast.from_rows(name, book, at, stored, rows, model, horizon, spread)
    names = pl.DataFrame({"instrument": forecast.instruments})
    return forecast, names.join(rows, "instrument", maintain_order="left")


def _stored_checkpoint(
    reader: Reader, workspace: Workspace, name: str, given: str | datetime | None
) -> datetime:
    book = workspace.book(name)
    at = None if given is None else parse_time(given, book, lambda: _newest(reader, name))
    nearest = laws.nearest_checkpoint(reader, name, at)
    if nearest is not None and at in (None, nearest):
        return nearest
    when = f' at "{local(at, book)}"' if at else ""
    near = f' The nearest is at "{local(nearest, book)}".' if nearest else ""
    raise RvcastError(
        f'Book "{name}" has no stored forecast{when}.{near} `rvcast forecast` issues one.'
    )


def _newest(reader: Reader, name: str) -> datetime:
    """Find the newest checkpoint, in whose session a time without a date is taken to lie."""
    if (newest := laws.nearest_checkpoint(reader, name, None)) is None:
        raise RvcastError(f'Book "{name}" has no stored forecast. `rvcast forecast` issues one.')
    return newest
