"""Take back an import."""

from datetime import datetime

from rvcast.pipeline.common.errors import UsageError
from rvcast.pipeline.common.progress import Progress, silent
from rvcast.pipeline.market import clock
from rvcast.pipeline.store.prices import imports
from rvcast.pipeline.store.prices.derive import touched_by
from rvcast.pipeline.store.prices.rebuild import rebuild
from rvcast.pipeline.store.reader import reading
from rvcast.pipeline.store.writing.transaction import long_transaction
from rvcast.pipeline.workspace.folder import Workspace


def undo_import(
    workspace: Workspace, import_id: int, progress: Progress = silent
) -> tuple[int, int]:
    """Undo an import. Returns how many bars went, and how many earlier ones came back.

    The grid and outcomes follow. Forecasts that were issued stay as they were.
    """
    with long_transaction(workspace, progress) as store:
        undone = imports.is_undone(store, import_id)
        if undone is None:
            raise UsageError(f"There is no import {import_id}. `rvcast undo` lists the latest.")
        if undone:
            raise UsageError(f"Import {import_id} is undone already. To redo it, ingest again.")
        removed, restored, spans = imports.remove_import(store, import_id, clock.now())
        rebuild(store, touched_by(store, workspace, spans), clock.now(), progress)
    return removed, restored


def latest_imports(workspace: Workspace, count: int) -> list[tuple[int, datetime, str, int, int]]:
    """List the newest imports that stand: number, time, sources, and bars new and revised."""
    with reading(workspace.root) as reader:
        return reader.rows(
            "SELECT import_id, imported_at, array_to_string(sources, ', '), new, revised "
            "FROM imports WHERE undone_at IS NULL ORDER BY import_id DESC LIMIT ?",
            [count],
        )
