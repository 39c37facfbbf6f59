from datetime import date, timedelta
from typing import get_args
from zoneinfo import ZoneInfo

import pytest

from rvcast.pipeline.common.errors import ConfigError
from rvcast.pipeline.market.clock import micros
from rvcast.pipeline.market.hours.events import place_events
from rvcast.pipeline.sources.events import read_events
from rvcast.pipeline.sources.releases import last_times, scheduled_events
from rvcast.pipeline.steps.events import calendars_running_out, spec_of
from rvcast.pipeline.store.reader import reading
from rvcast.pipeline.workspace.settings.book import EventName
from tests.support import EU, empty_workspace, make_book, real_file


def events_of(tmp_path, text):
    workspace = empty_workspace(tmp_path, EU + 'events = "events.csv"\n')
    if text is not None:
        (tmp_path / "events.csv").write_text(text, encoding="utf-8-sig")
    book = workspace.book("eu")
    placed = place_events(
        spec_of(workspace, book).scheduled, book, date(2025, 3, 1), date(2025, 4, 1)
    )
    return tuple(event[:4] for event in placed)


def test_an_event_falls_on_the_first_step_that_ends_after_it(tmp_path):
    text = (
        "Name;Time\nBoE;2025-03-20 12:00\n\nCPI;2025-03-12T08:32-04:00\n"
        "FOMC;2025-03-19 14:00-04:00\nvote;2025-03-22 10:00\n"
    )
    assert events_of(tmp_path, text) == (
        (date(2025, 3, 12), 42, "CPI", True),
        (date(2025, 3, 20), 0, "FOMC", False),
        (date(2025, 3, 20), 36, "BoE", True),
        (date(2025, 3, 24), 0, "vote", False),
    )


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (None, "Cannot read .*events.csv"),
        ("2025-03-20 12:00,BoE\n", 'header "time,name"'),
        ("time,name\n03/04/2025 12:00,BoE\n", "line 2"),
        ("time,name\n2025-03-20,BoE\n", "a time of day"),
    ],
)
def test_a_bad_events_file_says_how_to_mend_it(tmp_path, text, said):
    with pytest.raises(ConfigError, match=said):
        events_of(tmp_path, text)


def listed(tmp_path, text=None, simulated=False, **keys):
    if text is not None:
        (tmp_path / "mine.csv").write_text(f"time,name\n{text}")
    book = make_book(timezone="America/New_York", events=text and "mine.csv", **keys)
    return scheduled_events(book, tmp_path, simulated)


def test_the_built_in_calendars_are_on_unless_switched_off_or_simulated(tmp_path):
    assert set(last_times(listed(tmp_path))) == set(get_args(EventName))
    assert set(last_times(listed(tmp_path, builtin_events=["ecb"]))) == {"ecb"}
    assert listed(tmp_path, builtin_events=[]) == listed(tmp_path, simulated=True) == ()
    assert len(listed(tmp_path, "2025-03-19 14:00,FOMC", simulated=True)) == 1


@pytest.mark.real_data
@pytest.mark.parametrize("name", get_args(EventName))
def test_the_built_in_calendars_have_the_published_times(tmp_path, name):
    published = read_events(real_file(f"../events/{name}.csv"), ZoneInfo("UTC"))
    times = [event.time for event in listed(tmp_path, builtin_events=[name])]
    assert times == sorted(micros(time) for time, _ in published)


@pytest.mark.parametrize("name", ["fomc", "FOMC", "Fed decision"])
def test_an_event_listed_twice_counts_once_and_later_ones_extend_its_calendar(tmp_path, name):
    known = f"2025-01-29 14:00,{name}\n2025-03-19 14:01,{name}\n2025-03-19 14:01,{name}\n"
    assert listed(tmp_path, known) == listed(tmp_path)
    added = set(listed(tmp_path, f"{known}2031-01-29 14:00,{name}\n2025-02-02 10:00,vote\n"))
    assert {event.name for event in added - set(listed(tmp_path))} == {"fomc", "vote"}


def test_a_calendar_is_named_before_it_runs_out_if_it_matters(tmp_path):
    books = {"us": "America/New_York", "nse": "Asia/Kolkata"}
    config = "".join(
        f'[books.{name}]\ninstruments = ["A"]\ntimezone = "{zone}"\nhours = ["10:00-15:00"]\n'
        for name, zone in books.items()
    )
    workspace = empty_workspace(tmp_path, config)
    fomc_ends = last_times(listed(tmp_path))["fomc"]
    with reading(workspace.root) as reader:
        early, late = (
            calendars_running_out(reader, workspace, fomc_ends - timedelta(days=days))
            for days in (200, 30)
        )
    assert {book: set(names) for book, names in early.items()} == {"nse": {"rbi"}}
    assert late["us"]["fomc"] == fomc_ends and "boe" not in late["us"]
