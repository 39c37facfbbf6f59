"""Times as people type them."""

from datetime import date

import numpy as np
import pandas as pd
import pytest

from rvcast.pipeline.common.errors import UsageError
from rvcast.pipeline.market.hours.times import parse_date, parse_time
from tests.support import at, make_book

BOOK = make_book()


@pytest.mark.parametrize(
    "given",
    [
        "2018-03-27 9:30", "2018-3-27  09:30:00", "2018/03/27 9:30am", "27.03.2018 9.30",
        "3/27/2018 9:30 AM", "27/3/2018 9h30", "27 Mar 2018 9:30", "Tue, March 27th, 2018 at 9:30",
        "20180327 09:30", "2018-03-27T8:30Z", "2018-03-27 8:30 UTC", "2018-03-27 14:00+5:30",
        "2018-03-27 4:30 America/New_York", np.datetime64("2018-03-27T09:30", "ns"),
        pd.Timestamp("2018-03-27 08:30", tz="UTC"),
    ],
    ids=str,
)  # fmt: skip
def test_one_time_however_typed(given):
    assert parse_time(given, BOOK) == at("2018-03-27 09:30")


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("3/4/2018 9:30", "2018-03-04 or 2018-04-03"),
        ("2018-03-27 9:30 EST", "America/New_York"),
        ("2018-03-25 1:30", "twice or never"),
        *(
            (given, "not a date and time")
            for given in (
                "2018-03-27",
                "14:30",
                "2018-03-27 13:00 pm",
                pd.NaT,
                date(2018, 3, 27),
                7,
            )
        ),
    ],
    ids=str,
)
def test_a_doubtful_time_is_refused(given, message):
    with pytest.raises(UsageError, match=message):
        parse_time(given, BOOK)


@pytest.mark.parametrize(
    ("hours", "latest", "typed", "meant"),
    [
        ("09:00-17:00", "2025-03-14 17:00", "14:30", "2025-03-14 14:30"),
        ("09:00-17:00", "2025-03-14 09:05", "2pm", "2025-03-14 14:00"),
        ("18:00-17:00", "2025-03-17 10:00", "19:00", "2025-03-16 19:00"),
        ("18:00-17:00", "2025-03-16 20:00", "noon", "2025-03-17 12:00"),
        ("00:00-24:00", "2025-03-14 00:00", "0:00", "2025-03-13 00:00"),
    ],
)
def test_a_time_of_day_is_the_latest_sessions(hours, latest, typed, meant):
    assert parse_time(typed, make_book(hours=[hours]), lambda: at(latest)) == at(meant)


def test_dates():
    forms = ("2018-3-27", "27 March 2018", np.datetime64("2018-03-27"), pd.Timestamp("2018-03-27"))
    assert {parse_date(given) for given in forms} == {date(2018, 3, 27)}
    for given in ("2018-02-30", np.datetime64("NaT"), 20180327):
        with pytest.raises(UsageError, match="not a date"):
            parse_date(given)
