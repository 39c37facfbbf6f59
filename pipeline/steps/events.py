"""Gather a book's scheduled events for the models, and find those whose dates run out."""

from collections import Counter
from datetime import datetime, timedelta

from rvcast.pipeline.common.errors import ConfigError
from rvcast.pipeline.common.sql_text import query_text
from rvcast.pipeline.models.inputs.spec import Spec
from rvcast.pipeline.sources.releases import last_times, scheduled_events
from rvcast.pipeline.store.reader import Reader
from rvcast.pipeline.workspace.folder import Workspace
from rvcast.pipeline.workspace.settings import Book

# A calendar of events matters to a book from this chance on, and is named this long before its end.
_MATTERS, _NOTICE = 0.5, timedelta(days=45)


def spec_of(workspace: Workspace, book: Book) -> Spec:
    """Describe a book to the models, with its built-in events and those of its own file."""
    return Spec.of(book, scheduled_events(book, workspace.root, workspace.settings.simulated))


def calendars_running_out(
    reader: Reader, workspace: Workspace, now: datetime
) -> dict[str, dict[str, datetime]]:
    """By book, give the last time of each kind of event that matters to it and ends soon or has.

    One matters if the book's newest fit thinks so, or if it is expected to and the fit has not
    seen it, as when the calendar ended before the book's history began.
    """
    weights = {
        (book, name): weight
        for book, name, weight in reader.rows(query_text("newest_event_weights"))
    }
    found = {}
    for name, book in workspace.settings.books.items():
        try:
            scheduled = spec_of(workspace, book).scheduled
        except ConfigError:  # The book's next fit or checkpoint will report its events file.
            continue
        priors = {event.name: event.prior for event in scheduled}
        # A name that the user has listed once, such as an election, is no calendar.
        counts = Counter(event.name for event in scheduled)
        found[name] = {
            event: last
            for event, last in last_times(scheduled).items()
            if last < now + _NOTICE
            and counts[event] > 2
            and weights.get((name, event), priors[event]) >= _MATTERS
        }
    return {name: ending for name, ending in found.items() if ending}
