"""A workspace: a folder with `rvcast.toml`, under which all state lives."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

from rvcast.pipeline.common.errors import UsageError
from rvcast.pipeline.workspace.paths import CATALOGUE_NAME, CONFIG_NAME, STATE_NAME, find_root
from rvcast.pipeline.workspace.settings import Book, Settings, load_settings
from rvcast.pipeline.workspace.settings.values import did_you_mean


@dataclass(frozen=True)
class Workspace:
    root: Path
    settings: Settings

    @classmethod
    def open(cls, folder: Path | str) -> Self:
        root = find_root(folder)
        return cls(root, load_settings(root / CONFIG_NAME))

    @property
    def state(self) -> Path:
        """The private folder: the writer's file, snapshots, locks and Prefect's home."""
        return self.root / STATE_NAME

    @property
    def catalogue(self) -> Path:
        """The file that analysts open."""
        return self.root / CATALOGUE_NAME

    @property
    def inbox(self) -> Path:
        return self.root / "inbox"

    def book(self, name: str) -> Book:
        books = self.settings.books
        if name not in books:
            raise UsageError(
                f'{CONFIG_NAME} has no book "{name}". Its books are: {", ".join(books)}.'
                + did_you_mean(name, books)
            )
        return books[name]

    def with_horizons(self, name: str, horizons: Iterable[str]) -> Self:
        """Give one book more horizons, for as long as this object is used."""
        try:
            book = self.book(name).with_horizons(horizons)
        except ValueError as error:
            raise UsageError(f"--horizon: {str(error).removeprefix('horizons: ')}") from None
        books = {**self.settings.books, name: book}
        return replace(self, settings=self.settings.model_copy(update={"books": books}))
