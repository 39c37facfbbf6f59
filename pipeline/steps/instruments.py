"""Find the instruments of a book that have never had a bar, as a mistyped name has not."""

from collections.abc import Collection

import numpy as np

from rvcast.pipeline.common.errors import ConfigError
from rvcast.pipeline.market.grid import Grid
from rvcast.pipeline.store.operations import instruments_with_bars
from rvcast.pipeline.store.reader import reading
from rvcast.pipeline.store.writing.writer import Store
from rvcast.pipeline.workspace.folder import Workspace
from rvcast.pipeline.workspace.paths import CONFIG_NAME
from rvcast.pipeline.workspace.settings import Book
from rvcast.pipeline.workspace.settings.values import did_you_mean

CURE = f"Mend its name in {CONFIG_NAME}, or ingest its prices first."


def unknown_instruments(
    name: str, instruments: Collection[str], stored: Collection[str]
) -> str | None:
    """Describe those of a book's instruments that are not among the `stored` ones.

    A book that has no bars at all has not begun, which is no mistake.
    """
    unknown = [instrument for instrument in instruments if instrument not in stored]
    if len(unknown) in (0, len(instruments)):
        return None
    listed = ", ".join(f'"{instrument}"' for instrument in unknown)
    others = [instrument for instrument in stored if instrument not in instruments]
    hint = did_you_mean(unknown[0], others)
    return f'Book "{name}" lists {listed}, of which no bar has ever been stored.{hint}'


def refuse_unknown_instruments(store: Store, name: str, book: Book, today: Grid) -> None:
    """Raise ConfigError for such an instrument: its forecast would only be borrowed."""
    if np.isnan(today.prices).all(axis=1).any():  # Otherwise there is no need to search the bars.
        stored = instruments_with_bars(store, "bars")
        if fault := unknown_instruments(name, book.instruments, stored):
            raise ConfigError(f"{fault} {CURE}")


def refuse_new_unknowns(before: Workspace, after: Workspace, fed: Collection[str]) -> None:
    """Raise ConfigError if a change of configuration would stop a book in this way.

    A vendor is about to bring the bars of the instruments in `fed`.
    """
    with reading(after.root) as reader:
        stored = instruments_with_bars(reader) | {*fed}
    for name, old in before.settings.books.items():
        if book := after.settings.books.get(name):
            fault = unknown_instruments(name, book.instruments, stored)
            if fault and not unknown_instruments(name, old.instruments, stored):
                raise ConfigError(f"{fault} {CURE}")
