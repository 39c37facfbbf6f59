"""The book, time and source that the user has chosen, and the checkpoint that answers them."""

from bisect import bisect_right
from dataclasses import asdict, dataclass
from datetime import date, datetime
from typing import Self

from starlette.datastructures import QueryParams

from rvcast.monitor.choices import BACKTEST, LIVE, SOURCES, one_of
from rvcast.monitor.rendering import address
from rvcast.monitor.source import BookViews
from rvcast.pipeline.market.hours.sessions import Session, session_at, session_on
from rvcast.pipeline.market.hours.times import parse_date, parse_time

FORECASTS = {LIVE: "forecasts", BACKTEST: "backtest_forecasts"}


@dataclass(frozen=True)
class Asked:
    """What a page's address asks for. Every link between pages carries it along."""

    book: str
    session: date | None
    at: datetime | None
    source: str | None

    @classmethod
    def by(cls, query: QueryParams, data: BookViews) -> Self:
        """Read the choice from a page's address."""
        session, at, source = (query.get(name) for name in ("session", "at", "source"))
        return cls(
            book=data.name,
            session=parse_date(session) if session else None,
            at=parse_time(at, data.book) if at else None,
            source=one_of(source, "source", SOURCES) if source else None,
        )

    @property
    def timed(self) -> bool:
        """Whether a time is chosen. Without one, a page follows each new checkpoint."""
        return bool(self.session or self.at)

    def link(self, path: str, /, **changes: object) -> str:
        """Address a page with this choice. A new `session` or `at` replaces the whole time."""
        choice = asdict(self)
        # An instant may fall in a session of another date in another book.
        if self.at and changes.get("book", self.book) != self.book:
            choice["session"] = None
        if changes.keys() & {"session", "at"}:
            choice |= {"session": None, "at": None}
        return address(path, **choice | changes)


@dataclass(frozen=True)
class Moment:
    """The session and the checkpoint that are shown, and those that the controls can move to."""

    day: date
    session: Session | None
    """None if the book does not trade on that day."""
    earlier: date | None
    later: date | None
    times: list[datetime]
    at: datetime | None
    """The last of the times up to the one that was asked for, or else the first."""
    source: str
    """Where the forecasts at that checkpoint come from."""
    latest: datetime | None
    """The book's newest issued checkpoint, unless the backtest is shown by choice."""


@dataclass(frozen=True)
class Visit:
    """What each page is built from. `query` also holds the choices that are the page's own."""

    data: BookViews
    query: QueryParams
    asked: Asked
    moment: Moment | None
    now: datetime


def chosen_moment(data: BookViews, asked: Asked) -> Moment | None:
    """Find what comes nearest to the choice. None if it has no time and the book has no bars.

    The backtest stands in at each checkpoint for which nothing was issued. The issued forecasts
    stand in for the backtest in a session that it lacks.
    """
    book, days = data.book, data.session_dates()
    newest, latest = data.newest_checkpoint() or (max(days, default=None), None)
    day = asked.session or newest
    if asked.at and not asked.session:
        during = session_at(book, asked.at)
        day = during.date if during else asked.at.astimezone(book.zone).date()
    if day is None:
        return None

    issued, backtested = (_checkpoints(data, FORECASTS[source], day) for source in SOURCES)
    if backtested and asked.source == BACKTEST:
        issued, latest = [], None
    times = sorted({*issued, *backtested})
    at = max(issued or times, default=None)
    if times and asked.at:
        at = times[max(0, bisect_right(times, asked.at) - 1)]
    days = sorted({*days, newest or day})
    return Moment(
        day=day,
        session=session_on(book, day),
        earlier=next((other for other in reversed(days) if other < day), None),
        later=next((other for other in days if other > day), None),
        times=times,
        at=at,
        source=(LIVE if at in issued else BACKTEST) if at else asked.source or LIVE,
        latest=latest,
    )


def _checkpoints(data: BookViews, view: str, day: date) -> list[datetime]:
    rows = data.frame(
        f"SELECT DISTINCT checkpoint FROM {view} "
        "WHERE book = $1 AND session_date = $2 AND instrument IN $3",
        day,
        data.book.series,
    )
    return rows["checkpoint"].to_list()
