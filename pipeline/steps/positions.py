"""Find the portfolios that a book holds. A fault in the file is reported, and never raised."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from datetime import UTC, date, datetime, time, timedelta
from pathlib import Path

import polars as pl

from rvcast.pipeline.common.errors import StoreError, UsageError
from rvcast.pipeline.market import clock
from rvcast.pipeline.market.hours.sessions import next_session
from rvcast.pipeline.models.risk.constants import RISK
from rvcast.pipeline.sources.files.instruments.symbols import Symbols
from rvcast.pipeline.sources.positions.entries import Listed
from rvcast.pipeline.sources.positions.given import typed_entries
from rvcast.pipeline.sources.positions.market import RECENT_SESSIONS, MarketState, prices_at
from rvcast.pipeline.sources.positions.of_book import listed_for
from rvcast.pipeline.sources.positions.valuation import Held, held_of, unknown_instrument
from rvcast.pipeline.store.prices.bars import read_bars
from rvcast.pipeline.store.results.risk import read_recent_prices, read_session_prices
from rvcast.pipeline.store.writing.transaction import published_tables, snapshot
from rvcast.pipeline.store.writing.writer import Store
from rvcast.pipeline.workspace.folder import Workspace

_LONGEST_SESSION = timedelta(days=5)  # One may open on the Friday night before a holiday.


def book_positions(
    workspace: Workspace,
    name: str,
    at: datetime | None = None,
    store: Store | None = None,
    latest: Mapping[str, float] | None = None,
) -> Held:
    """Read the book's positions file afresh, and value it at a time, or else for a backtest.

    Within a transaction, give its `store`. The `latest` prices spare a query. Only lots and
    expiries need either.
    """
    listed, book = listed_in_file(workspace, name), workspace.book(name)
    try:
        if _needs_prices(listed):
            return held_at(workspace, name, listed, at, store, latest)
        return held_of(listed, book, MarketState())
    except StoreError:
        raise
    except Exception as error:  # Whatever the file holds, the forecasts go on.
        problem = f"No portfolio has a forecast. Cannot value {book.positions}: {error}."
        return held_of(Listed(problems=[problem]), book, MarketState())


def position_problems(workspace: Workspace, name: str) -> list[str]:
    """List what is wrong with the book's positions file as it stands now. It never writes."""
    needs_store = _needs_prices(listed_in_file(workspace, name))
    with published_tables(workspace) if needs_store else nullcontext() as store:
        return book_positions(workspace, name, clock.now(), store).problems


def held_at(
    workspace: Workspace,
    name: str,
    listed: Listed,
    at: datetime | None,
    store: Store | None = None,
    latest: Mapping[str, float] | None = None,
) -> Held:
    """Set entries against the book's stored prices up to a time, or against all of them."""
    book = workspace.book(name)
    with nullcontext(store) if store else snapshot(workspace) as opened:
        day = next_session(book, at).date if at else None
        grid = read_recent_prices(opened, name, day or date.max, RECENT_SESSIONS)
        if at and day and latest is None:
            latest = prices_at(read_session_prices(opened, name, day), at)

        def bars_of(instrument: str) -> pl.DataFrame:
            last = datetime.combine(max(grid["session_date"]), time(), UTC)
            first = last - timedelta(RISK.spread_days) - _LONGEST_SESSION
            span = (first, at) if at else (clock.instant(0), last + _LONGEST_SESSION)
            return read_bars(opened, {name: ([instrument], *span)})[name]

        return held_of(listed, book, MarketState.of(grid, bars_of, day, latest))


def listed_in_file(workspace: Workspace, name: str, path: Path | None = None) -> Listed:
    """Take a book's entries from its positions file, or from another file in its place."""
    book, settings = workspace.book(name), workspace.settings
    if path is not None:
        sharing = list(settings.books.values())
    elif book.positions:
        path = workspace.root / book.positions
        sharing = [other for other in settings.books.values() if other.positions == book.positions]
    else:
        return Listed()
    return listed_for(book, path, sharing, settings.ingest.aliases)


def listed_as_typed(
    workspace: Workspace, names: list[str], notionals: Sequence[str], lots: Sequence[str] = ()
) -> dict[str, Listed]:
    """Parse positions typed as NAME=AMOUNT, for the first of these books that has them all."""
    lacking = {}
    for name in names:
        instruments = workspace.book(name).instruments
        symbols = Symbols(instruments, workspace.settings.ingest.aliases)
        entries = typed_entries(notionals, lots, symbols)
        lacking[name] = [e.instrument for e in entries if e.instrument not in instruments]
        if not lacking[name]:
            return {name: Listed(entries)}
    nearest = min(lacking, key=lambda name: len(lacking[name]))
    cause = unknown_instrument(lacking[nearest][0], workspace.book(nearest).instruments)
    raise UsageError(f'Book "{nearest}": {cause} A portfolio must lie within one book.')


def _needs_prices(listed: Listed) -> bool:
    return any(entry.quantity is not None or entry.expiry for entry in listed.entries)
