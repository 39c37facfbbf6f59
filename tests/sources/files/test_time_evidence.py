"""What simulated bars say of their own zone and stamp."""

from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest

from rvcast.pipeline.common.errors import InputError
from rvcast.pipeline.market.hours.sessions import sessions
from rvcast.pipeline.sources.files import Known
from rvcast.pipeline.workspace.settings.ingest import Clock
from tests.support import make_book

CME = {"timezone": "America/Chicago", "hours": ["17:00-16:00"]}
CURRENCIES = {"timezone": "America/New_York", "hours": ["17:00-17:00"]}
CHINA = {"timezone": "Asia/Shanghai", "hours": ["21:00-23:00", "09:00-11:30", "13:30-15:00"]}
ALWAYS = {"timezone": "UTC", "hours": ["00:00-24:00"], "days": "all"}
UNKNOWN = {"timezone": "Europe/Oslo", "hours": ["10:30-14:30"]}


def file_of(market, clock, stamp="start", bar=15, header=True):
    """Ten weeks around the spring's changes of the clocks, with a surge as each hour begins."""
    keys = {"bar": f"{bar}m", "horizons": []} | market
    days = sessions(make_book(**keys), date(2025, 2, 17), date(2025, 4, 25))
    starts = np.concatenate([day.starts for day in days])
    clock = Clock.parse(clock)
    times = pl.Series(starts).cast(pl.Datetime("us", "UTC")).dt.convert_time_zone(clock.zone)
    times = (
        times.dt.replace_time_zone(None) + clock.shift + timedelta(minutes=bar * (stamp == "end"))
    )
    volume = np.random.default_rng(0).poisson(np.where(starts % 3_600_000_000, 20, 25))
    prices = dict.fromkeys(("open", "high", "low", "close"), 100.5)
    frame = pl.DataFrame({"time": times, **prices, "volume": volume})
    return frame.write_csv(include_header=header, datetime_format="%F %T")


@pytest.mark.parametrize("stamp", ["start", "end"])
@pytest.mark.parametrize(
    ("market", "clock"),
    [
        (CME, "UTC"),
        (CME, "Europe/Berlin"),
        (CURRENCIES, "America/New_York+7h"),
        (CURRENCIES, "UTC+4h"),
        (CHINA, "Asia/Shanghai"),
        (ALWAYS, "America/New_York"),
        (UNKNOWN, "UTC"),
    ],
)
def test_the_right_options_are_suggested_and_only_wrong_ones_contradicted(
    read, market, clock, stamp
):
    text = file_of(market, clock, stamp)
    with pytest.raises(InputError) as asked:
        read(text, "ES.csv")
    assert f"with --tz {clock}" in str(asked.value)
    assert f"points to --stamp {stamp}" in str(asked.value)
    assert not read(text, "ES.csv", tz=clock, stamp=stamp)[1].warnings
    wrong = "end" if stamp == "start" else "start"
    said = " ".join(read(text, "ES.csv", tz="Europe/London", stamp=wrong)[1].warnings)
    assert f"--tz {clock}" in said
    assert f"--stamp {stamp}" in said


def test_a_market_with_a_break_is_not_suggested_for_a_file_without_it(read):
    eurex = {"timezone": "Europe/Berlin", "hours": ["08:00-22:00"]}
    header, *rows = file_of(eurex, "America/Chicago").splitlines()
    with pytest.raises(InputError, match="Eurex with --tz America/Chicago"):
        read("\n".join([header, *rows[-170:]]), "ES.csv")  # In UTC, these are Shanghai's 09 to 23.


def test_a_clock_that_never_changes_contradicts_a_zone_that_does(read):
    _, reading = read(file_of(ALWAYS, "UTC"), "ES.csv", tz="America/New_York", stamp="start")
    assert "try --tz UTC" in reading.warnings[0]


def test_hourly_bars_show_their_stamp_once_the_zone_is_known(read):
    with pytest.raises(InputError, match="points to --stamp end"):
        read(file_of(CME, "UTC", "end", bar=60), "ES.csv", tz="UTC")


def test_one_weekend_of_hourly_bars_contradicts_a_zone(read):
    header, *rows = file_of(CURRENCIES, "UTC+5h", bar=60).splitlines()
    text = "\n".join([header, *rows[100:140]])
    _, reading = read(text, "ES.csv", tz="America/New_York+7h", stamp="start")
    assert "--tz UTC+5h" in reading.warnings[0]


def test_a_book_that_fits_outweighs_a_market_that_would(read):
    market = {"timezone": "UTC", "hours": ["09:30-16:00"]}
    text, given = file_of(market, "UTC"), {"tz": "UTC", "stamp": "start"}
    assert "America/New_York" in read(text, "ES.csv", **given)[1].warnings[0]
    known = Known(("ES",), books=(make_book(instruments=["ES"], **market),))
    assert not read(text, "ES.csv", known, **given)[1].warnings


@pytest.mark.parametrize("market", [CME, CURRENCIES])
def test_a_zone_assumed_from_the_shape_is_warned_of_or_refused(read, market):
    _, reading = read(file_of(market, "America/New_York", header=False), "ES.csv")
    assert reading.layout == "firstrate"
    assert ["--tz" in warning for warning in reading.warnings] == [True]
    with pytest.raises(InputError, match="--tz UTC"):
        read(file_of(market, "UTC", header=False), "ES.csv")
