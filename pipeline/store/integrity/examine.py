"""Look for damage to the store and its backup, and mend what can be mended unaided."""

from pathlib import Path

from rvcast.pipeline.common.errors import StoreError
from rvcast.pipeline.store.files import StoreFiles
from rvcast.pipeline.store.integrity.checksums import signature
from rvcast.pipeline.store.integrity.copies import checked_copy, renew_backup, staging_folder
from rvcast.pipeline.store.integrity.damage import (
    is_damaged,
    is_untouched,
    known_damage,
    record_repair,
)
from rvcast.pipeline.store.writing.lock import is_running
from rvcast.pipeline.workspace.state import read_state, write_state


def examine(root: Path) -> None:
    """Raise StoreError, with the way back, if the store is missing or damaged.

    It reads a file through only if something other than rvcast has touched it, and does so on a
    copy, so that no write waits. Otherwise it costs a few calls of `stat`.
    """
    files = StoreFiles(root)
    if not files.state.exists():
        return
    # A write that is under way has touched the store too.
    if not is_untouched(files) and not is_running(files, "store") and not is_untouched(files):
        with staging_folder(files, "examine") as folder:
            if not is_untouched(files):
                checked_copy(files, folder / files.store.name)
    if damage := known_damage(files):
        raise StoreError(damage)
    if not _backup_is_fit(files) and not is_running(files, "backup"):
        renew_backup(root, tidy=False)


def _backup_is_fit(files: StoreFiles) -> bool:
    now = signature(files.cold)
    match read_state(files.backup_state):
        case [int(), seen] if now and seen == now:
            return True
        case [int(batch), _] if now and not is_damaged(files.cold):
            write_state(files.backup_state, [batch, now])
            return True
        case [int(), _] if now:
            record_repair(files, files.cold)
    return False
