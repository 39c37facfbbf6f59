"""Where live bars come from: vendors, behind `Feed`, and files that are still being written."""

from pathlib import Path

from pipeline.config.serving import IbSettings, YahooSettings
from pipeline.sources.feeds.base import Feed, FeedError, Request
from pipeline.sources.feeds.ib import IbFeed
from pipeline.sources.feeds.yahoo import YahooFeed

__all__ = ["Feed", "FeedError", "Request", "feed_for"]


def feed_for(settings: YahooSettings | IbSettings, cache: Path) -> Feed:
    """`cache` is a folder in which the vendor's client may keep files."""
    return IbFeed(settings) if isinstance(settings, IbSettings) else YahooFeed(settings, cache)
