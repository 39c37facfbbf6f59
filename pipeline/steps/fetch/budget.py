"""Keep what is spent on history within a limit."""

import math
from pathlib import Path

from rvcast.pipeline.market import clock
from rvcast.pipeline.sources.feeds import FeedError
from rvcast.pipeline.workspace.state import read_state, write_state

_ROUNDING = 1e-9  # The prices of a span's pieces add up to its own only to within this.
_MARGIN = 1.01  # History grows while its price is being considered.


def dollars(amount: float) -> str:
    """Write an amount rounded up to the cent, so that a limit of that much is enough."""
    return f"{max(math.ceil(100 * (amount - _ROUNDING)), 0) / 100:.2f}"


class Budget:
    """A limit in dollars: for one command, or for all the runs of a day in UTC.

    The second kind keeps its account in `folder`.
    """

    def __init__(self, limit: float, folder: Path | None = None) -> None:
        self._limit, self._ledger, self._spent = limit, folder and folder / "spent.json", 0.0

    @property
    def spent(self) -> float:
        match self._ledger and read_state(self._ledger):
            case [day, float(amount)] if day == str(clock.now().date()):
                return amount
        return self._spent

    def check(self, price: float) -> None:
        """Raise FeedError if this price is above what is left."""
        if price and price > self._limit - self.spent + _ROUNDING * bool(self._limit):
            spent = f", of which ${dollars(self.spent)} is spent" if self.spent else ""
            raise FeedError(
                f"The missing history costs ${dollars(price)} and the limit is ${self._limit:.2f}"
                f"{spent}, so it was not bought. Buy it with `rvcast fetch --max-cost "
                f"{dollars(_MARGIN * price)}`, raise max_cost, or ask for less with --since or "
                "backfill_days."
            )

    def spend(self, price: float) -> None:
        """Count a purchase before it is made, since a download that is cut short is charged too."""
        self.check(price)
        self._spent = self.spent + price
        if self._ledger and price:
            write_state(self._ledger, [str(clock.now().date()), self._spent])
