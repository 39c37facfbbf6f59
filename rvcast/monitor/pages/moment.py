"""The session and the checkpoint that a page shows, as its address chooses them."""

from dataclasses import dataclass, replace
from datetime import date, datetime
from typing import Self

import polars as pl
from starlette.datastructures import QueryParams

from rvcast.monitor.choices import SOURCES, one_of
from rvcast.monitor.source import BookViews
from rvcast.pipeline.market.hours.sessions import Session, session_at, session_on
from rvcast.pipeline.market.hours.times import parse_date, parse_time


@dataclass(frozen=True)
class Moment:
    """A session, its neighbours, and the checkpoints that its slider runs over."""

    day: date
    session: Session | None
    """None if the book does not trade on that day."""
    earlier: date | None
    later: date | None
    newest: bool
    following: bool
    """Whether the address names no time, so that the page moves on with each new checkpoint."""
    backtested: bool
    """Whether the address asks for the backtest's forecasts, even where some were issued."""
    asked: datetime | None
    times: tuple[datetime, ...] = ()

    def among(self, checkpoints: pl.Series) -> Self:
        """Let the slider run over these checkpoints."""
        return replace(self, times=tuple(checkpoints.unique().sort()))

    @property
    def position(self) -> int:
        return max(0, sum(self.asked is None or time <= self.asked for time in self.times) - 1)

    @property
    def at(self) -> datetime | None:
        """The last checkpoint up to the time that was asked for, or else the first."""
        return self.times[self.position] if self.times else None


def chosen_moment(data: BookViews, query: QueryParams) -> Moment | None:
    """Read the choice from a page's address. None if it makes none and the book has no bars."""
    book, days, issued = data.book, data.session_dates(), data.newest_checkpoint()
    asked = parse_time(query["at"], book) if query.get("at") else None
    newest = issued[0] if issued else max(days, default=None)
    if query.get("session"):
        day = parse_date(query["session"])
    elif asked:
        during = session_at(book, asked)
        day = during.date if during else asked.astimezone(book.zone).date()
    elif newest:
        day = newest
    else:
        return None
    days = sorted({*days, newest or day})
    return Moment(
        day=day,
        session=session_on(book, day),
        earlier=next((other for other in reversed(days) if other < day), None),
        later=next((other for other in days if other > day), None),
        newest=day == newest,
        following=not any(map(query.get, ("at", "session", "source"))),
        backtested=one_of(query.get("source"), "source", SOURCES) == "backtest",
        asked=asked,
    )
