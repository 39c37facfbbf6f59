import os
from datetime import timedelta
from unittest.mock import patch

import pytest

from flows.environment import configure
from pipeline.steps.timetable import jobs
from tests.support import at, empty_workspace, make_book


@pytest.fixture
def cron_lines(tmp_path):
    with patch.dict(os.environ):
        configure(empty_workspace(tmp_path))
        from flows.deployments import cron_lines

    return cron_lines


@pytest.mark.parametrize("flow", ["prepare", "checkpoint", "settle"])
@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"hours": ["18:00-17:00"], "timezone": "America/New_York", "checkpoint_every": "15m"},
        {"hours": ["09:15-11:30", "12:30-15:00"], "timezone": "Asia/Kolkata"},
        {"hours": ["00:00-24:00"], "days": "all", "checkpoint_every": "35m"},
    ],
)
def test_prefects_own_reading_of_the_cron_lines_is_the_timetable(cron_lines, keys, flow):
    from prefect.server.schemas.schedules import CronSchedule

    book, delay = make_book(**keys), timedelta(minutes=10)
    start, end = at("2025-07-04 00:01"), at("2025-07-08 00:01")
    scheduled = [
        time.timestamp()
        for line in cron_lines(book, flow, delay)
        for time in CronSchedule(cron=line, timezone=book.timezone)._get_dates_generator(
            900, start, end
        )
    ]
    wanted = [job.due.timestamp() for job in jobs(book, delay, start, end) if job.flow == flow]
    assert wanted
    assert sorted(scheduled) == wanted
