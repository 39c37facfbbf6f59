"""Fetch bars of futures from Interactive Brokers, through TWS or IB Gateway."""

import math
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, cast

import polars as pl

from rvcast.pipeline.sources.feeds.base import FeedError, Quote, Request, finished_bars, require
from rvcast.pipeline.sources.feeds.tws import Tws
from rvcast.pipeline.workspace.settings.serving import IbSettings

if TYPE_CHECKING:
    from ib_async import BarData, Contract

PIECE_SECONDS = 120.0
_DAY = timedelta(days=1)


class IbFeed:
    """Live bars are those of the continuous future, under the name of its front month."""

    live_reach = _DAY
    most_requests = 32  # IB allows 50 open requests for history.

    def __init__(self, settings: IbSettings, folder: Path) -> None:
        require("ib_async", "ib")
        self.settings, self.tws = settings, Tws(settings, folder)
        self.reach = timedelta(days=settings.backfill_days)

    def close(self) -> None:
        self.tws.close()

    def fetch(self, request: Request) -> pl.DataFrame:
        front = self.front_month(request.instrument)
        span = min(request.now - request.since, _DAY) if request.since else _DAY
        seconds = max(math.ceil(span.total_seconds()), 60 * request.bar_minutes)
        bars = self.tws.bars(front, request.bar_minutes, f"{seconds} S")
        # The name changes at the next roll, so that no return crosses it.
        return finished_bars(_quotes(bars), request, self.settings.closing_delay, front.localSymbol)

    def front_month(self, instrument: str) -> "Contract":
        """Look up an instrument's continuous future, which IB describes by its front month."""
        from ib_async import ContFuture

        given = self.settings.instruments[instrument]
        size = f"{given.multiplier:g}" if given.multiplier else ""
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

    def __init__(self, feed: IbFeed, instrument: str) -> None:
        from ib_async import Future

        self._feed = feed
        front = feed.front_month(instrument)
        family = {key: getattr(front, key) for key in ("symbol", "exchange", "currency")}
        family |= {"multiplier": front.multiplier, "tradingClass": front.tradingClass}
        listed = feed.tws.contracts(Future(**family, includeExpired=True))
        earlier = {c.conId: c for c in listed if _last_day(c) < _last_day(front)}
        # Latest first. The head is the latest contract that can have led at an earlier time.
        self._contracts = [front, *sorted(earlier.values(), key=_last_day, reverse=True)]
        for contract in self._contracts:
            contract.secType, contract.includeExpired = "FUT", True

    def piece(self, request: Request, end: datetime) -> pl.DataFrame:
        """Return the bars that start from `request.since` up to `end`."""
        start = cast(datetime, request.since)
        head, *earlier = self._contracts
        alive = [head, *(contract for contract in earlier if _last_day(contract) + _DAY > start)]
        frames = []
        for contract in alive:
            until = end if contract is head else min(end, _last_day(contract) + 2 * _DAY)
            # IB counts sessions, of which the one under way at `until` is the first.
            duration = f"{math.ceil((until - start) / _DAY) + 1} D"
            bars = self._feed.tws.bars(
                contract, request.bar_minutes, duration, end=until, seconds=PIECE_SECONDS
            )
            quotes = [quote for quote in _quotes(bars) if start <= quote[0] < end]
            frames.append(finished_bars(quotes, request, timedelta(0), contract.localSymbol))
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
