"""Report how much of each book is usable after an import."""

from collections.abc import Collection

from rvcast.pipeline.market.survey.coverage import Coverage
from rvcast.pipeline.store.prices.recency import coverage_of
from rvcast.pipeline.store.writing.transaction import snapshot
from rvcast.pipeline.workspace.folder import Workspace


def books_coverage(workspace: Workspace, instruments: Collection[str]) -> list[Coverage]:
    """Report on each book that has one of these instruments."""
    books = workspace.settings.books.items()
    touched = {name: book for name, book in books if set(book.instruments) & set(instruments)}
    if not touched:
        return []
    with snapshot(workspace) as store:
        return [coverage_of(store, name, book) for name, book in touched.items()]
