"""Price the history that instruments lack, and then fetch and store it piece by piece."""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from time import sleep

from filelock import FileLock

from rvcast.pipeline.common.progress import Progress, silent
from rvcast.pipeline.market import clock
from rvcast.pipeline.sources.feeds import BarRequest, Feed, FeedError, Span, VendorHistory, feed_for
from rvcast.pipeline.steps.fetch.backlog import Backlog
from rvcast.pipeline.steps.fetch.budget import Budget
from rvcast.pipeline.steps.ingest.load import IngestReport, ingest_bars
from rvcast.pipeline.store.operations import newest_bars
from rvcast.pipeline.store.prices.bars import spans_without_bars
from rvcast.pipeline.store.reader import reading
from rvcast.pipeline.workspace.folder import Workspace

# `rvcast fetch` runs outside Prefect, so it resumes by itself after these pauses, in seconds.
PAUSES = (1.0, 4.0)
_LONGEST_REST_SECONDS = 120
_LONGEST_WEEKEND = timedelta(days=4)


@dataclass
class Pulled:
    """The outcome of asking vendors: the imports made, and the errors by instrument."""

    reports: list[IngestReport] = field(default_factory=list)
    errors: dict[str, FeedError] = field(default_factory=dict)


@dataclass(frozen=True)
class Offer:
    """What a vendor has of the history that an instrument lacks, and its price in dollars."""

    instrument: str
    history: VendorHistory
    gaps: list[Span]
    price: float

    def pieces(self) -> Iterator[Span]:
        """Cut the gaps into the spans of single requests, newest first."""
        for first, end in reversed(self.gaps):
            while end > first:
                yield (start := max(first, end - self.history.piece)), end
                end = start


def bar_minutes(workspace: Workspace, instrument: str) -> int:
    """Choose the bars to ask for: five minutes if they fit every book's grid, and else one."""
    books = [book for book in workspace.settings.books.values() if instrument in book.instruments]
    fives = all(m % 5 == 0 for book in books for m in (book.bar_minutes, *sum(book.spans, ())))
    return 5 if fives else 1


def fetch_history(
    workspace: Workspace,
    instruments: Collection[str],
    budget: Budget,
    since: datetime | None = None,
    show: Callable[[list[Offer]], None] = lambda offers: None,
    progress: Progress = silent,
) -> Pulled:
    """Fetch all that these instruments lack up to now, as `rvcast fetch` does.

    `show` is called with the prices before anything is bought. Nothing that is stored is asked for
    again, and no live subscription is opened.
    """
    settings, backlog, pulled = workspace.settings.feeds, Backlog(workspace, since), Pulled()
    with ExitStack() as stack:
        opened = {
            vendor: stack.enter_context(closing(feed_for(table, workspace.state / vendor)))
            for vendor, table in settings.configured.items()
            if table.instruments.keys() & instruments
        }
        feeds = {name: opened[settings.vendors[name]] for name in instruments}
        for pause in (*PAUSES, None):
            work = Backfill(workspace, backlog, budget, pulled, up_to_now=True)
            work.run(feeds, show, progress)
            rests = {
                n: e.retry_after for n, e in pulled.errors.items() if e.retry_after is not None
            }
            if pause is None or not rests or max(rests.values()) > _LONGEST_REST_SECONDS:
                break
            progress("Waiting for the vendor", 0, 0)
            sleep(max(pause, *rests.values()))
            feeds = {name: feeds[name] for name in rests}
            pulled.errors = {n: error for n, error in pulled.errors.items() if n not in rests}
    return pulled


@dataclass(frozen=True)
class Backfill:
    """One attempt at the backlog, which adds its imports and errors to `pulled`.

    With `up_to_now` the backlog first gains whatever the store lacks. Otherwise it holds only what
    live requests have left out.
    """

    workspace: Workspace
    backlog: Backlog
    budget: Budget
    pulled: Pulled
    up_to_now: bool = False

    def run(
        self,
        feeds: Mapping[str, Feed],
        show: Callable[[list[Offer]], None] = lambda offers: None,
        progress: Progress = silent,
    ) -> None:
        """Fetch these instruments' gaps, each from its feed. One's failure spares the rest."""
        if not (feeds := {name: feeds[name] for name in feeds if self._may_lack(name)}):
            return
        # One process works at a time, so that no piece is bought twice.
        with FileLock(self.workspace.state / "backfill-turn.lock"):
            offers = []
            for name, feed in feeds.items():
                with self._for(name):
                    offers.append(self._offer(name, feed))
            show(offers)
            for offer in (offer for offer in offers if offer.price):
                with self._for(offer.instrument):
                    self.budget.check(sum(other.price for other in offers))
            # The newest pieces come first, since a fit needs them most.
            pieces = [(span, offer) for offer in offers for span in offer.pieces()]
            pieces.sort(key=lambda piece: piece[0][1], reverse=True)
            for done, (span, offer) in enumerate(pieces):
                progress("Fetching", done, len(pieces))
                if offer.instrument not in self.pulled.errors:
                    with self._for(offer.instrument, span[1]):
                        self._fetch(offer, *span)
            progress("Fetching", len(pieces), len(pieces))
        self._name_those_without_bars([offer.instrument for offer in offers if offer.gaps])

    def _may_lack(self, name: str) -> bool:
        return self.up_to_now or name in self.backlog.gaps()

    def _offer(self, name: str, feed: Feed) -> Offer:
        history = feed.history(
            BarRequest(name, bar_minutes(self.workspace, name), None, clock.now())
        )
        first, last = history.span
        if self.up_to_now:
            with reading(self.workspace.root) as reader:
                start = max(first, self.backlog.earliest[name])
                for gap in spans_without_bars(reader, name, start, last, _LONGEST_WEEKEND):
                    self.backlog.add(name, *gap)
        self.backlog.remove(name, clock.instant(0), first)
        held = [(a, min(b, last)) for a, b in self.backlog.gaps().get(name, []) if a < last]
        return Offer(name, history, held, sum(history.price(*gap) for gap in held))

    def _fetch(self, offer: Offer, start: datetime, end: datetime) -> None:
        if offer.price:
            self.budget.spend(offer.history.price(start, end))
        bars = offer.history.bars(start, end)
        if bars.height:
            vendor = self.workspace.settings.feeds.vendors[offer.instrument]
            self.pulled.reports.append(ingest_bars(self.workspace, bars, vendor))
        self.backlog.remove(offer.instrument, start, end)

    @contextmanager
    def _for(self, name: str, missing_before: datetime | None = None) -> Iterator[None]:
        """Record an instrument's failure. A vendor that asks for a rest is asked nothing more."""
        errors, vendors = self.pulled.errors, self.workspace.settings.feeds.vendors
        try:
            yield
        except FeedError as error:
            said = str(error)
            if missing_before:
                said = f"The history of {name} before {missing_before:%F} is still missing. {said}"
                said += " Or lower backfill_days, to do without it." * (error.retry_after is None)
            errors[name] = FeedError(said, error.retry_after)
            for other in self.backlog.gaps() if error.retry_after else ():
                if vendors[other] == vendors[name]:
                    errors.setdefault(other, error)

    def _name_those_without_bars(self, names: list[str]) -> None:
        """Report the instruments for which the whole of the history has brought nothing."""
        for name in (name for name in names if name not in self.pulled.errors):
            since = self.backlog.earliest[name]
            with reading(self.workspace.root) as reader:
                if name not in newest_bars(reader, since):
                    vendor = self.workspace.settings.feeds.vendors[name]
                    self.pulled.errors[name] = FeedError(
                        f"There are no trades of {name} since {since:%F}. Check its symbol in "
                        f"[feeds.{vendor}], and the account's subscriptions."
                    )
