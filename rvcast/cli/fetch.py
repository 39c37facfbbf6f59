"""`rvcast fetch`."""

import math
import shlex
from collections import Counter
from datetime import UTC, date, datetime, time
from typing import TYPE_CHECKING, Annotated

import typer

from rvcast.cli.common import WorkspaceOption, console, open_workspace, progress_bars, table, warn
from rvcast.pipeline.common.errors import RvcastError, UsageError

if TYPE_CHECKING:
    from rvcast.pipeline.steps.fetch.backfill import Offer, Pulled
    from rvcast.pipeline.workspace.folder import Workspace


def fetch(
    book: Annotated[
        str | None, typer.Option("--book", "-b", help="One book. Default: each that has a feed.")
    ] = None,
    since: Annotated[
        str | None,
        typer.Option(metavar="DATE", help="The first day, in UTC. Default: by backfill_days."),
    ] = None,
    max_cost: Annotated[
        float | None,
        typer.Option(metavar="USD", help="The most to spend. Default: max_cost, or else 0."),
    ] = None,
    workspace: WorkspaceOption = None,
) -> None:
    """Fetch the history that the store lacks from the configured feeds. Run it again to resume."""
    if max_cost is not None and not 0 <= max_cost < math.inf:
        raise UsageError("--max-cost takes an amount in dollars, as in --max-cost 5.")
    opened, start = open_workspace(workspace), _first_instant(since) if since else None
    feeds = opened.settings.feeds
    names = [name for name in feeds.vendors if not book or name in opened.book(book).instruments]
    if not names:
        raise RvcastError(
            f"No instrument of {f'the book {book}' if book else 'any book'} has a feed. Add "
            "[feeds.databento], [feeds.ib] or [feeds.yahoo] to rvcast.toml: see docs/feeds.md."
        )

    from rvcast.pipeline.steps.fetch.backfill import fetch_history
    from rvcast.pipeline.steps.fetch.budget import Budget, dollars

    budget, shown = Budget(feeds.max_cost if max_cost is None else max_cost), set[str]()

    def show(offers: "list[Offer]") -> None:
        _print_offers([offer for offer in offers if offer.instrument not in shown], opened, start)
        shown.update(offer.instrument for offer in offers)

    with progress_bars(keep_output_clear=True) as progress:
        pulled = fetch_history(opened, names, budget, start, show, progress)
    if pulled.reports or not pulled.errors:
        _print_stored(opened, pulled)
    if budget.spent:
        print(f"Spent ${dollars(budget.spent)}.")
    if pulled.errors:
        causes = dict.fromkeys(map(str, pulled.errors.values()))
        resume = ["What came is stored, and `rvcast fetch` goes on from there."]
        raise RvcastError("\n".join([*causes, *(resume if pulled.reports else [])]))
    print(f"Next: rvcast forecast{f' -w {shlex.quote(str(workspace))}' if workspace else ''}")


def _first_instant(text: str) -> datetime:
    from rvcast.pipeline.market import clock

    try:
        start = datetime.combine(date.fromisoformat(text), time(), UTC)
    except ValueError:
        raise UsageError(f'--since: "{text}" is not a date. Write it as 2025-03-12.') from None
    if start > clock.now():
        raise UsageError(f"--since: {text} lies in the future. Give an earlier date.")
    return start


def _print_offers(offers: "list[Offer]", workspace: "Workspace", since: datetime | None) -> None:
    from rvcast.pipeline.steps.fetch.budget import dollars

    shown = table("instrument", "feed", "from", "to (UTC)", "price", text_columns=4)
    for offer in offers:
        vendor, first = workspace.settings.feeds.vendors[offer.instrument], offer.history.span[0]
        if since and since < first:
            warn(f"Warning: {vendor} has no bars of {offer.instrument} before {first:%F}.")
        if offer.gaps:
            edges = (f"{at:%F %R}" for at in (offer.gaps[0][0], offer.gaps[-1][1]))
            shown.add_row(offer.instrument, vendor, *edges, f"${dollars(offer.price)}")
    if shown.row_count:
        console().print(shown, "")


def _print_stored(workspace: "Workspace", pulled: "Pulled") -> None:
    from rvcast.pipeline.steps.ingest.coverage import books_coverage

    tallies = [item for report in pulled.reports for item in report.instruments.items()]
    new = sum((Counter({name: tally.new}) for name, tally in tallies), Counter[str]())
    counts = ", ".join(f"{count:,} of {name}" for name, count in sorted(new.items()))
    print(f"New bars: {counts}." if new else "The history is up to date.")
    books = books_coverage(workspace, dict(tallies))
    for book in books:
        print(book.line)
    warnings = [text for report in pulled.reports for text in report.warnings]
    warnings += [text for book in books for text in book.warnings]
    for warning in dict.fromkeys(warnings):
        warn(f"Warning: {warning}")
