"""`rvcast.toml`, checked at load."""

from pipeline.config.book import Book
from pipeline.config.load import load_settings
from pipeline.config.settings import Settings

__all__ = ["Book", "Settings", "load_settings"]
