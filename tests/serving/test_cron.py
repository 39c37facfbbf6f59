import os
from datetime import timedelta
from unittest.mock import patch

import pytest

from rvcast.flows.environment import configure
from rvcast.pipeline.serving.cron import DATES, LEAD, Timetables, covers
from rvcast.pipeline.serving.timetable import TIMED_FLOWS, jobs
from tests.support import at, empty_workspace

LONDON = 'timezone = "Europe/London"\nhours = ["09:00-17:00"]\n'
NEW_YORK = 'timezone = "America/New_York"\n'
SHANGHAI = 'timezone = "Asia/Shanghai"\ncalendars = ["XSHG"]\n'
ALL_DAY = 'timezone = "Europe/London"\nhours = ["00:00-24:00"]\ndays = "all"\n'


@pytest.fixture
def desk(tmp_path):
    with patch.dict(os.environ):
        configure(empty_workspace(tmp_path))
        yield lambda keys: empty_workspace(tmp_path, f'[books.b]\ninstruments = ["A"]\n{keys}')


def by_prefect(line, zone, start, end):
    """Return the times for which the runs that Prefect plans from a line are due."""
    from prefect.server.schemas.schedules import CronSchedule, RRuleSchedule

    if line.startswith(DATES):
        schedule = RRuleSchedule(rrule=line, timezone=zone)
    else:
        schedule = CronSchedule(cron=line, timezone=zone)
    starts = schedule._get_dates_generator(1000, start - LEAD, end - LEAD)
    return [time.timestamp() + LEAD.seconds for time in starts]


@pytest.mark.parametrize(
    ("keys", "first_day"),
    [
        (LONDON, "07-04"),
        (NEW_YORK + 'hours = ["18:00-17:00"]\ncheckpoint_every = "15m"', "07-04"),
        ('hours = ["09:15-11:30", "12:30-15:00"]\ntimezone = "Asia/Kolkata"', "07-04"),
        (ALL_DAY + 'checkpoint_every = "35m"', "07-04"),
        (SHANGHAI + 'hours = ["21:00-01:00", "09:00-15:00"]', "07-04"),
        (LONDON + 'days = ["sun", "mon", "tue", "wed", "thu"]', "07-04"),
        (NEW_YORK + 'hours = ["17:00-17:00"]\ncheckpoint_every = "1h"', "07-04"),
        (LONDON + 'hours_until = { 2025-07-04 = ["08:00-16:00"] }', "07-04"),
        (LONDON + 'calendars = ["XLON"]', "12-22"),  # A half day, and then a holiday.
        (ALL_DAY + 'checkpoint_every = "15m"', "10-24"),  # An hour comes twice.
        (ALL_DAY + 'checkpoint_every = "15m"', "03-28"),  # An hour is left out.
    ],
)  # fmt: skip
def test_prefects_own_reading_of_the_schedules_starts_each_job_once(desk, keys, first_day):
    workspace, start = desk(keys), at(f"2025-{first_day} 00:01")
    book, end = workspace.book("b"), start + timedelta(days=4)
    timetables = Timetables(workspace, start - timedelta(days=2))
    for flow in TIMED_FLOWS:
        due = [job.due for job in jobs(book, timedelta(0), start, end) if job.flow == flow]
        wanted = [time.timestamp() for time in due]
        lines = timetables.usual(flow, "b") + timetables.other(flow, ["b"])
        planned = {line: by_prefect(line, zone, start, end) for line, zone, _ in lines}
        times = sorted(time for times in planned.values() for time in times)
        # Cron knows no holidays: `serve` deletes those runs, and they would do nothing.
        assert (
            wanted == ([t for t in times if t in wanted] if first_day != "07-04" else times) != []
        )
        for line, times in planned.items():
            covered = {time.timestamp() for time in due if covers(line, time, book.zone)}
            assert covered >= {*times} & {*wanted}


def test_holidays_and_half_days_leave_the_cron_lines_as_they_are(desk):
    workspace = desk(LONDON + 'calendars = ["XLON"]\ncheckpoint_every = "1h"')
    timetables = Timetables(workspace, at("2025-12-23 12:00"))
    assert [line for flow in TIMED_FLOWS for line, *_ in timetables.usual(flow, "b")] == [
        "29 8 * * 1-5 40",
        "59 9-15 * * 1-5 40",
        "4 17 * * 1-5 40",
    ]
    assert timetables.other("settle", ["b"])[0][0] == "RDATE:20251224T123440Z"


def test_the_lines_follow_the_season(desk):
    summer = 'summer_hours = { hours = ["09:00-16:00"], zone = "America/New_York" }'
    workspace = desk(LONDON.replace("Europe/London", "Asia/Kolkata") + summer)
    settles = [
        [line for line, *_ in Timetables(workspace, at(f"2025-{day} 00:00")).usual("settle", "b")]
        for day in ("02-03", "03-06")
    ]
    assert settles == [["4 17 * * 1-5 40"], ["4 16 * * 1-3 40", "4 17 * * 4,5 40"]]


def test_the_times_of_a_released_line_that_is_off_stay_off(desk):
    timetables = Timetables(desk(LONDON + 'checkpoint_every = "1h"'), at("2025-07-04 00:00"))
    lines = timetables.usual("checkpoint", "b", off=["0 10-12 * * 1-5"])
    assert {(line, on) for line, _, on in lines} == {
        ("59 9-11 * * 1-5 40", False),
        ("59 12-15 * * 1-5 40", True),
    }
