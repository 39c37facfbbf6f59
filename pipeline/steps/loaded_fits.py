"""Keep each book's current fit in memory from one checkpoint to the next.

Finding and unpacking a fit takes several queries. One query for all books shows whose history or
fits have been written since, and only theirs are looked up again.
"""

from dataclasses import dataclass
from datetime import date
from pathlib import Path

from rvcast.pipeline.models.book import BookFit
from rvcast.pipeline.models.inputs.spec import Spec
from rvcast.pipeline.models.outputs.packing import unpack
from rvcast.pipeline.steps.fit import current_fit
from rvcast.pipeline.store.results.checkpoints import fit_revisions
from rvcast.pipeline.store.writing.writer import Store
from rvcast.pipeline.workspace.folder import Workspace


@dataclass(frozen=True)
class LoadedFit:
    """A fit that is ready to be conditioned, and everything that its choice depended on."""

    fit_id: str
    fit: BookFit
    chosen_for: tuple[object, ...]


_loaded: dict[tuple[Path, str], LoadedFit] = {}


class LoadedFits:
    """The current fits of a workspace's books, as one transaction sees them."""

    def __init__(self, store: Store, workspace: Workspace) -> None:
        self._store, self._workspace = store, workspace
        self._revisions: dict[date, dict[str, tuple[int, ...]]] = {}

    def get(self, name: str, spec: Spec, day: date) -> LoadedFit | None:
        """Return the book's fit for a session, or None if it has to be fitted first."""
        if day not in self._revisions:
            self._revisions[day] = fit_revisions(self._store, day)
        if name not in self._revisions[day]:
            return None
        book, key = self._workspace.book(name), (self._workspace.root, name)
        chosen_for = (day, self._revisions[day][name], book, spec)
        if key not in _loaded or _loaded[key].chosen_for != chosen_for:
            if (stored := current_fit(self._store, name, book, spec, day)) is None:
                return None
            _loaded[key] = LoadedFit(stored.fit_id, unpack(stored.packed), chosen_for)
        return _loaded[key]
