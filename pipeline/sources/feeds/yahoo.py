"""Fetch bars from Yahoo Finance, through yfinance."""

import threading
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from functools import cache
from pathlib import Path
from typing import Any

import polars as pl

from rvcast.pipeline.common.quiet import silence
from rvcast.pipeline.sources.feeds.base import (
    DELAYS_FILE,
    BarRequest,
    FeedError,
    Span,
    finished_bars,
    one_line,
    require,
)
from rvcast.pipeline.workspace.settings.feeds import YAHOO_LONGEST_DELAY_MINUTES, YahooSettings
from rvcast.pipeline.workspace.state import read_state, write_state

# How far back Yahoo keeps bars, by their minutes.
_REACH = {1: timedelta(days=7), 5: timedelta(days=59, hours=23)}
_SECONDS_OF_REST_WHEN_LIMITED = 60
_DELAY, _QUOTE_SECONDS = "exchangeDataDelayedBy", 5
# yfinance passes on the words of Yahoo's refusal, but not its HTTP status.
_WORDS_FOR_UNKNOWN_SYMBOL = ("no data found", "delisted", "symbol")
_WORDS_FOR_NO_BARS = ("must be within the last", "data doesn't exist")


class YahooFeed:
    """Yahoo gives all its intraday history in one quick answer, so it needs no backfill."""

    live_reach = _REACH[5]
    most_requests = 4

    def __init__(self, settings: YahooSettings, folder: Path) -> None:
        require("yfinance", "yahoo")
        self._settings, self._folder = settings, folder
        self._writing = threading.Lock()

    def close(self) -> None:
        """Do nothing, since yfinance has one HTTP session for the whole process."""

    def fetch(self, request: BarRequest) -> pl.DataFrame:
        _set_up_yfinance(self._folder)
        symbol = self._settings.instruments[request.instrument]
        interval, earliest = f"{request.bar_minutes}m", request.now - _REACH[request.bar_minutes]
        table = _history(symbol, interval, start=max(request.since or earliest, earliest))
        if table is None and request.since is None:
            raise FeedError(
                f'Yahoo has no recent bars of "{symbol}". Check the symbol in [feeds.yahoo].'
            )
        self._learn_delay(request.instrument, symbol)
        rows = [] if table is None else table[["Open", "High", "Low", "Close", "Volume"]].to_numpy()
        starts = [] if table is None else table.index.tz_convert(UTC).to_pydatetime()
        quotes = [(start, *row.tolist()) for start, row in zip(starts, rows, strict=True)]
        return finished_bars(quotes, request, self._settings.closing_delay)

    def history(self, request: BarRequest) -> "YahooHistory":
        return YahooHistory(self, request)

    def _learn_delay(self, instrument: str, symbol: str) -> None:
        """Ask Yahoo once how late a symbol's prices are. After a failure it is asked next time."""
        import yfinance

        def stated() -> dict[str, Any]:
            return (
                found if isinstance(found := read_state(self._folder / DELAYS_FILE), dict) else {}
            )

        asked = f"symbol of {instrument}"
        if stated().get(asked) == symbol:
            return
        with suppress(Exception):  # A malformed answer can raise anything inside yfinance.
            answer = yfinance.Ticker(symbol)._quote._fetch_additional_info(_QUOTE_SECONDS)
            minutes = next((quote.get(_DELAY) for quote in answer["quoteResponse"]["result"]), None)
            is_credible = isinstance(minutes, int) and 0 <= minutes <= YAHOO_LONGEST_DELAY_MINUTES
            with self._writing:
                news = {instrument: minutes if is_credible else None, asked: symbol}
                write_state(self._folder / DELAYS_FILE, stated() | news)


class YahooHistory:
    """One instrument's past, which is free and comes in one piece."""

    def __init__(self, feed: YahooFeed, request: BarRequest) -> None:
        self._feed, self._request, self.piece = feed, request, _REACH[request.bar_minutes]
        self.span: Span = request.now - self.piece, request.now

    def price(self, start: datetime, end: datetime) -> float:
        return 0

    def bars(self, start: datetime, end: datetime) -> pl.DataFrame:
        return self._feed.fetch(replace(self._request, since=start))


@cache  # Moving yfinance's files closes them, under any request that is using them.
def _set_up_yfinance(folder: Path) -> None:
    import yfinance

    silence("yfinance", "curl_cffi", "urllib3", "peewee")
    # Otherwise every failure is an empty table, which looks like a quiet market.
    yfinance.config.debug.hide_exceptions = False
    yfinance.set_tz_cache_location(str(folder))


def _history(symbol: str, interval: str, **span: object) -> Any:
    """Return a pandas table of the bars in this span, or None if Yahoo says that there are none."""
    import yfinance
    from yfinance import exceptions

    try:
        ticker = yfinance.Ticker(symbol)
        table = ticker.history(interval=interval, auto_adjust=False, actions=False, **span)
    except exceptions.YFRateLimitError:
        raise FeedError(
            "Yahoo is limiting this address's requests. Fetch fewer instruments, or less often.",
            _SECONDS_OF_REST_WHEN_LIMITED,
        ) from None
    except exceptions.YFTzMissingError:
        # yfinance hides why it found no time zone. A request by period needs none, and tells.
        _history(symbol, interval, period="1d")
        raise _failure(symbol, "it named no time zone") from None
    except exceptions.YFPricesMissingError as error:
        _raise_unless_quiet(symbol, error.yahoo_reason, ticker)
        return None
    except Exception as error:  # A malformed answer can raise anything inside yfinance.
        raise _failure(symbol, _cause(error)) from None
    finally:
        # yfinance remembers the answer to its time-zone request even if that is an error page,
        # and would then fail without asking again. It keeps good time zones elsewhere, on disk.
        yfinance.data.YfData.cache_get.cache_clear()
    return None if table.empty else table


def _raise_unless_quiet(symbol: str, reason: str | None, ticker: Any) -> None:
    """Tell a span without trades from a fault, since yfinance raises one exception for both."""
    if reason is None:
        # A real answer describes the instrument, even when it holds no prices.
        if "symbol" not in list(ticker.history_metadata):
            raise _failure(symbol, "its answer held no chart")
    elif not any(words in reason.lower() for words in _WORDS_FOR_NO_BARS):
        if any(words in reason.lower() for words in _WORDS_FOR_UNKNOWN_SYMBOL):
            raise FeedError(
                f'Yahoo refuses "{symbol}": {one_line(reason)}. Check the symbol in [feeds.yahoo].'
            )
        raise _failure(symbol, one_line(reason))


def _cause(error: Exception) -> str:
    """Name a fault without the exception's own text, which may hold a proxy's password."""
    if status := getattr(getattr(error, "response", None), "status_code", None):
        return f"status {status}"
    if isinstance(error, OSError) and not isinstance(error, ValueError):
        return f"no connection, {type(error).__name__}"
    return "its answer was an error page"


def _failure(symbol: str, cause: str) -> FeedError:
    return FeedError(
        f'Yahoo failed to answer for "{symbol}" ({cause}). This usually passes; if it lasts, check '
        "the network.",
        retry_after=0,
    )
