"""Rebuild the joint law of a forecast that was issued."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path
from typing import Self

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from pipeline.arrays import Floats
from pipeline.config.values import did_you_mean
from pipeline.errors import RvcastError, UsageError
from pipeline.liouville.checks import Seed, columns
from pipeline.liouville.codec import decode
from pipeline.liouville.vector import Liouville
from pipeline.steps.times import local, parse_time
from pipeline.store import laws
from pipeline.store.reader import Reader, reading
from pipeline.workspace import Workspace


@dataclass(frozen=True, eq=False)
class StoredForecast:
    """The joint law of the RVs over a horizon, as issued. Its columns are `instruments`.

    Values are sums of squared log returns, not annualised. The methods are those of `Liouville`.
    """

    book: str
    checkpoint: datetime
    model: str
    horizon: str
    instruments: tuple[str, ...]
    accrued: Floats
    fit_id: str
    _to_come: Liouville = field(repr=False)

    def mean(self) -> Floats:
        return self._known + self._to_come.mean()

    def var(self) -> Floats:
        return self._to_come.var()

    def std(self) -> Floats:
        return self._to_come.std()

    def cov(self) -> Floats:
        return self._to_come.cov()

    def quantile(self, levels: ArrayLike) -> Floats:
        """Marginal quantiles: levels by instruments."""
        return self._known + self._to_come.quantile(levels)

    ppf = quantile

    def cdf(self, y: ArrayLike) -> Floats:
        """Marginal probabilities P(RV_j ≤ y_j), for y of shape (..., n)."""
        return self._to_come.cdf(self._less_known(y))

    def logpdf(self, y: ArrayLike) -> Floats:
        """The joint log density at y, of shape (..., n)."""
        return self._to_come.logpdf(self._less_known(y))

    def pdf(self, y: ArrayLike) -> Floats:
        return np.exp(self.logpdf(y))

    def sample(self, size: int, rng: Seed = None) -> Floats:
        """Independent draws, of shape (size, n)."""
        return self._known + self._to_come.sample(size, rng)

    def marginal(self, instruments: Sequence[str]) -> Self:
        """The joint law of some of the instruments, in the order given."""
        names = (instruments,) if isinstance(instruments, str) else tuple(instruments)
        if not names or len(set(names) & set(self.instruments)) < len(names):
            raise ValueError(f"Name distinct instruments among {self.instruments}, not {names}.")
        kept = [self.instruments.index(name) for name in names]
        law = self._to_come.marginal(kept)
        return replace(self, instruments=names, accrued=self.accrued[kept], _to_come=law)

    @property
    def _known(self) -> Floats:
        return self.accrued * (self.horizon == "day")

    def _less_known(self, y: ArrayLike) -> Floats:
        return columns(y, len(self.instruments), "y") - self._known


def load_forecast(
    workspace: str | Path,
    book: str,
    checkpoint: str | datetime | None = None,
    *,
    model: str | None = None,
    horizon: str = "rest",
    spread: str | None = None,
) -> StoredForecast:
    """The joint law of a stored forecast, by default the primary model's at the newest checkpoint.

    `workspace` is the folder with rvcast.toml. A checkpoint without an offset is in book time.
    A `spread` has a law of its own, apart from the instruments'.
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
    horizon: str = "rest",
    spread: str | None = None,
) -> tuple[StoredForecast, pl.DataFrame]:
    """The law, and its model's rows of `forecasts` for every horizon, in the instruments' order."""
    book = workspace.book(name)
    at, model = _stored_checkpoint(reader, workspace, name, checkpoint), model or book.primary_model
    stored = laws.read_laws(reader, name, at)
    _choose("model", model, [law["model"] for law in stored])
    _choose("horizon", horizon, ["rest", "day", *(law["horizon"] for law in stored)])
    wanted = model, "rest" if horizon == "day" else horizon
    *spreads, joint = sorted(
        (law for law in stored if (law["model"], law["horizon"]) == wanted),
        key=lambda law: (len(law["instruments"]), law["instruments"][0] in book.instruments),
    )
    if spread is not None:
        by_name = {law["instruments"][0]: law for law in spreads}
        _choose("spread", spread, list(by_name))
        joint = by_name[spread]

    names = pl.DataFrame({"instrument": joint["instruments"]})
    rows = names.join(laws.read_rows(reader, name, at, model), "instrument", maintain_order="left")
    rest = rows.filter(horizon="rest")
    forecast = StoredForecast(
        name,
        at.astimezone(book.zone),
        model,
        horizon,
        tuple(joint["instruments"]),
        rest["accrued"].to_numpy(),
        rest["fit_id"][0],
        decode(json.loads(joint["law"])),
    )
    return forecast, rows


def _stored_checkpoint(
    reader: Reader, workspace: Workspace, name: str, given: str | datetime | None
) -> datetime:
    book = workspace.book(name)
    at = None if given is None else parse_time(given, book)
    nearest = laws.nearest_checkpoint(reader, name, at)
    if nearest is not None and at in (None, nearest):
        return nearest
    when = f' at "{local(at, book)}"' if at else ""
    near = f' The nearest is at "{local(nearest, book)}".' if nearest else ""
    raise RvcastError(
        f'Book "{name}" has no stored forecast{when}.{near} `rvcast forecast` issues one.'
    )


def _choose(what: str, given: str, stored: list[str]) -> None:
    if given not in stored:
        raise UsageError(
            f'This forecast has no {what} "{given}". It has: '
            f"{', '.join(dict.fromkeys(stored)) or 'none'}.{did_you_mean(given, stored)}"
        )
