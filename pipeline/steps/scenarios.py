"""Simulate joint paths of variance and prices, from a stored forecast's checkpoint to the close.

A path is a draw from the forecast's law for the close, spread over the steps by one independent
gamma bridge per instrument. For the paper's model that is its own process, exactly. For the
adaptive model, each bridge runs on the forecast's curve, so the paths' mean is that curve.

With prices, the steps' returns are normal with the forecast correlation, and follow the same curve.
Each instrument's are then scaled so that their squares add up to its draw for the close.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime

import numpy as np
import polars as pl

from rvcast.pipeline.common.arrays import Floats, Ints
from rvcast.pipeline.common.errors import RvcastError, UsageError
from rvcast.pipeline.common.progress import Progress, silent
from rvcast.pipeline.liouville.laws.standard import PointMass
from rvcast.pipeline.liouville.process import log_paths
from rvcast.pipeline.liouville.vector import Liouville
from rvcast.pipeline.market import clock
from rvcast.pipeline.market.hours.sessions import session_on
from rvcast.pipeline.models.outputs.joint_forecast import StoredForecast
from rvcast.pipeline.models.risk.checkpoint import CheckpointRisk
from rvcast.pipeline.store.reader import Reader, reading
from rvcast.pipeline.store.results import laws
from rvcast.pipeline.store.results.risk import read_aggregation, read_risk_laws
from rvcast.pipeline.store.results.stored_forecast import find_forecast
from rvcast.pipeline.workspace.folder import Workspace
from rvcast.pipeline.workspace.settings.horizons import DAY, PAST_CLOSE, REST

_ROWS_AT_ONCE = 1_000_000


@dataclass(frozen=True, eq=False)
class Scenarios:
    """A forecast to the close, and how its variance is spread over the K steps that remain."""

    forecast: StoredForecast
    ends: Ints  # (K,)
    activity: Floats  # (n,) what is left of each m
    progress: Floats  # (K, n) the expected part of the variance to come that has come
    stale: list[str]
    returns: CheckpointRisk | None = None  # Only if prices are wanted.

    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        """Draw the variance added since the checkpoint: (size, K, n)."""
        at_close = self.forecast.sample(size, rng)
        logs = log_paths(Liouville(PointMass(1), self.activity), self.progress, size, rng)
        return np.asarray(at_close[:, None] * np.exp(logs - logs[:, -1:]))

    def draw_returns(self, correlation: Floats, size: int, rng: np.random.Generator) -> Floats:
        """Draw each step's log return: (size, K, n)."""
        root = np.linalg.cholesky(correlation)
        shocks = rng.standard_normal((size, *self.progress.shape)) @ root.T
        shocks *= np.sqrt(np.diff(self.progress, axis=0, prepend=0))
        scale = np.sqrt(self.forecast.sample(size, rng) / (shocks**2).sum(1))
        return np.asarray(shocks * scale[:, None])

    def frames(self, paths: int, seed: int, progress: Progress = silent) -> Iterator[pl.DataFrame]:
        """Yield one row per path, step and instrument, a bounded number of rows at a time."""
        rng, forecast = np.random.default_rng(seed), self.forecast
        times = pl.Series(self.ends).cast(pl.Datetime("us", "UTC"))
        at_once = max(1, _ROWS_AT_ONCE // self.progress.size)
        for done in range(0, paths, at_once):
            size, prices = min(at_once, paths - done), {}
            if self.returns is None:
                added = self.draw(size, rng)
            else:
                returns = self.draw_returns(self.returns.law.correlation[0, 0], size, rng)
                added = (returns**2).cumsum(1)
                prices["price"] = (self.returns.last_prices * np.exp(returns.cumsum(1))).ravel()
            path, step, column = np.indices(added.shape).reshape(3, -1)
            yield pl.DataFrame(
                {
                    "scenario": done + 1 + path,
                    "ts": times.dt.convert_time_zone(str(forecast.checkpoint.tzinfo))[step],
                    "instrument": pl.Series(forecast.instruments)[column],
                    "added": added.ravel(),
                    "accrued": (forecast.accrued + added).ravel(),
                    **prices,
                },
                nan_to_null=True,
            )
            progress("Simulating", done + len(added), paths)


def scenarios_of(
    workspace: Workspace,
    name: str | None,
    at: str | datetime | None,
    model: str | None,
    *,
    prices: bool = False,
) -> Scenarios:
    """Prepare a stored forecast's paths: by default, the newest of the one book that has any."""
    with reading(workspace.root) as reader:
        name = name or _only_book(workspace, laws.books_with_forecasts(reader))
        forecast, rows = find_forecast(reader, workspace, name, at, model)
        fitted = laws.read_activity(reader, forecast.fit_id)
        curves = laws.read_curves(reader, name, forecast.checkpoint)
        returns = _law_of_returns(reader, forecast) if prices else None
    rest = rows.filter(horizon=REST)
    book = workspace.book(name).on(rest["session_date"][0])
    session = session_on(workspace.book(name), rest["session_date"][0])
    cells = np.column_stack([fitted[instrument] for instrument in forecast.instruments])
    issued = rest["horizon_end"][0], rest["last_step"][0], len(cells)
    if session is None or (session.closes, len(session.ends), book.bars_per_session) != issued:
        raise RvcastError(
            f'The hours of book "{name}" have changed since this forecast was issued. '
            "Issue a new one with `rvcast forecast`."
        )

    # Where a feed lags, the steps not yet seen are simulated too.
    unseen = np.arange(len(session.ends))[:, None] >= rest["seen_steps"].to_numpy()
    used = np.cumsum(cells[session.slots] * unseen, axis=0)
    own_rows = rows.filter(~pl.col("horizon").is_in([DAY, *PAST_CLOSE])).partition_by("instrument")
    if curves and forecast.model == "adaptive":
        progress = [_along(curves[series], len(used)) for series in forecast.instruments]
    else:
        progress = [_paced(*pair) for pair in zip(used.T, own_rows, strict=True)]
    ahead = session.ends > clock.micros(forecast.checkpoint)
    stale = rest.filter(status="stale")["instrument"].to_list()
    activity = used[-1] if forecast.concentration is None else forecast.concentration
    come = np.transpose(progress)[ahead]
    return Scenarios(forecast, session.ends[ahead], activity, come, stale, returns)


def _law_of_returns(reader: Reader, forecast: StoredForecast) -> CheckpointRisk:
    rows = read_risk_laws(reader, forecast.book, forecast.checkpoint)
    if rows.is_empty():
        raise RvcastError(
            "This forecast was stored without a law of returns, so it has no prices. Leave out "
            "--prices, or issue a new one with `rvcast forecast`."
        )
    return CheckpointRisk.from_rows(rows, read_aggregation(reader, rows["fit_id"][0]))


def _along(curve: list[float], steps: int) -> Floats:
    """Give the share of a curve that has come by each of a session's steps."""
    come = np.cumsum(np.pad(curve, (steps - len(curve), 0)))
    return np.asarray(come / come[-1])


def _paced(used: Floats, horizons: pl.DataFrame) -> Floats:
    """Bend the seasonal clock so that paths have the stored mean at each shorter horizon.

    The paper's clock needs no bending. An adaptive forecast that was stored without a curve does.
    """
    whole = horizons.filter(horizon=REST)["mean"][0]
    shorter = horizons.filter(pl.col("last_step") < len(used)).sort("last_step")
    shares = np.maximum.accumulate(np.minimum(shorter["mean"].to_numpy() / whole, 1))
    marks = used[shorter["last_step"].to_numpy() - 1]
    return np.asarray(np.interp(used, [0, *marks, used[-1]], [0, *shares, 1]))


def _only_book(workspace: Workspace, with_forecasts: set[str]) -> str:
    names = [name for name in workspace.settings.books if name in with_forecasts]
    if not names:
        raise RvcastError("No forecast is stored yet. Run `rvcast forecast` first.")
    if len(names) > 1:
        raise UsageError(f"Choose one with --book: {', '.join(names)}.")
    return names[0]
