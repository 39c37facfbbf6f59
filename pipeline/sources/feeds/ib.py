"""Fetch bars of futures from Interactive Brokers, through TWS or IB Gateway."""

import math
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, cast

import numpy as np
import polars as pl

from rvcast.pipeline.sources.feeds.base import (
    BarRequest,
    FeedError,
    Quote,
    Span,
    finished_bars,
    require,
)
from rvcast.pipeline.sources.feeds.tws import Tws
from rvcast.pipeline.workspace.settings.feeds import IbSettings

if TYPE_CHECKING:
    from ib_async import BarData, Contract

PIECE_SECONDS = 120.0
# IB paces requests that follow one another closely, and the store has other writers.
PAUSE_SECONDS = 0.5
_DAY = timedelta(days=1)
# A piece holds two or three thousand bars. The keys are the bars' minutes.
_PIECE = {1: 2 * _DAY, 5: 7 * _DAY}
_KEPT = 730 * _DAY  # IB drops a future two years after it expires.


class IbFeed:
    """Live bars are those of the continuous future, under the name of its front month."""

    live_reach = _DAY
    most_requests = 32  # IB allows 50 open requests for history.

    def __init__(self, settings: IbSettings, folder: Path) -> None:
        require("ib_async", "ib")
        self.settings, self.tws = settings, Tws(settings, folder)

    def close(self) -> None:
        self.tws.close()

    def fetch(self, request: BarRequest) -> pl.DataFrame:
        front = self.front_month(request.instrument)
        span = min(request.now - request.since, _DAY) if request.since else _DAY
        seconds = max(math.ceil(span.total_seconds()), 60 * request.bar_minutes)
        sent, withheld = self.tws.bars(front, request.bar_minutes, f"{seconds} S")
        # The name changes at the next roll, so that no return crosses it.
        bars = finished_bars(_quotes(sent), request, self.lag(withheld), front.localSymbol)
        if withheld and not self.settings.delay_minutes:
            raise FeedError(
                f"IB withholds the newest bars of {front.localSymbol} ({withheld}). Subscribe to "
                "its live data, or set delay_minutes in [feeds.ib].",
                bars=bars,
            )
        return bars

    def history(self, request: BarRequest) -> "IbHistory":
        return IbHistory(self, request)

    def lag(self, withheld: str | None) -> timedelta:
        """Return how long a last bar may go on changing. A delay of unknown length may be any."""
        unknown = withheld and not self.settings.delay_minutes
        return timedelta(hours=1) if unknown else self.settings.closing_delay

    def front_month(self, instrument: str) -> "Contract":
        """Look up an instrument's continuous future, which IB describes by its front month."""
        from ib_async import ContFuture

        given = self.settings.instruments[instrument]
        size = np.format_float_positional(given.multiplier, trim="-") if given.multiplier else ""
        wanted = ContFuture(given.symbol, given.exchange, "", size, given.currency)
        found = self.tws.contracts(wanted)
        found = [contract for contract in found if contract.secType == wanted.secType] or found
        if not found:
            raise FeedError(
                f'IB has no future "{given.symbol}" on {given.exchange} as [feeds.ib] describes it '
                "(IB error 200: no security definition has been found). Check its symbol, "
                "exchange, multiplier and currency."
            )
        if len(found) > 1:
            choices = sorted({f"{c.multiplier} in {c.currency}" for c in found})
            raise FeedError(
                f'IB has several futures "{given.symbol}" on {given.exchange}, with multiplier '
                f"{' or '.join(choices)}. Add multiplier or currency in [feeds.ib] to choose."
            )
        return found[0]


class IbHistory:
    """Fetch one instrument's past in pieces, each older than the last.

    IB refuses an end date for a continuous future, so the pieces come from its dated contracts.
    Around a roll, a piece holds each contract that may have been the most traded, under its own
    name. The grid then follows one of them by volume, as it does for files.
    """

    def __init__(self, feed: IbFeed, request: BarRequest) -> None:
        from ib_async import Future

        self._feed, self._request = feed, request
        self.span: Span = request.now - _KEPT, request.now
        self.piece = _PIECE[request.bar_minutes]
        front = feed.front_month(request.instrument)
        family = {key: getattr(front, key) for key in ("symbol", "exchange", "currency")}
        family |= {"multiplier": front.multiplier, "tradingClass": front.tradingClass}
        listed = feed.tws.contracts(Future(**family, includeExpired=True))
        earlier = {c.conId: c for c in listed if _last_day(c) < _last_day(front)}
        # Latest first. The head is the latest contract that can have led at an earlier time.
        self._contracts = [front, *sorted(earlier.values(), key=_last_day, reverse=True)]
        for contract in self._contracts:
            contract.secType, contract.includeExpired = "FUT", True

    def price(self, start: datetime, end: datetime) -> float:
        return 0

    def bars(self, start: datetime, end: datetime) -> pl.DataFrame:
        time.sleep(PAUSE_SECONDS)
        request = self._request
        head, *earlier = self._contracts
        alive = [head, *(contract for contract in earlier if _last_day(contract) + _DAY > start)]
        frames = []
        for contract in alive:
            until = end if contract is head else min(end, _last_day(contract) + 2 * _DAY)
            # IB counts sessions, of which the one under way at `until` is the first.
            duration = f"{math.ceil((until - start) / _DAY) + 1} D"
            bars, withheld = self._feed.tws.bars(
                contract, request.bar_minutes, duration, end=until, seconds=PIECE_SECONDS
            )
            quotes = [quote for quote in _quotes(bars) if start <= quote[0] < end]
            lag = self._feed.lag(withheld)
            frames.append(finished_bars(quotes, request, lag, contract.localSymbol))
        volumes = [frame["volume"].sum() for frame in frames]
        # A contract that has not yet taken the lead here had not taken it before, either.
        del self._contracts[: volumes.index(max(volumes))]
        return pl.concat(frames)


def _last_day(contract: "Contract") -> datetime:
    """Return the start, in UTC, of a contract's last trading day."""
    written = contract.lastTradeDateOrContractMonth[:8]
    try:
        return datetime.strptime(written, "%Y%m%d").replace(tzinfo=UTC)
    except ValueError:
        raise FeedError(
            f'IB gives "{written}" as the last trading day of {contract.localSymbol}, which is no '
            "date. Update TWS or IB Gateway."
        ) from None


def _quotes(bars: list["BarData"]) -> list[Quote]:
    return [(cast(datetime, b.date), b.open, b.high, b.low, b.close, b.volume) for b in bars]
