"""The joint law of one forecast, as users hold it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any, Self

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from rvcast.pipeline.common.arrays import Floats
from rvcast.pipeline.common.errors import UsageError
from rvcast.pipeline.liouville.checks import Seed
from rvcast.pipeline.liouville.distribution import JointLaw
from rvcast.pipeline.liouville.labels import positions
from rvcast.pipeline.liouville.vector import Liouville
from rvcast.pipeline.models.outputs.law_codec import law_from_json
from rvcast.pipeline.workspace.settings import Book
from rvcast.pipeline.workspace.settings.horizons import DAY, REST, Horizon
from rvcast.pipeline.workspace.settings.values import did_you_mean


@dataclass(frozen=True, eq=False, repr=False)
class StoredForecast(JointLaw):
    """The joint law of the RVs over a horizon, as issued. Its columns are `instruments`.

    Values are sums of squared log returns, not annualised. The density and the samples are joint,
    while `cdf`, `sf` and the quantiles are marginal. A Series, a DataFrame or a dict is matched to
    the instruments by label. The horizon "day" is "rest" plus `accrued` and `estimated`.

    Example:
        >>> law = rvcast.load_forecast(".", "eu", "2025-04-10 12:00")
        >>> low, high = law.interval(0.9)
        >>> law.sf({"DAX": 1e-4, "FTSE": 5e-5})
        >>> law.marginal("DAX").pdf(np.linspace(0, 2e-4, 100))
    """

    book: str
    checkpoint: datetime
    model: str
    horizon: str
    instruments: tuple[str, ...]
    accrued: Floats
    fit_id: str
    _to_come: JointLaw
    estimated: Floats | float = 0.0
    """The variance that is estimated for today's past steps that were not observed."""

    @classmethod
    def from_rows(
        cls,
        name: str,
        book: Book,
        checkpoint: datetime,
        laws: Sequence[Mapping[str, Any]],
        rows: pl.DataFrame,
        model: str,
        horizon: str = REST,
        spread: str | None = None,
    ) -> Self:
        """Choose one of a checkpoint's `forecast_laws`, given this model's rows of `forecasts`."""
        _choose("model", model, [law["model"] for law in laws])
        _choose("horizon", horizon, [REST, DAY, *(law["horizon"] for law in laws)])
        if Horizon(horizon).crosses_close and model != "adaptive":
            raise UsageError(f'Only the model "adaptive" has the horizon "{horizon}".')
        wanted = model, REST if horizon == DAY else horizon
        *spreads, joint = sorted(
            (law for law in laws if (law["model"], law["horizon"]) == wanted),
            key=lambda law: (len(law["instruments"]), law["instruments"][0] in book.instruments),
        )
        if spread is not None:
            by_name = {law["instruments"][0]: law for law in spreads}
            _choose("spread", spread, list(by_name))
            joint = by_name[spread]
        names = pl.DataFrame({"instrument": joint["instruments"]})
        rest = names.join(rows.filter(horizon=REST), "instrument", maintain_order="left")
        return cls(
            name,
            checkpoint.astimezone(book.zone),
            model,
            horizon,
            tuple(joint["instruments"]),
            rest["accrued"].to_numpy(),
            rest["fit_id"][0],
            law_from_json(joint["law"]),
            rest["estimated"].to_numpy(),
        )

    def __repr__(self) -> str:
        means = ", ".join(map("{} {:.3g}".format, self.instruments, self.mean()))
        return (
            f"<StoredForecast of {self.book} at {self.checkpoint:%Y-%m-%d %H:%M %Z} by "
            f"{self.model}, horizon {self.horizon}. Mean RV: {means}>"
        )

    @property
    def dim(self) -> int:
        """The number of instruments."""
        return len(self.instruments)

    @property
    def labels(self) -> tuple[str, ...]:
        """The instruments' names."""
        return self.instruments

    @property
    def concentration(self) -> Floats | None:
        """Each instrument's activity over the horizon. It is None unless the law is Liouville's."""
        return self._to_come.concentration if isinstance(self._to_come, Liouville) else None

    def mean(self) -> Floats:
        """Give each instrument's expected RV."""
        return self._past + self._to_come.mean()

    def var(self) -> Floats:
        """Give the variance of each instrument's RV."""
        return self._to_come.var()

    def cov(self) -> Floats:
        """Give the covariance matrix of the RVs, which is not that of the returns."""
        return self._to_come.cov()

    def quantile(self, levels: ArrayLike) -> Floats:
        """Give the marginal quantiles: levels by instruments."""
        return self._past + self._to_come.quantile(levels)

    def sample(self, size: int, rng: Seed = None) -> Floats:
        """Draw independent joint outcomes, of shape (size, n)."""
        return self._past + self._to_come.sample(size, rng)

    def marginal(self, instruments: str | Sequence[str]) -> Self:
        """Give the joint law of one or more of the instruments, in the order given."""
        kept = positions(instruments, self.instruments, self.dim)
        return replace(
            self,
            instruments=tuple(self.instruments[k] for k in kept),
            accrued=self.accrued[kept],
            _to_come=self._to_come.marginal(kept),
            estimated=np.broadcast_to(self.estimated, self.dim)[kept],
        )

    def _cdf(self, y: Floats) -> Floats:
        return self._to_come.cdf(y - self._past)

    def _sf(self, y: Floats) -> Floats:
        return self._to_come.sf(y - self._past)

    def _logpdf(self, y: Floats) -> Floats:
        return self._to_come.logpdf(y - self._past)

    @property
    def _past(self) -> Floats:
        """The part of the horizon's RV that lies before the checkpoint."""
        return self.accrued + self.estimated if self.horizon == DAY else np.zeros(self.dim)


def _choose(what: str, given: str, stored: list[str]) -> None:
    if given not in stored:
        raise UsageError(
            f'This forecast has no {what} "{given}". It has: '
            f"{', '.join(dict.fromkeys(stored)) or 'none'}.{did_you_mean(given, stored)}"
        )
