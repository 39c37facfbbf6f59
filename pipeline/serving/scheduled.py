"""Decide how a flow's forecast stands in the live record: in it or not, and on time or late."""

from collections.abc import Mapping
from datetime import datetime

from rvcast.pipeline.market import clock
from rvcast.pipeline.market.hours.sessions import checkpoints
from rvcast.pipeline.market.hours.times import grid_time
from rvcast.pipeline.serving.timetable import timeouts
from rvcast.pipeline.steps.checkpoint import Request
from rvcast.pipeline.workspace.folder import Workspace


def scheduled_request(
    workspace: Workspace, name: str, at: datetime, record_begins: Mapping[str, datetime]
) -> Request:
    """Ask for the forecast at the last grid time at or before `at`, whoever started the run.

    It joins the live record if that time is one of the book's checkpoints, and not before the
    record's first: a catch-up would fill in all that follows it.
    """
    book = workspace.book(name)
    session, checkpoint = grid_time(name, book, at)
    live = clock.micros(checkpoint) in checkpoints(book, session)
    live &= checkpoint >= record_begins.get(name, checkpoint)
    deadline = checkpoint + timeouts(workspace, book).late_after
    return Request(name, session, checkpoint, "scheduled" if live else "manual", deadline)
