"""Failures that the user can mend. Each message names the cause and the cure."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


class RvcastError(Exception):
    """Shown to the user as it is, with no traceback."""


class UsageError(RvcastError):
    """An argument that cannot be right, whatever the workspace holds. Exit status 2."""


class ConfigError(RvcastError):
    """`rvcast.toml`, or a file that it names, is missing or wrong."""


class InputError(RvcastError):
    """A price file that cannot be read without guessing."""


class NotEnoughHistory(RvcastError):
    """Too few informative sessions to fit a book."""


class StoreError(RvcastError):
    """The store cannot be opened, written or queried."""


@contextmanager
def failing_alone(record: Callable[[Exception], None]) -> Iterator[None]:
    """Pass one book's failure to `record`, and go on. The store's concerns all, and is raised."""
    try:
        yield
    except StoreError:
        raise
    except Exception as error:
        record(error)
