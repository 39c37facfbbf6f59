"""Which books have bars, and how recent their usable history is."""

from datetime import date, timedelta

from pipeline.errors import NotEnoughHistory
from pipeline.market.sessions import sessions
from pipeline.steps.derive import transaction
from pipeline.store.grid import newest_step
from pipeline.store.operations import last_usable_sessions
from pipeline.store.reader import reading
from pipeline.workspace import Workspace

OLD_SESSIONS = 5


def books_with_bars(workspace: Workspace) -> list[str]:
    with transaction(workspace) as store:
        names = [name for name in workspace.settings.books if newest_step(store, name)]
    if not names:
        raise NotEnoughHistory(
            "There are 0 usable sessions: no book has bars within its hours. Run `rvcast ingest "
            "FILE`, and check that the file's symbols are the instruments of rvcast.toml."
        )
    return names


def outdated_series(workspace: Workspace, name: str, day: date) -> dict[str, date]:
    """The last usable session before this day, for each series that has missed many since."""
    book = workspace.book(name)
    with reading(workspace.root) as reader:
        last = last_usable_sessions(reader, name, day)
    recent = sessions(book, day - timedelta(days=60), day - timedelta(days=1))[-OLD_SESSIONS - 1 :]
    return {s: last[s] for s in book.series if s in last and recent and last[s] < recent[0].date}
