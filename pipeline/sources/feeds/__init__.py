"""Bars come from vendors, behind `Feed`, and from files that are still being written."""

from pathlib import Path

from rvcast.pipeline.sources.feeds.base import (
    BarRequest,
    Feed,
    FeedError,
    Span,
    VendorHistory,
    delay_of,
)
from rvcast.pipeline.sources.feeds.databento import DatabentoFeed
from rvcast.pipeline.sources.feeds.ib import IbFeed
from rvcast.pipeline.sources.feeds.yahoo import YahooFeed
from rvcast.pipeline.workspace.settings import feeds as tables

__all__ = ["BarRequest", "Feed", "FeedError", "Span", "VendorHistory", "delay_of", "feed_for"]


def feed_for(settings: tables.VendorSettings, folder: Path) -> Feed:
    """Make a vendor's feed, which may keep files in `folder`. It connects at its first request.

    Raises FeedError if the vendor's client is not installed, or its key is missing.
    """
    match settings:
        case tables.IbSettings():
            return IbFeed(settings, folder)
        case tables.YahooSettings():
            return YahooFeed(settings, folder)
        case tables.DatabentoSettings():
            return DatabentoFeed(settings)
    raise TypeError(f"{type(settings).__name__} has no feed.")
