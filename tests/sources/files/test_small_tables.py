"""Lists that people keep in spreadsheets: events, and columns of numbers."""

from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from rvcast.pipeline.common.errors import ConfigError
from rvcast.pipeline.sources.events import read_events
from rvcast.pipeline.sources.files.small_table import parse_small_table
from tests.sources.files.test_saved_files import workbook

CHICAGO = ZoneInfo("America/Chicago")
TIMES = [datetime(2025, 1, 16, 7, 30), datetime(2025, 4, 3, 13, 0)]


def events(header="time,name", row="{t:%Y-%m-%d %H:%M},Zinssätze"):
    return "\n".join([header, *(row.format(t=t) for t in TIMES)]) + "\n"


@pytest.fixture
def saved(tmp_path):
    def saved(content):
        (tmp_path / "list").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "list"

    return saved


EVENTS = {
    "clean": events(),
    "American Excel": events(row="{t.month}/{t.day}/{t.year} {t.hour}:{t:%M},Zinssätze"),
    "twelve hours": events(row="{t:%m/%d/%y %I:%M %p},Zinssätze"),
    "German Excel": events("Zeit;Name", "{t:%d.%m.%Y %H:%M};Zinssätze").encode("cp1252"),
    "sep line, title, footer": f"sep=,\nOur events\n\n{events()},\nSource: us\n",
    "two letter cases": events().replace("00,Zinssätze", "00,ZINSSÄTZE"),
    "a stray byte": events("time,name,note", "{t},Zinssätze,?").encode().replace(b"?", b"\xe9"),
    "utf-16": events().replace(",", "\t").encode("utf-16"),
    "date and time apart": events("Event,Date,Time", "Zinssätze,{t:%d %b %Y,%H:%M}"),
    "day numbers": "time,name\n45673.3125,Zinssätze\n45750.541667,Zinssätze",
    "UTC in the header": "Time (UTC),name\n2025-01-16 13:30,Zinssätze\n2025-04-03 18:00,Zinssätze",
    "a zone in the header": "Time (Europe/Paris),name\n2025-01-16 14:30,Zinssätze\n"
    "2025-04-03 20:00,Zinssätze",
    "an offset in the header": "Time GMT+1,name\n2025-01-16 14:30,Zinssätze\n"
    "2025-04-03 19:00,Zinssätze",
    "a column of zones": "time,tz,name\n2025-01-16 22:30,Asia/Tokyo,Zinssätze\n"
    "2025-04-03 13:00,,Zinssätze",
    "zones in the cells": "time,name\n2025-01-16T13:30Z,Zinssätze\n"
    "2025-04-03 14:00 America/New_York,Zinssätze",
    "xlsx": workbook(
        {"a": [["Notes"]], "b": [["Time", "Name"], *([t, "Zinssätze"] for t in TIMES)]}
    ),
}


@pytest.mark.parametrize("form", EVENTS)
def test_the_same_events(saved, form):
    expected = [(t.replace(tzinfo=CHICAGO), "Zinssätze") for t in TIMES]
    assert read_events(saved(EVENTS[form]), CHICAGO) == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("time,name\n3/4/2025 7:30,CPI\n", "order of day and month"),
        ("time,name\n\n2025-03-04,CPI\n", "line 3: cannot read"),
        ("time,name\n2025-03-04 07:30,\n", "line 2: cannot read"),
        ("date,time,name\n2025-03-04,,CPI\n", "line 2: cannot read"),
        ("time,name\n2025-03-04 07:30 EST,CPI\n", "line 2.*America/New_York"),
        ("Time (ET),name\n2025-03-04 07:30,CPI\n", "line 2.*America/New_York"),
        ("2025-03-04 07:30,CPI\n", 'header "time,name"'),
        (workbook({"a": [["time", "name"], [TIMES[0].date(), "CPI"]]}), "no time of day"),
    ],
    ids=range(8),
)
def test_an_event_is_never_guessed_or_dropped(saved, content, message):
    with pytest.raises(ConfigError, match=message):
        read_events(saved(content), CHICAGO)


def amounts(path):
    return parse_small_table(path, {"name": "", "amount": "sum"}, ["name"]).numbers("amount")[0]


@pytest.mark.parametrize(
    "content",
    [
        "name,amount\na,5e6\nb,-1250.5\nc,",
        'Name,Sum (USD)\na,"$5,000,000"\nb,"($1,250.50)"\nc',
        "name;amount\na;5.000.000 €\nb;1.250,5-\nc;",
        workbook({"a": [["name", "amount"], ["a", 5e6], ["b", -1250.5], ["c"]]}),
    ],
    ids=range(4),
)
def test_the_same_numbers(saved, content):
    assert amounts(saved(content)) == [5e6, -1250.5, None]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("name,amount\na,5,000,000", "more cells than the header"),
        ("name;amount\na;5.000", "decimals or thousands"),
        ("name,amount\na,1\nb,lots", 'line 3: amount is "lots"'),
    ],
)
def test_a_number_is_never_guessed(saved, content, message):
    with pytest.raises(ConfigError, match=message):
        amounts(saved(content))
