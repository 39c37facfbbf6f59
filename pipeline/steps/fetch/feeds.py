"""Fetch bars from the configured vendors, from where the store leaves off."""

import threading
import time
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta
from pathlib import Path

import polars as pl

from rvcast.pipeline.market import clock
from rvcast.pipeline.sources.feeds import BarRequest, FeedError, feed_for
from rvcast.pipeline.steps.fetch.backfill import Backfill, Pulled, bar_minutes
from rvcast.pipeline.steps.fetch.backlog import Backlog
from rvcast.pipeline.steps.fetch.budget import Budget
from rvcast.pipeline.steps.ingest.load import IngestReport, ingest_bars
from rvcast.pipeline.store.operations import newest_bars
from rvcast.pipeline.store.reader import reading
from rvcast.pipeline.workspace.folder import Workspace
from rvcast.pipeline.workspace.settings.feeds import VendorSettings
from rvcast.pipeline.workspace.state import read_state, write_state

# This much is asked for again, so that a vendor's corrections come in.
_OVERLAP = timedelta(minutes=30)
_MOST_THREADS = 16

Fetched = tuple[str, pl.DataFrame]
"""A vendor's name, and the bars that it sent."""


class FeedErrors(FeedError):
    """The errors of several instruments, as one. It may pass as soon as any of them may."""

    def __init__(self, errors: Mapping[str, FeedError]) -> None:
        rests = [error.retry_after for error in errors.values() if error.retry_after is not None]
        super().__init__(
            "\n".join(dict.fromkeys(map(str, errors.values()))), min(rests, default=None)
        )
        self.errors = errors


def vendor_names(workspace: Workspace) -> dict[str, str]:
    """Name the vendor of each instrument that has one."""
    return workspace.settings.feeds.vendors


def fetch(workspace: Workspace, instrument: str, newest: datetime | None = None) -> Fetched:
    """Ask once for an instrument's bars after its newest stored one, or raise FeedError.

    History that lies beyond a live request is only noted, for `pull` to fetch.
    """
    vendor = vendors_of(workspace)[source := vendor_names(workspace)[instrument]]
    feed, rest = vendor.feed, workspace.state / f"{source}-rest.json"
    if newest is None:
        with reading(workspace.root) as reader:
            newest = newest_bars(reader, clock.now() - vendor.settings.reach).get(instrument)
    with vendor.turns:
        until, why = read_state(rest) or (0, "")  # A rate limit holds for every process.
        if until > time.time():
            raise FeedError(why, until - time.time())
        now, since = clock.now(), newest - _OVERLAP if newest else None
        failure = None
        try:
            bars = feed.fetch(
                BarRequest(instrument, bar_minutes(workspace, instrument), since, now)
            )
        except FeedError as error:
            if error.retry_after:
                write_state(rest, (time.time() + error.retry_after, str(error)))
            if error.bars is None:
                raise
            bars, failure = error.bars, error
    # Noted before the bars are stored, after which the store no longer shows the gap.
    wanted_from, fetched_from = newest or now - vendor.settings.reach, now - feed.live_reach
    if wanted_from < fetched_from:
        Backlog(workspace).add(instrument, wanted_from - _OVERLAP, fetched_from + _OVERLAP)
    if failure:
        store(workspace, [(source, bars)], urgent=True)
        raise failure
    return source, bars


def store(workspace: Workspace, fetched: Iterable[Fetched], urgent: bool) -> list[IngestReport]:
    """Store these answers, as one import for each vendor."""
    frames = defaultdict[str, list[pl.DataFrame]](list)
    for source, bars in fetched:
        if bars.height:
            frames[source].append(bars)
    return [ingest_bars(workspace, pl.concat(f), name, urgent=urgent) for name, f in frames.items()]


def pull(workspace: Workspace, instruments: Collection[str], history: bool = False) -> Pulled:
    """Fetch and store these instruments' recent bars, and with `history` all that is missing.

    Those without a vendor are passed over, and one's failure spares the rest.
    """
    pulled, fetched = Pulled(), []
    wanted = [name for name in vendor_names(workspace) if name in instruments]
    with ThreadPoolExecutor(_MOST_THREADS) as pool:
        answers = {name: pool.submit(fetch, workspace, name) for name in wanted}
    for name, answer in answers.items():
        try:
            fetched.append(answer.result())
        except FeedError as error:
            pulled.errors[name] = error
    pulled.reports += store(workspace, fetched, urgent=False)
    if history:
        # A vendor that refuses live bars may still sell history.
        down = {name for name, error in pulled.errors.items() if error.retry_after is not None}
        vendors, names = vendors_of(workspace), vendor_names(workspace)
        budget, past = Budget(workspace.settings.feeds.max_cost, workspace.state), Pulled()
        feeds = {name: vendors[names[name]].feed for name in wanted if name not in down}
        Backfill(workspace, Backlog(workspace), budget, past).run(feeds)
        return Pulled(pulled.reports + past.reports, past.errors | pulled.errors)
    return pulled


class Vendor:
    """A vendor has one feed, and so one connection, for all the threads of a process."""

    def __init__(self, settings: VendorSettings, folder: Path) -> None:
        self.settings, self.feed = settings, feed_for(settings, folder)
        self.turns = threading.Semaphore(self.feed.most_requests)


_guard = threading.Lock()
_open: dict[Path, dict[str, Vendor]] = {}  # By workspace, then by the vendor's name.


def vendors_of(workspace: Workspace) -> dict[str, Vendor]:
    """Return the workspace's vendors by name, opening afresh any whose settings have changed.

    It raises FeedError if a vendor's client is not installed.
    """
    configured = workspace.settings.feeds.configured
    with _guard:
        vendors = _open.setdefault(workspace.root, {})
        for name in [name for name in vendors if vendors[name].settings != configured.get(name)]:
            vendors.pop(name).feed.close()
        for name in configured.keys() - vendors.keys():
            vendors[name] = Vendor(configured[name], workspace.state / name)
        return dict(vendors)


def close_feeds() -> None:
    """Disconnect from every vendor, and fail the requests that are under way."""
    with _guard:
        while _open:
            for vendor in _open.popitem()[1].values():
                vendor.feed.close()
