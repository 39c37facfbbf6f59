"""Fetch one-minute bars of futures from Databento: history at a price, and live bars by plan.

Both follow a continuous symbol, which is one contract on each date, with unadjusted prices. Each
bar is stored under its contract's own name, so no return crosses a roll.
"""

import io
import math
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime, timedelta
from typing import TYPE_CHECKING, Any

import polars as pl

from rvcast.pipeline.common.quiet import silence
from rvcast.pipeline.sources.feeds.base import BarRequest, FeedError, Span, one_line, require
from rvcast.pipeline.sources.feeds.databento_live import REPLAY, SCHEMA, LiveBars, minute_bars
from rvcast.pipeline.sources.files.tables.unpack import unzstd
from rvcast.pipeline.workspace.settings.feeds import DatabentoFuture, DatabentoSettings

if TYPE_CHECKING:
    from databento import Historical

KEY_VARIABLE = "DATABENTO_API_KEY"

_DAY = timedelta(days=1)
_SECONDS_OF_REST_WHEN_LIMITED = 60.0
_TIMED_OUT, _LIMITED = 408, 429
_CURES = {
    401: f"Check the key in {KEY_VARIABLE}.",
    402: "Check the account's payment method and its budget.",
    403: "Check that the account is licensed for this dataset.",
}


class DatabentoFeed:
    """The feed of `[feeds.databento]`. Only its history is bought; live bars need a plan."""

    live_reach = REPLAY
    most_requests = 4  # A standard plan allows ten connections, and other programs need some.

    def __init__(self, settings: DatabentoSettings) -> None:
        require("databento", "databento")
        self._settings, self._key = settings, os.environ.get(KEY_VARIABLE, "").strip()
        if not (self._key and self._key.isascii() and self._key.isprintable()):
            raise FeedError(
                f"[feeds.databento] needs your API key in the environment variable {KEY_VARIABLE}."
            )
        with warnings.catch_warnings():  # Importing it turns on every library's deprecations.
            from databento.common.error import BentoWarning
        silence("databento", "urllib3")
        warnings.filterwarnings("ignore", category=BentoWarning)
        self._live = LiveBars(self._key, settings.live_gateway)

    def close(self) -> None:
        self._live.close()

    def fetch(self, request: BarRequest) -> pl.DataFrame:
        return self._live.fetch(request, self._settings.instruments[request.instrument])

    def history(self, request: BarRequest) -> "DatabentoHistory":
        import databento

        gateway = self._settings.history_gateway
        client = databento.Historical(self._key, *([gateway] if gateway else []))
        return DatabentoHistory(client, request, self._settings.instruments[request.instrument])


class DatabentoHistory:
    """One instrument's past. Only `bars` costs money."""

    piece = timedelta(days=60)  # A few megabytes, which is all that a cut connection can waste.

    def __init__(self, client: "Historical", request: BarRequest, future: DatabentoFuture) -> None:
        self._client, self._instrument, self._future = client, request.instrument, future
        with self._answering():
            whole: Any = client.metadata.get_dataset_range(future.dataset)
            held = whole.get("schema", {}).get(SCHEMA, whole)
            start, end = (datetime.fromisoformat(held[edge]) for edge in ("start", "end"))
            self.span: Span = start, min(end, request.now).replace(second=0, microsecond=0)

    def price(self, start: datetime, end: datetime) -> float:
        with self._answering():
            dollars = float(self._client.metadata.get_cost(**self._query(start, end)))
            if not 0 <= dollars < math.inf:
                raise ValueError
        return dollars

    def bars(self, start: datetime, end: datetime) -> pl.DataFrame:
        import databento

        with self._answering():
            sent = self._client.timeseries.get_range(**self._query(start, end)).raw
            # The client takes a stream that stops short for a whole one, so it is unpacked here.
            whole = sent if sent.startswith(b"DBN") else b"".join(unzstd(io.BytesIO(sent)))
            store = databento.DBNStore.from_bytes(whole)
            records = store.to_ndarray(SCHEMA)
        if store.metadata.not_found:
            raise FeedError(
                f"Databento has no {self._subject} from {start:%F} to {end:%F}. Check its dataset "
                "and symbol in [feeds.databento]."
            )
        rows = pl.DataFrame(records)
        ids = rows["instrument_id"].unique().sort().to_list()
        return minute_bars(rows, self._instrument, self._contracts(ids, start, end) if ids else {})

    def _contracts(self, ids: list[int], start: datetime, end: datetime) -> dict[int, str]:
        """Look up the contracts' names. Bars that have been paid for keep their ids otherwise."""
        last = min(end + _DAY, self.span[1]).date()
        first = min(start.date(), last - _DAY)
        with suppress(FeedError), self._answering():
            found = self._client.symbology.resolve(
                self._future.dataset, ids, "instrument_id", "raw_symbol", first, last
            )
            return {int(id_): spans[-1]["s"] for id_, spans in found["result"].items() if spans}
        return {}

    def _query(self, start: datetime, end: datetime) -> dict[str, Any]:
        return {
            "dataset": self._future.dataset,
            "symbols": self._future.continuous,
            "stype_in": "continuous",
            "schema": SCHEMA,
            "start": start,
            "end": end,
        }

    @property
    def _subject(self) -> str:
        return f"{self._future.continuous} on {self._future.dataset}"

    @contextmanager
    def _answering(self) -> Iterator[None]:
        """Turn whatever the client raises into a FeedError that cannot show the key."""
        from databento.common.error import BentoHttpError

        try:
            yield
        except BentoHttpError as error:
            status = error.http_status
            words = one_line(str(error.message or "").replace(self._client.key, "***"))
            said = f"Databento answered {status} for {self._subject}{': ' * bool(words)}{words}."
            if status == _LIMITED:
                rest = _seconds(error.headers.get("Retry-After"))
                raise FeedError(f"{said} It asks for a rest of {rest:g} seconds.", rest) from None
            if status >= 500 or status == _TIMED_OUT:
                raise FeedError(f"{said} This usually passes.", retry_after=0) from None
            raise FeedError(f"{said} {_CURES.get(status, 'Check [feeds.databento].')}") from None
        except Exception as error:  # Its own text is left out, as it may hold a proxy's password.
            raise FeedError(
                f"Databento's answer for {self._subject} did not come, or was cut short "
                f"({type(error).__name__}). This usually passes; if it lasts, check the network.",
                retry_after=0,
            ) from None


def _seconds(retry_after: str | None) -> float:
    text = (retry_after or "").strip()
    return max(float(text), 1) if text.isdecimal() else _SECONDS_OF_REST_WHEN_LIMITED
