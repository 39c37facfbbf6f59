"""What the monitor reads: the public views and the health check, remembered between writes."""

import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from datetime import date, datetime
from functools import cached_property

import polars as pl

from rvcast.monitor.figures.style import Colours, colours_of
from rvcast.pipeline import health
from rvcast.pipeline.common.errors import ConfigError
from rvcast.pipeline.common.sql_text import query_text
from rvcast.pipeline.market import clock
from rvcast.pipeline.market.cleaning.doubts import Doubts
from rvcast.pipeline.market.hours.sessions import Session, session_on
from rvcast.pipeline.serving.configuration import in_force
from rvcast.pipeline.steps.replay import workspace_now
from rvcast.pipeline.store.prices.recency import stored_doubts
from rvcast.pipeline.store.reader import Reader, last_write, reading
from rvcast.pipeline.workspace.folder import Workspace
from rvcast.pipeline.workspace.settings import Book

_MOST_ANSWERS = 128
_HEALTH_SECONDS, _WARNING_SECONDS = 5.0, 60.0

Answers = dict[tuple[object, ...], pl.DataFrame]


class Views:
    """Runs one request's queries, and connects only if an answer is not remembered."""

    def __init__(
        self, workspace: Workspace, answers: Answers, lasting: Answers, stack: ExitStack
    ) -> None:
        self.workspace, self._stack = workspace, stack
        self._answers, self._lasting = answers, lasting

    @cached_property
    def _reader(self) -> Reader:
        return self._stack.enter_context(reading(self.workspace.root))

    def frame(self, query: str, *parameters: object) -> pl.DataFrame:
        key = (query, *parameters)
        if (answer := self._answers.get(key)) is None:
            answer = self._answers[key] = self._reader.frame(query, parameters)
        return answer

    def lasting(self, version: object, query: str, *parameters: object) -> pl.DataFrame:
        """Run a slow query, and remember its answer through writes while `version` is the same."""
        key = (version, query, *parameters)
        if (answer := self._lasting.get(key)) is None:
            if len(self._lasting) > _MOST_ANSWERS:
                self._lasting.clear()
            answer = self._lasting[key] = self._reader.frame(query, parameters)
        return answer

    @cached_property
    def colours(self) -> Colours:
        """Colours are dealt across the workspace, so that an instrument has one in every book."""
        books = self.workspace.settings.books.values()
        return colours_of(name for book in books for name in book.series)

    def book(self, name: str) -> "BookViews":
        return BookViews(self, name, self.workspace.book(name))

    def newest_checkpoints(self) -> pl.DataFrame:
        """Find each book's newest `checkpoint` that has a forecast, and its `session_date`."""
        # This view has the checkpoints of `forecasts` in a fraction of the rows.
        return self.frame(
            "SELECT book, max(session_date) AS session_date, max(checkpoint) AS checkpoint "
            "FROM forecast_laws GROUP BY book"
        )

    def at_newest(self, view: str) -> pl.DataFrame:
        """Read a view's rows at each book's newest checkpoint, in one query for all the books."""
        newest = self.newest_checkpoints()
        times = newest["checkpoint"].unique().sort().to_list()
        # Named one by one, the checkpoints let the store skip the rest of its history.
        listed = ", ".join("?" * len(times)) or "NULL"
        rows = self.frame(f"FROM {view} WHERE checkpoint IN ({listed})", *times)
        return rows.join(newest, ["book", "checkpoint"], how="semi")

    def latest(self) -> pl.DataFrame:
        """Read the newest forecasts of each book's primary model, with their annualised `vol`."""
        primary = {name: book.primary_model for name, book in self.workspace.settings.books.items()}
        wanted = pl.col("model") == pl.col("book").replace_strict(primary, default=None)
        return self.at_newest("forecasts").filter(wanted).rename({"annualised_vol": "vol"})

    def last_bars(self) -> dict[tuple[str, str], datetime]:
        """The end of the last step that bars have reached, by book and instrument."""
        books, found = self.workspace.settings.books, {}
        newest = self.frame(query_text("last_steps")).filter(pl.col("book").is_in(list(books)))
        for (name, day), rows in newest.group_by("book", "session_date"):
            if session := session_on(books[name], day):
                for instrument, steps in rows.select("instrument", "steps_known").rows():
                    found[name, instrument] = clock.instant(session.ends[:steps][-1])
        return found

    def books(self) -> list["BookViews"]:
        return [self.book(name) for name in self.workspace.settings.books]


@dataclass(frozen=True)
class BookViews:
    """Queries about one book, whose name is their parameter $1."""

    views: Views
    name: str
    book: Book

    def frame(self, query: str, *parameters: object) -> pl.DataFrame:
        return self.views.frame(query, self.name, *parameters)

    def query(self, name: str, *parameters: object) -> pl.DataFrame:
        """Run `sql/queries/NAME.sql`."""
        return self.frame(query_text(name), *parameters)

    def of_session(self, view: str, day: date) -> pl.DataFrame:
        """Read the book's rows of a view for one session."""
        return self.frame(f"FROM {view} WHERE book = $1 AND session_date = $2", day)

    def at_checkpoint(self, view: str, at: datetime | None) -> pl.DataFrame:
        """Read the book's rows of a view for one checkpoint. For None there are no rows."""
        return self.frame(f"FROM {view} WHERE book = $1 AND checkpoint = $2", at)

    def doubts(self, at: datetime) -> Doubts:
        """Read what was in doubt about the book's bars at a checkpoint."""
        frame = self.views.frame
        return stored_doubts(lambda query, given: frame(query, *given), self.name, self.book, at)

    def events(self, day: date) -> pl.DataFrame:
        """Read the session's scheduled events, in order of time."""
        return self.of_session("forecast_events", day).sort("ts", "name")

    def events_during(self, session: Session) -> pl.DataFrame:
        return self.events(session.date).filter(
            pl.col("ts").is_between(session.opens, session.closes)
        )

    @property
    def colours(self) -> Colours:
        return self.views.colours

    def newest_checkpoint(self) -> tuple[date, datetime] | None:
        newest = self.views.newest_checkpoints().filter(book=self.name)
        return next(newest.select("session_date", "checkpoint").iter_rows(), None)

    def session_dates(self) -> list[date]:
        """The sessions that have bars, in order."""
        days = self.frame("SELECT DISTINCT session_date FROM daily_rv WHERE book = $1")
        return days["session_date"].sort().to_list()


class Source:
    """The cache that all requests share, so that many open screens cost little more than one."""

    def __init__(self, workspace: Workspace) -> None:
        self._workspace = workspace
        self._answers: tuple[int | None, Answers] = (None, {})
        self._lasting: Answers = {}
        self._health: tuple[object, float, list[health.Problem]] | None = None
        self._warnings: tuple[Workspace, float, list[health.Problem]] | None = None
        self._checking = threading.Lock()

    @property
    def workspace(self) -> Workspace:
        """The workspace, with its latest valid configuration, as `serve` has it."""
        with suppress(ConfigError):
            self._workspace = in_force(self._workspace.root)
        return self._workspace

    def now(self) -> datetime:
        return workspace_now(self._workspace)

    def version(self) -> int | None:
        return last_write(self._workspace.root)

    @contextmanager
    def views(self) -> Iterator[Views]:
        version, (known, answers) = self.version(), self._answers
        if version is None or version != known or len(answers) > _MOST_ANSWERS:
            answers = {}
            self._answers = version, answers
        with ExitStack() as stack:
            yield Views(self.workspace, answers, self._lasting, stack)

    def problems(self) -> list[health.Problem]:
        """Check the health after each change, and every few seconds: silence is a problem too."""
        with self._checking:
            version = self.version(), self.workspace, health.of_the_configuration(self._workspace)
            now = time.monotonic()
            known = self._health
            if known is None or known[0] != version or now - known[1] > _HEALTH_SECONDS:
                known = self._health = version, now, health.check(self.workspace)
            return known[2]

    def warnings(self) -> list[health.Problem]:
        """Look for warnings after a change of configuration, and else seldom: they give notice."""
        with self._checking:
            workspace, now, known = self.workspace, time.monotonic(), self._warnings
            if known is None or known[0] is not workspace or now - known[1] > _WARNING_SECONDS:
                known = self._warnings = workspace, now, health.warnings(workspace)
            return known[2]
