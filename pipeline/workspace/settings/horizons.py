"""Horizons: how far ahead of its checkpoint a forecast reaches."""

import re
from collections.abc import Iterable
from typing import Self

from rvcast.pipeline.workspace.settings.values import minutes

MOST_SESSIONS = 63


class Horizon(str):
    """A horizon is its name, such as `rest`, `30m`, `open` or `5d`, and knows what that means.

    `rest` ends at the close, and `day` is the whole session. A length such as `30m` ends after that
    much trading, or at the close if that comes first. `open` ends at the next session's first
    price, and `5d` at the close of the fifth session after today's.
    """

    __slots__ = ()

    @classmethod
    def parse(cls, text: str) -> Self:
        """Read a horizon that a book may list, or raise ValueError with the forms that it takes."""
        horizon = cls(text)
        if text in (REST, DAY):
            raise ValueError(f'Every book has the horizon "{text}". Leave it out.')
        if horizon.sessions > MOST_SESSIONS:
            raise ValueError(f'"{text}" is too far ahead. The longest is "{MOST_SESSIONS}d".')
        if not (horizon.crosses_close or horizon.minutes):
            raise ValueError(
                f'"{text}" is not a horizon. Write minutes or hours ("30m", "2h"), "open" for the '
                f'next open, or a number of sessions from "1d" to "{MOST_SESSIONS}d".'
            )
        return horizon

    @property
    def minutes(self) -> int:
        """The minutes of trading in a length such as `30m`, and 0 for any other horizon."""
        try:
            return minutes(self)
        except ValueError:
            return 0

    @property
    def sessions(self) -> int:
        """The number of whole sessions that it holds after today's."""
        return int(self[:-1]) if re.fullmatch(r"[1-9][0-9]{0,4}d", self) else 0

    @property
    def ends_at_open(self) -> bool:
        """Whether it ends with the first price of a session."""
        return self == OPEN

    @property
    def nights(self) -> int:
        """The number of closes that it crosses. It ends in the session that many after today's."""
        return self.sessions + self.ends_at_open

    @property
    def crosses_close(self) -> bool:
        """Whether it runs from price to price through at least one night."""
        return self.nights > 0

    @property
    def span(self) -> str:
        """The words for it in a sentence, such as "to the close"."""
        if self.sessions:
            return f"to the close {self.sessions} session{'s' * (self.sessions > 1)} ahead"
        return _SPANS.get(self, f"over the next {self}")

    @property
    def order(self) -> tuple[int, int, int]:
        """The key by which horizons are listed: `rest`, lengths, `day`, and then the later ones."""
        return self.nights + self.sessions, self == DAY, self.minutes


REST, DAY, OPEN = Horizon("rest"), Horizon("day"), Horizon("open")
_SPANS: dict[str, str] = {
    REST: "to the close",
    DAY: "over the whole session",
    OPEN: "to the next open",
}

PAST_CLOSE = [str(OPEN), *(f"{count}d" for count in range(1, MOST_SESSIONS + 1))]
"""The name of every horizon that crosses a close, for filters on tables."""
FIRST_PAST_CLOSE = (OPEN, Horizon("1d"), Horizon("5d"))
"""The horizons past the close that a new workspace is given."""


def in_order(names: Iterable[str]) -> tuple[Horizon, ...]:
    """List horizons once each, by `Horizon.order`."""
    return tuple(sorted(map(Horizon, set(names)), key=lambda horizon: (horizon.order, horizon)))
