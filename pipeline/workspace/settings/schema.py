"""The schema of `rvcast.toml`, with the checks that span its tables."""

from pydantic import Field, ValidationInfo, field_validator

from rvcast.pipeline.workspace.settings.book import Book
from rvcast.pipeline.workspace.settings.feeds import FeedSettings
from rvcast.pipeline.workspace.settings.ingest import IngestSettings
from rvcast.pipeline.workspace.settings.serving import ServeSettings
from rvcast.pipeline.workspace.settings.values import Section, did_you_mean


class Settings(Section):
    """The settings of a workspace, as checked. docs/configuration.md describes each key."""

    books: dict[str, Book] = Field(min_length=1)
    simulated: bool = False
    ingest: IngestSettings = IngestSettings()
    serve: ServeSettings = ServeSettings()
    feeds: FeedSettings = FeedSettings()

    @field_validator("feeds")
    @classmethod
    def _check_feeds(cls, feeds: FeedSettings, info: ValidationInfo) -> FeedSettings:
        if "books" not in info.data:
            return feeds
        booked = {name for book in info.data["books"].values() for name in book.instruments}
        fed: set[str] = set()
        for title, feed in feeds.configured.items():
            for name in feed.instruments:
                if name not in booked:
                    raise ValueError(
                        f'{title} lists "{name}", which is no book\'s instrument. Add it to a '
                        f"book, or remove it.{did_you_mean(name, booked)}"
                    )
                if name in fed:
                    raise ValueError(f'Two feeds list "{name}". Keep it in one.')
                fed.add(name)
        return feeds
