"""Keep one connection to TWS or IB Gateway, and let any thread make requests over it."""

import asyncio
import threading
from collections.abc import Callable, Coroutine
from concurrent.futures import CancelledError
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from filelock import BaseFileLock, FileLock, Timeout

from rvcast.pipeline.common.quiet import silence
from rvcast.pipeline.sources.feeds import ib_errors
from rvcast.pipeline.sources.feeds.base import FeedError, background_loop
from rvcast.pipeline.workspace.settings.feeds import IbSettings

if TYPE_CHECKING:
    from ib_async import IB, BarData, Contract

T = TypeVar("T")

CONNECT_SECONDS = 10.0
ANSWER_SECONDS = 15.0
# After a notice that a request is in trouble, its answer may still come. It gets this long.
GRACE_SECONDS = 2.0
# TWS takes one connection for each client id, and each run is a process of its own.
_CLIENT_IDS = 8


class Tws:
    """The connection opens at the first request, and again after it has been lost.

    ib_async is not thread-safe, so it lives on an event loop in a thread of its own. Requests do
    not wait for one another. Each has its own time limit, and raises FeedError if it fails.
    """

    def __init__(self, settings: IbSettings, folder: Path) -> None:
        self._settings, self._folder = settings, folder
        self._guard = threading.Lock()
        self._loop: asyncio.AbstractEventLoop | None = None
        self._closed = False
        self._claim: BaseFileLock | None = None
        self._client_id = settings.client_id
        # Only the loop's thread touches the rest.
        self._connection: asyncio.Task[IB] | None = None
        self._troubles: dict[int, asyncio.Future[tuple[int, str]]] = {}  # By request number.
        self._withheld: dict[int, str] = {}
        self._outage: tuple[int, str] | None = None

    def contracts(self, wanted: "Contract") -> list["Contract"]:
        """List the contracts that match a description."""

        def send(ib: "IB", number: int) -> None:
            ib.client.reqContractDetails(number, wanted)  # type: ignore[no-untyped-call]

        found, _ = self._run(self._request(wanted.symbol, send, ANSWER_SECONDS, False))
        return [details.contract for details in found]

    def bars(
        self,
        contract: "Contract",
        bar_minutes: int,
        duration: str,
        *,
        end: datetime | None = None,
        seconds: float | None = None,
    ) -> tuple[list["BarData"], str | None]:
        """Return the bars of trades, at all hours, over `duration` up to `end` (or up to now).

        IB's words come with them, if it says that it withholds the newest.
        """
        from ib_async.util import formatIBDatetime

        def send(ib: "IB", number: int) -> None:
            ib.client.reqHistoricalData(  # type: ignore[no-untyped-call]
                number,
                contract,
                endDateTime=formatIBDatetime(end),
                durationStr=duration,
                barSizeSetting="1 min" if bar_minutes == 1 else f"{bar_minutes} mins",
                whatToShow="TRADES",
                useRTH=False,
                formatDate=2,  # Seconds since 1970, so that no time zone is involved.
                keepUpToDate=False,
                chartOptions=[],
            )

        name = contract.localSymbol or contract.symbol
        return self._run(self._request(name, send, seconds or ANSWER_SECONDS, True))

    def close(self) -> None:
        """Disconnect for good. Requests that are under way fail."""
        with self._guard:
            loop, self._loop, self._closed = self._loop, None, True
        if loop is not None:
            asyncio.run_coroutine_threadsafe(self._shut_down(), loop).result()
            loop.call_soon_threadsafe(loop.stop)
        if self._claim is not None:
            self._claim.release()

    def _run(self, work: Coroutine[Any, Any, T]) -> T:
        with self._guard:
            if self._closed:
                work.close()
                raise FeedError("The connection to IB has been closed.", retry_after=0)
            self._loop = self._loop or background_loop("ib")
            future = asyncio.run_coroutine_threadsafe(work, self._loop)
        try:
            return future.result()
        except CancelledError:
            raise FeedError("The request to IB was called off.", retry_after=0) from None

    async def _request(
        self, subject: str, send: Callable[["IB", int], None], seconds: float, is_history: bool
    ) -> tuple[list[Any], str | None]:
        """Send one request, and wait for its answer, for an error with its number, or for time."""
        ib = await self._connected()
        number, received = ib.client.getReqId(), ib.client.connectionStats().numMsgRecv
        answer = ib.wrapper.startReq(number)  # type: ignore[no-untyped-call]
        trouble = self._troubles[number] = asyncio.get_running_loop().create_future()
        try:
            send(ib, number)
            await asyncio.wait([answer, trouble], timeout=seconds, return_when="FIRST_COMPLETED")
            if trouble.done() and trouble.result()[0] == ib_errors.QUERY_NOTICE:
                await asyncio.wait([answer], timeout=GRACE_SECONDS)
            error = answer.exception() if answer.done() else None
            if answer.done() and error is None:
                self._outage = None if is_history else self._outage
                return list(answer.result()), self._withheld.get(number)
            if isinstance(error, ConnectionError):
                raise self._unreachable("it closed the connection")
            if error is not None or trouble.done():
                # An error that ended the request outranks a notice that came before it.
                code, text = (error.code, error.message) if error else trouble.result()
                if ib_errors.means_nothing_found(code, text):
                    return [], self._withheld.get(number)
                raise ib_errors.refusal(subject, code, text)
            if not is_history and ib.client.connectionStats().numMsgRecv == received:
                # History can be slow, but this socket may be dead. The next request opens another.
                ib.client.conn.disconnect()  # type: ignore[no-untyped-call]
                self._connection = None
            raise ib_errors.timed_out(subject, seconds, self._outage)
        finally:
            self._troubles.pop(number, None)
            self._withheld.pop(number, None)
            if not answer.done():
                if is_history and ib.isConnected():
                    ib.client.cancelHistoricalData(number)  # type: ignore[no-untyped-call]
                ib.wrapper.historicalDataEnd(number, "", "")  # This forgets any kind of request.

    async def _connected(self) -> "IB":
        """Return the live connection. Requests that find none all share one attempt to open it."""
        task = self._connection
        if task is None or (task.done() and (task.exception() or not task.result().isConnected())):
            task = self._connection = asyncio.create_task(self._connect())
        ib = await asyncio.shield(task)
        if not ib.isConnected():
            raise self._unreachable("it closed the connection")
        return ib

    async def _connect(self) -> "IB":
        import ib_async

        silence("ib_async", "eventkit")
        self._claim_client_id()
        ib, self._outage = ib_async.IB(), None
        ib.RaiseRequestErrors = True  # Otherwise a refusal looks like a quiet market.
        ib.errorEvent.clear()  # Its own listener asks for the account's figures after an outage.
        ib.errorEvent.connect(self._hear)
        # IB.connectAsync would also subscribe to the account's positions.
        opening = asyncio.create_task(
            ib.client.connectAsync(  # type: ignore[no-untyped-call]
                self._settings.host, self._settings.port, self._client_id, CONNECT_SECONDS
            )
        )
        # When TWS hangs up, ib_async would otherwise wait for its time limit.
        ib.client.conn.disconnected.connect(lambda _: opening.cancel(), keep_ref=True)
        [error] = await asyncio.gather(opening, return_exceptions=True)
        if error is None:
            return ib
        if self._outage is not None:
            raise self._unreachable(ib_errors.quote(*self._outage))
        raise self._unreachable(ib_errors.connection_cause(error))

    def _hear(self, number: int, code: int, text: str, _: object) -> None:
        """Note an error. ib_async only logs some of them, and leaves their request waiting."""
        if (trouble := self._troubles.get(number)) is not None:
            if code == ib_errors.NEWEST_WITHHELD:
                self._withheld[number] = ib_errors.quote(code, text)
            elif not trouble.done() and not ib_errors.is_harmless(code, text):
                trouble.set_result((code, text))
        elif number < 0 and code in ib_errors.OUTAGE_ENDS:
            self._outage = None
        elif number < 0 and not ib_errors.is_harmless(code, text):
            self._outage = code, text

    def _claim_client_id(self) -> None:
        """Take the first client id, from the configured one up, that no other process holds."""
        if self._claim is not None:
            return
        for client_id in range(self._client_id, self._client_id + _CLIENT_IDS):
            claim = FileLock(self._folder / f"client-{client_id}.lock", thread_local=False)
            with suppress(Timeout):
                claim.acquire(timeout=0)
                self._claim, self._client_id = claim, client_id
                return
        raise FeedError(
            f"{_CLIENT_IDS} other processes of this workspace are connected to IB. Let the work "
            "pool run fewer at once.",
            retry_after=0,
        )

    async def _shut_down(self) -> None:
        task = self._connection
        if task is not None and task.done() and not task.exception():
            task.result().client.disconnect()  # type: ignore[no-untyped-call]
        others = asyncio.all_tasks() - {asyncio.current_task()}
        for other in others:
            other.cancel()
        await asyncio.gather(*others, return_exceptions=True)

    def _unreachable(self, cause: str) -> FeedError:
        return FeedError(
            f"TWS or IB Gateway at {self._settings.host}:{self._settings.port} does not answer "
            f"({cause}). Check that it is logged in, that its API is on at that port, and that no "
            f"other program uses client_id {self._client_id}.",
            retry_after=0,
        )
