"""Portfolios of a book's instruments and their expiries, held as notionals or in lots."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from rvcast.pipeline.common.arrays import Flags, Floats, Ints
from rvcast.pipeline.models.risk.expiries import ContractBars

UNNAMED = "portfolio"
"""The name of a portfolio that was given without one."""


class Position(NamedTuple):
    """A holding worth `notional + lots × per_point × price`, in its portfolio's currency."""

    portfolio: str
    instrument: str
    notional: float = 0.0
    lots: float = 0.0
    per_point: float | None = None  # What one lot gains on a rise of 1, if that is known.
    point_value: float | None = None  # The same in `currency`, which the position was given in.
    currency: str | None = None
    name: str = ""  # As the user knows it, such as MESM6.
    contract: str = ""  # Its expiry, or "" for the series that the book follows.

    @property
    def units(self) -> float:
        return self.lots * (self.per_point or 0)


class Leg(NamedTuple):
    """What has a price of its own: an instrument, or one expiry of it."""

    instrument: str
    contract: str
    name: str


@dataclass(frozen=True, eq=False)
class Portfolios:
    """P portfolios of m legs: a book's n instruments, and then each expiry that is held."""

    names: tuple[str, ...]
    legs: tuple[Leg, ...]
    positions: tuple[Position, ...]
    columns: Ints  # The leg of each position.
    notionals: Floats  # (P, m)
    units: Floats  # (P, m) what the lots gain on a rise of 1
    listed: Flags  # (P, m) whether a position was given, even one of zero
    currencies: tuple[str | None, ...]
    notes: tuple[tuple[str, ...], ...]
    bars: Mapping[str, ContractBars]  # By instrument, for those whose expiries are held.

    @classmethod
    def of(
        cls,
        positions: Iterable[Position],
        instruments: Sequence[str],
        currencies: Mapping[str, str | None] | None = None,
        notes: Mapping[str, tuple[str, ...]] | None = None,
        bars: Mapping[str, ContractBars] | None = None,
    ) -> Self:
        """Gather positions in these instruments. Those that differ only in size add up."""
        sizes = defaultdict[Position, Floats](lambda: np.zeros(2))
        for held in positions:
            sizes[held._replace(notional=0, lots=0)] += held.notional, held.lots
        summed = [held._replace(notional=float(a), lots=float(b)) for held, (a, b) in sizes.items()]
        legs = {(name, ""): Leg(name, "", name) for name in instruments}
        for held in summed:
            key = held.instrument, held.contract
            legs.setdefault(key, Leg(*key, held.name))
        names, places = tuple(dict.fromkeys(p.portfolio for p in summed)), list(legs)
        columns = np.array([places.index((p.instrument, p.contract)) for p in summed], dtype=int)
        rows = {name: row for row, name in enumerate(names)}
        notionals, units, counts = totals = np.zeros((3, len(names), len(legs)))
        for held, column in zip(summed, columns, strict=True):
            totals[:, rows[held.portfolio], column] += held.notional, held.units, 1
        return cls(
            *(names, tuple(legs.values()), tuple(summed), columns, notionals, units, counts > 0),
            tuple((currencies or {}).get(name) for name in names),
            tuple((notes or {}).get(name, ()) for name in names),
            bars or {},
        )

    def __len__(self) -> int:
        return len(self.names)

    def valued(self, prices: Floats) -> Floats:
        """Return (B, P, m) notionals at the legs' prices (B, m), or NaN for want of a price."""
        return self.notionals + np.where(self.units != 0, self.units * prices[:, None], 0)

    def described(self) -> list[str]:
        """Put each portfolio's positions in words, which no price or order of rows changes."""
        parts = defaultdict[str, list[str]](list)
        for held in self.positions:
            name = held.name or held.instrument
            if held.lots:
                parts[held.portfolio].append(
                    f"{name} {held.lots:+,.10g} × {held.point_value:,.10g}"
                )
            if held.notional:
                parts[held.portfolio].append(f"{name} {held.notional:+,.10g}")
        return ["; ".join(sorted(parts[name])) for name in self.names]
