"""The interface of a vendor's feed, and the code that all feeds share."""

import asyncio
import threading
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from datetime import datetime, timedelta
from importlib.util import find_spec
from pathlib import Path
from typing import Protocol

import polars as pl

from rvcast.pipeline.common.errors import RvcastError
from rvcast.pipeline.sources.files import BAR_SCHEMA
from rvcast.pipeline.workspace.settings.feeds import VendorSettings
from rvcast.pipeline.workspace.state import read_state

# A vendor's bar: its start, then open, high, low, close and volume.
Quote = tuple[datetime, float, float, float, float, float]
Span = tuple[datetime, datetime]
# In a feed's folder: by instrument, the minutes of delay that the vendor has stated, or null.
DELAYS_FILE = "delays.json"
_MOST_QUOTED_CHARACTERS = 300


class FeedError(RvcastError):
    """A vendor did not deliver.

    `retry_after` is how many seconds to wait before asking again, or None if that cannot help.
    `bars` are those that it sent all the same.
    """

    def __init__(
        self, message: str, retry_after: float | None = None, bars: pl.DataFrame | None = None
    ) -> None:
        super().__init__(message)
        self.retry_after, self.bars = retry_after, bars


@dataclass(frozen=True)
class BarRequest:
    """A request for an instrument's bars from `since` to `now`. `since` is None at the first."""

    instrument: str
    bar_minutes: int
    since: datetime | None
    now: datetime


class VendorHistory(Protocol):
    """One instrument's past at a vendor, which is asked for piece by piece, newest first."""

    span: Span  # What the vendor holds.
    piece: timedelta  # The most that one request covers.

    def price(self, start: datetime, end: datetime) -> float:
        """Return the dollars that the bars of this span would cost. Asking is free."""

    def bars(self, start: datetime, end: datetime) -> pl.DataFrame:
        """Return the finished bars that start from `start` up to `end`, or raise FeedError."""


class Feed(Protocol):
    """A vendor of bars. One object serves all the threads of a process."""

    live_reach: timedelta  # How far back one `fetch` goes. Older bars come from `history`.
    most_requests: int  # How many requests may be under way at once.

    def fetch(self, request: BarRequest) -> pl.DataFrame:
        """Return finished bars in `BAR_SCHEMA`, or raise FeedError. No bars means no trades."""

    def history(self, request: BarRequest) -> VendorHistory:
        """Open an instrument's past, up to the request's `now`, or raise FeedError."""

    def close(self) -> None:
        """Give up the connection to the vendor, if one is kept."""


def require(module: str, extra: str) -> None:
    """Raise FeedError if a vendor's client is not installed."""
    if find_spec(module) is None:
        raise FeedError(
            f"[feeds.{extra}] needs the package {module}. Install rvcast with its extra, as "
            f'"rvcast[{extra}]", or remove the table.'
        )


def delay_of(settings: VendorSettings, folder: Path, instruments: Collection[str]) -> timedelta:
    """Return how long after their end these instruments' bars reach a feed, at the longest.

    A delay that the vendor has stated replaces the default, and lengthens one that was set.
    """
    names = settings.instruments.keys() & instruments
    stated = read_state(folder / DELAYS_FILE) if names else None
    stated = stated if isinstance(stated, dict) else {}
    least = settings.delay_minutes * ("delay_minutes" in settings.model_fields_set)
    minutes = (
        max(stated[name], least) if isinstance(stated.get(name), int) else settings.delay_minutes
        for name in names
    )
    return timedelta(minutes=max(minutes, default=0))


def background_loop(name: str) -> asyncio.AbstractEventLoop:
    """Start an event loop for a vendor's client, on a thread that ends when the loop is stopped."""
    loop = asyncio.new_event_loop()
    # Every failure reaches the thread that asked. The loop would log a second, raw copy.
    loop.set_exception_handler(lambda *_: None)

    def serve() -> None:
        asyncio.set_event_loop(loop)
        try:
            loop.run_forever()
        finally:
            loop.close()

    threading.Thread(target=serve, name=name, daemon=True).start()
    return loop


def finished_bars(
    quotes: Iterable[Quote], request: BarRequest, lag: timedelta, contract: str = ""
) -> pl.DataFrame:
    """Turn a vendor's quotes into bars, leaving out the one that is still forming.

    The last quote counts only if it ended more than `lag` before the request, since a delayed feed
    goes on changing a bar after its time is up.
    """
    length = timedelta(minutes=request.bar_minutes)
    rows = sorted(quotes, key=lambda quote: quote[0])
    settled = max(rows[-1][0], request.now - lag) if rows else request.now
    return pl.DataFrame(
        [
            (request.instrument, start + length, contract, *prices, volume, length.seconds)
            for start, *prices, volume in rows
            # A row that is off the minute is the latest trade, and no bar.
            if start + length <= settled and not start.second
        ],
        BAR_SCHEMA,
        orient="row",
    ).with_columns(pl.when(pl.col("volume") >= 0).then("volume"))


def one_line(text: str) -> str:
    """Shorten a vendor's own words to one printable line that can stand inside a message."""
    printable = "".join(char if char.isprintable() else " " for char in text)
    return " ".join(printable.split())[:_MOST_QUOTED_CHARACTERS].rstrip(". ")
