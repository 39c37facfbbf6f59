"""The whole of `rvcast.toml`."""

from pydantic import Field

from pipeline.config.book import Book
from pipeline.config.ingest import IngestSettings
from pipeline.config.values import Section


class Settings(Section):
    """docs/configuration.md describes each key."""

    books: dict[str, Book] = Field(min_length=1)
    simulated: bool = False
    ingest: IngestSettings = IngestSettings()
