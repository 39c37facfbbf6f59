"""Remember which spans of history are still to be fetched, so that work resumes after a stop."""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime

from filelock import FileLock

from rvcast.pipeline.market import clock
from rvcast.pipeline.sources.feeds import Span
from rvcast.pipeline.workspace.folder import Workspace
from rvcast.pipeline.workspace.state import cannot_write, read_state, write_state


class Backlog:
    """The gaps in each instrument's history, as far back as `since` or else its feed's reach."""

    def __init__(self, workspace: Workspace, since: datetime | None = None) -> None:
        self._file, now = (
            workspace.state / "backfill.json",
            clock.now().replace(second=0, microsecond=0),
        )
        self.earliest = {
            name: since or now - feed.reach
            for feed in workspace.settings.feeds.configured.values()
            for name in feed.instruments
        }

    def gaps(self) -> dict[str, list[Span]]:
        """Return each instrument's gaps, oldest first."""
        found: dict[str, list[Span]] = {}
        for name, start, end in self._rows():
            if name in self.earliest and end > self.earliest[name]:
                found.setdefault(name, []).append((max(start, self.earliest[name]), end))
        return found

    def add(self, instrument: str, start: datetime, end: datetime) -> None:
        with self._editing(instrument) as gaps:
            touching = [(a, b) for a, b in gaps if a <= end and start <= b]
            starts, ends = zip((start, end), *touching, strict=True)
            gaps[:] = [*(gap for gap in gaps if gap not in touching), (min(starts), max(ends))]

    def remove(self, instrument: str, start: datetime, end: datetime) -> None:
        with self._editing(instrument) as gaps:
            parts = [part for a, b in gaps for part in ((a, min(b, start)), (max(a, end), b))]
            gaps[:] = [(a, b) for a, b in parts if a < b]

    def _rows(self) -> list[tuple[str, datetime, datetime]]:
        try:
            rows = read_state(self._file) or []
            return sorted((str(name), clock.instant(a), clock.instant(b)) for name, a, b in rows)
        except (TypeError, ValueError):  # A damaged file is as good as none.
            return []

    @contextmanager
    def _editing(self, instrument: str) -> Iterator[list[Span]]:
        try:
            with FileLock(self._file.with_suffix(".lock")):
                rows = self._rows()
                yield (own := [(a, b) for name, a, b in rows if name == instrument])
                rows = [row for row in rows if row[0] != instrument]
                rows += [(instrument, *gap) for gap in own]
                write_state(self._file, [(n, clock.micros(a), clock.micros(b)) for n, a, b in rows])
        except OSError as error:
            raise cannot_write(self._file.parent, error) from None


def books_lacking_history(workspace: Workspace) -> list[str]:
    """List the books that have an instrument with history still to be fetched."""
    lacking = Backlog(workspace).gaps().keys()
    return [name for name, book in workspace.settings.books.items() if lacking & book.instruments]
