"""The books, clock and helpers that the tests of both vendors share."""

import time
from datetime import UTC, datetime, timedelta

from rvcast.pipeline.steps.fetch import feeds
from tests.support import query

BOOK = """
[books.us]
instruments = ["ES", "NQ"]
timezone = "UTC"
hours = ["00:00-24:00"]
days = "all"
"""
STEP, DAY = timedelta(minutes=5), timedelta(days=1)
# Noon, two days ago: the clients themselves look at the real clock.
NOON = datetime.now(UTC).replace(hour=12, minute=0, second=0, microsecond=0) - 2 * DAY
PATIENCE_SECONDS = 60


def pull_history(workspace, instruments=("ES",)):
    return feeds.pull(workspace, instruments, history=True)


def newest(workspace):
    return dict(query(workspace, "SELECT instrument, max(ts) FROM bars GROUP BY ALL").rows())


def until(condition):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)
