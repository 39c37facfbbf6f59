"""The locks of a workspace's store. They are the system's file locks, which die with a process."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from filelock import BaseFileLock, FileLock, Timeout

from rvcast.pipeline.common.errors import StoreError
from rvcast.pipeline.store.files import StoreFiles

LOCK_WAIT_SECONDS = 600
# While this task runs, no one else may change the store's file, so writes stay in its log. Its lock
# is taken before the write lock.
COPYING = "copying"

_URGENT_POLL_SECONDS, _POLL_SECONDS = 0.002, 0.01


@contextmanager
def write_lock(files: StoreFiles, urgent: bool = False) -> Iterator[None]:
    """Hold the lock on the store. An urgent writer gets it before all who are not.

    An urgent writer holds a second lock while it waits, and the others stand back while it does.
    """
    files.state.mkdir(exist_ok=True)
    store, waiting = (FileLock(files.state / name) for name in ("store.lock", "urgent.lock"))
    with ExitStack() as held:
        with _explaining_timeouts(files):
            if urgent:
                with waiting.acquire(LOCK_WAIT_SECONDS, _URGENT_POLL_SECONDS):
                    store.acquire(LOCK_WAIT_SECONDS, _URGENT_POLL_SECONDS)
            else:
                _acquire_in_turn(store, waiting)
        held.callback(store.release)
        yield


@contextmanager
def task_lock(files: StoreFiles, task: str) -> Iterator[None]:
    """Hold the lock of a slow task, of which one runs at a time. It holds up no ordinary write."""
    files.state.mkdir(exist_ok=True)
    with FileLock(files.state / f"{task}.lock"):
        yield


def is_running(files: StoreFiles, task: str) -> bool:
    """Check whether any process holds a task's lock."""
    try:
        with FileLock(files.state / f"{task}.lock").acquire(blocking=False):
            return False
    except Timeout:
        return True


def _acquire_in_turn(store: BaseFileLock, waiting: BaseFileLock) -> None:
    deadline = time.monotonic() + LOCK_WAIT_SECONDS
    while True:
        try:
            with waiting.acquire(blocking=False):
                store.acquire(blocking=False)
            return
        except Timeout:
            if time.monotonic() > deadline:
                raise
        time.sleep(_POLL_SECONDS)


@contextmanager
def _explaining_timeouts(files: StoreFiles) -> Iterator[None]:
    try:
        yield
    except Timeout:
        raise StoreError(
            f"Another rvcast command has been writing to {files.root} for over "
            f"{LOCK_WAIT_SECONDS} seconds. Let it finish, or stop it, and try again."
        ) from None
