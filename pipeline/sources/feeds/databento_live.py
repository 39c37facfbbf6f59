"""Take Databento's live bars by a fresh subscription for each request, replayed from its start.

An open subscription never rolls to the next contract, and the client's own reconnection loses the
bars in between. A fresh one has neither fault.
"""

import queue
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from datetime import datetime, timedelta
from typing import Any

import polars as pl

from rvcast.pipeline.market.clock import micros
from rvcast.pipeline.sources.feeds.base import BarRequest, FeedError, background_loop, one_line
from rvcast.pipeline.sources.files import BAR_SCHEMA
from rvcast.pipeline.sources.files.columns.databento import NULL_PRICE, OFF_MARKET, PRICE_UNIT
from rvcast.pipeline.sources.files.columns.words import PRICES
from rvcast.pipeline.sources.files.instruments.symbols import fold
from rvcast.pipeline.workspace.settings.feeds import DatabentoFuture

SCHEMA = "ohlcv-1m"
REPLAY = timedelta(hours=23, minutes=50)  # The gateway replays a day, by its own clock.
ANSWER_SECONDS = 10.0
# Once the replay is over, the minute that has just ended is waited for this long.
LAST_BAR_SECONDS = 2.0

_MINUTE = 60 * 10**9
_LONGEST_CARRY = 4 * _MINUTE
_LOOK_SECONDS = 0.05
_FIELDS = ("publisher_id", "instrument_id", "ts_event", *PRICES, "volume")
_PASSING_ERRORS = (
    "connection_limit_exceeded",
    "internal_error",
    "skipped_records_after_slow_reading",
)
_PASSING_WORDS = ("connection", "timed out")


def minute_bars(rows: pl.DataFrame, instrument: str, names: Mapping[int, str]) -> pl.DataFrame:
    """Turn records of one minute into the exchange's own bars. `names` has contracts by id."""
    contracts = {str(id_): fold(name) for id_, name in names.items()}
    on_market = ~pl.col("publisher_id").is_in(OFF_MARKET) & (pl.col("close") != NULL_PRICE)
    bars = rows.filter(on_market).with_columns(
        (pl.col(PRICES) * PRICE_UNIT).round(9),
        instrument=pl.lit(instrument),
        ts=(pl.col("ts_event").cast(pl.Int64) + _MINUTE) // 1000,
        contract=pl.col("instrument_id").cast(pl.String).replace(contracts),
        bar_seconds=60,
    )
    return bars.select(BAR_SCHEMA.names()).cast(BAR_SCHEMA)


class LiveBars:
    """Subscribes at the gateway of each dataset, or else at `gateway`, which is `host:port`."""

    def __init__(self, key: str, gateway: str | None) -> None:
        self._key, self._loop = key, background_loop("databento")
        host, _, port = (gateway or "").rpartition(":")
        self._address: dict[str, Any] = {"gateway": host, "port": int(port)} if gateway else {}

    def close(self) -> None:
        with suppress(RuntimeError):  # It has been closed already.
            self._loop.call_soon_threadsafe(self._loop.stop)

    def fetch(self, request: BarRequest, future: DatabentoFuture) -> pl.DataFrame:
        """Return the bars since the request's start, up to the minute that has just ended."""
        import databento

        start = max(request.since or request.now - REPLAY, request.now - REPLAY)
        subject = f"{future.continuous} on {future.dataset}"
        client, replay = databento.Live(self._key, loop=self._loop, **self._address), _Replay()
        received: queue.SimpleQueue[Any] = queue.SimpleQueue()
        try:
            client.add_callback(received.put)
            client.subscribe(future.dataset, SCHEMA, future.continuous, "continuous", start=start)
            client.start()
            for record in _records(client, received, replay):
                if isinstance(record, databento.ErrorMsg):
                    raise self._refusal(subject, record.err, str(record.code) in _PASSING_ERRORS)
                replay.add(record)
                if replay.reaches(request.now):
                    break
        except (databento.BentoError, ValueError, OSError) as error:
            passing = not isinstance(error, databento.BentoError) or any(
                words in str(error).lower() for words in _PASSING_WORDS
            )
            raise self._refusal(subject, str(error), passing) from None
        finally:
            client.terminate()
        return minute_bars(replay.rows(request.now), request.instrument, replay.contracts)

    def _refusal(self, subject: str, words: str, passing: bool) -> FeedError:
        said = f"Databento gave no live bars of {subject}: "
        said += one_line(words.replace(self._key, "***"))
        if passing:
            return FeedError(f"{said}. This usually passes; if it lasts, check the network.", 0)
        return FeedError(f"{said}. Check the key, the plan's live data, and [feeds.databento].")


class _Replay:
    """What one subscription has sent so far. Times are in nanoseconds."""

    def __init__(self) -> None:
        self.contracts: dict[int, str] = {}
        self.is_over = False
        self._bars: list[dict[str, int]] = []
        self._whole_until = 0  # Every bar that ends by then has been sent.
        self._marks_starts = False

    def add(self, record: Any) -> None:
        from databento_dbn import OHLCVMsg, SymbolMappingMsg, SystemCode, SystemMsg

        if isinstance(record, SymbolMappingMsg):
            self.contracts[record.instrument_id] = record.stype_out_symbol
        elif isinstance(record, OHLCVMsg) and record.publisher_id not in OFF_MARKET:
            self._bars.append({name: getattr(record, name) for name in _FIELDS})
            self._whole_until = record.ts_event + _MINUTE
        elif isinstance(record, SystemMsg) and record.code == SystemCode.REPLAY_COMPLETED:
            self.is_over = True
        elif isinstance(record, SystemMsg) and record.code == SystemCode.END_OF_INTERVAL:
            # The mark is taken for its minute's end, unless it is seen to share its bars' time.
            self._marks_starts |= bool(self._bars) and self._bars[-1]["ts_event"] == record.ts_event
            end = record.ts_event // _MINUTE * _MINUTE + _MINUTE * self._marks_starts
            self._whole_until = max(self._whole_until, end)

    def reaches(self, now: datetime) -> bool:
        return self._whole_until >= _minute_of(now)

    def rows(self, now: datetime) -> pl.DataFrame:
        """List the bars, and a flat one if the last minute is known to have had no trade.

        Without it, a checkpoint could not tell a quiet minute from a bar that is late.
        """
        bars, start = list(self._bars), min(self._whole_until, _minute_of(now)) - _MINUTE
        if bars and 0 < start - bars[-1]["ts_event"] <= _LONGEST_CARRY:
            flat = dict.fromkeys(PRICES, bars[-1]["close"])
            bars.append(bars[-1] | flat | {"ts_event": start, "volume": 0})
        return pl.DataFrame(bars, dict.fromkeys(_FIELDS, pl.Int64))


def _records(client: Any, received: "queue.SimpleQueue[Any]", replay: _Replay) -> Iterator[Any]:
    """Yield the records as they come, until a moment after the replay is over."""
    deadline = time.monotonic() + ANSWER_SECONDS
    while time.monotonic() < deadline:
        connected, was_over = client.is_connected(), replay.is_over
        try:
            yield received.get(timeout=_LOOK_SECONDS)
        except queue.Empty:
            if not connected and not was_over:
                raise ConnectionError("the connection was cut") from None
        else:
            if not was_over:
                wait = LAST_BAR_SECONDS if replay.is_over else ANSWER_SECONDS
                deadline = time.monotonic() + wait
    if not replay.is_over:
        raise TimeoutError(f"it sent nothing for {ANSWER_SECONDS:g} seconds")


def _minute_of(now: datetime) -> int:
    return 1000 * micros(now) // _MINUTE * _MINUTE
