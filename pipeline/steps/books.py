"""Which books there is anything to do for."""

from pipeline.errors import NotEnoughHistory
from pipeline.steps.derive import transaction
from pipeline.store.grid import newest_step
from pipeline.workspace import Workspace


def books_with_bars(workspace: Workspace) -> list[str]:
    with transaction(workspace) as store:
        names = [name for name in workspace.settings.books if newest_step(store, name)]
    if not names:
        raise NotEnoughHistory(
            "There are 0 usable sessions: no book has bars within its hours. Run `rvcast ingest "
            "FILE`, and check that the file's symbols are the instruments of rvcast.toml."
        )
    return names
