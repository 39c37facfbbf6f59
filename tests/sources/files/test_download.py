"""Folders and archives are read as sets. All the prices are made up."""

import gzip
import os
import zipfile
from datetime import UTC, datetime, timedelta

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from rvcast.pipeline.common.errors import InputError
from rvcast.pipeline.sources.files import Known, parse_files
from rvcast.pipeline.sources.files.download import parsed
from rvcast.pipeline.workspace.settings.ingest import ReadOptions

HEADER = "time,open,high,low,close,volume\n"
GIVEN = {"tz": "UTC", "stamp": "start"}


def day(number, level=100.0, minutes=5, count=24, form="%F %T", header=HEADER, every=1):
    """One March day's rows from 09:00. A bar's close depends only on the time of its end."""
    path = level + np.random.default_rng(number).normal(0, 0.1, 1440).cumsum().round(2)
    lines = []
    for start in range(0, minutes * count, minutes * every):
        at, close = datetime(2025, 3, number, 9) + timedelta(minutes=start), path[start + minutes]
        lines.append(f"{at:{form}},{close:.2f},{close + 1:.2f},{close - 1:.2f},{close:.2f},9\n")
    return header + "".join(lines)


@pytest.fixture
def download(tmp_path):
    def download(files, zipped=False, **options):
        for name, content in files.items():
            (path := tmp_path / "set" / name).parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        if zipped:
            with zipfile.ZipFile(tmp_path / "set.zip", "w") as archive:
                for name in files:
                    archive.write(tmp_path / "set" / name, name)
        source = tmp_path / ("set.zip" if zipped else "set")
        return parse_files([source], ReadOptions(**GIVEN | options), Known(("ES", "NQ")))

    return download


@pytest.mark.parametrize("zipped", [False, True])
def test_files_without_intraday_prices_are_passed_over_by_name(download, zipped):
    others = {
        "ES_empty.csv": "",
        "ES_holiday.csv": HEADER,
        "ES_1day.csv": HEADER + "".join(f"2025-03-0{n},5,6,4,5,9\n" for n in range(3, 8)),
        "ES_close.csv": HEADER + "".join(f"2025-03-0{n} 16:00,5,6,4,5,9\n" for n in range(3, 8)),
        "licence.txt": "Bought on 2025-03-12 10:15, for 20\nNot for resale",
        "metadata.json": '{"query": {"start": 1741737600000000000, "limit": 5}}',
    }
    found = download(others | {"ES.csv.gz": gzip.compress(day(3).encode())}, zipped)
    assert found.bars.height == 24
    assert all(any(name in note for note in found.warnings) for name in others)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("ES_b.csv.gz", gzip.compress(day(4).encode())[:-9], "damaged"),
        ("ES_b.csv", day(4, form="%Hh%M on day %j"), "None of its first"),
        ("other.csv", day(4), "--symbol"),
    ],
    ids=["cut short", "unreadable times", "no symbol"],
)
def test_a_file_that_may_hold_prices_is_never_passed_over(download, name, content, message):
    with pytest.raises(InputError, match=f"^{name}.*{message}"):
        download({"ES_a.csv": day(3), name: content})


def test_a_thin_file_takes_its_bar_layout_and_date_order_from_the_most_similar(download):
    form = "%d/%m/%Y %H:%M"
    files = {
        "ESH5_5m.csv": day(13, form=form),
        "ESM5_5m.csv": day(4, count=4, every=3, form=form),
        "NQH5_1m.csv": day(13, minutes=1, form=form),
    }
    thin = download(files).bars.filter(contract="ESM5")
    ends = [datetime(2025, 3, 4, 9, minute, tzinfo=UTC) for minute in (5, 20)]
    assert (thin["ts"].to_list(), set(thin["bar_seconds"])) == (ends, {300})


def test_a_file_with_only_bids_does_not_stop_the_quotes_of_its_archive(download):
    quote = "{},5,6,4,5,1,5.01,6.01,4.01,5.01,1\n"
    files = {
        "20250303_es_minute_quote_202503.csv": "".join(quote.format(60_000 * n) for n in range(9)),
        "20250303_es_minute_quote_202506.csv": "0,5,6,4,5,1,,,,,0\n" + quote.format(420_000),
    }
    bars = download(files, zipped=True).bars
    assert dict(bars["contract"].value_counts().rows()) == {"202503": 9, "202506": 1}
    assert set(bars["bar_seconds"]) == {60}


@pytest.mark.parametrize(
    ("near", "far", "contracts"),
    [
        ("Hour_ES_20250300.csv", "Hour_ES_20250600.csv", {"20250300", "20250600"}),
        ("ES_front.csv", "ES_back.csv", {"FRONT", "BACK"}),
        ("ES_20250321.csv", "ES_20250620.csv", {"20250321", "20250620"}),
        ("march/ES_{}.csv", "june/ES_{}.csv", {"MARCH", "JUNE"}),
    ],
)
def test_expiries_that_only_names_tell_apart_stay_two_contracts(download, near, far, contracts):
    files = {
        name.format(f"2025030{n}"): day(n, level, every=every)
        for name, level, every in ((near, 100, 1), (far, 102, 1))
        for n in (4, 3)
    }
    bars = download(files).bars
    assert (set(bars["contract"]), bars.height) == (contracts, 24 * len(files))
    assert bars.group_by("contract").agg(pl.col("close").std())["close"].max() < 0.9


def test_a_corrected_copy_is_the_same_series(download):
    first = day(3)
    bars = download({"ES_a.csv": first, "ES_b.csv": first.replace(",9\n", ",8\n", 3)}).bars
    assert (set(bars["contract"]), bars.height, bars["volume"][0]) == ({""}, 24, 8)


def test_of_two_sizes_of_bar_the_finer_is_kept_where_there_are_both(download):
    coarse = day(3) + day(4, header="")
    bars = download({"ES_1min.csv": day(4, minutes=1, count=120), "ES_5min.csv": coarse}).bars
    sizes = bars.group_by(pl.col("ts").dt.day(), "bar_seconds").len()
    assert sorted(sizes.rows()) == [(3, 300, 24), (4, 60, 120)]


@pytest.mark.parametrize("header", [HEADER, ""])
def test_joined_days_give_what_they_give_one_by_one(download, tmp_path, monkeypatch, header):
    files = {
        f"{name}_2025-03-0{n}.csv": day(n, header=header) for n in (3, 4) for name in ("ES", "NQ")
    }
    files["ES_2025-03-03.csv"] = files["ES_2025-03-03.csv"].rstrip()
    monkeypatch.setattr(parsed, "ROWS_IN_MEMORY", 50)
    found, known = download(files), Known(("ES", "NQ"))
    assert [len(reading.names) for reading in found.readings] == [2, 2]
    alone = (parse_files([tmp_path / "set" / name], ReadOptions(**GIVEN), known) for name in files)
    assert_frame_equal(found.bars, pl.concat(one.bars for one in alone), check_row_order=False)


def test_a_bad_row_or_a_forming_bar_is_traced_to_its_own_day(download, tmp_path):
    files = {f"ES_2025030{n}.csv": day(n) for n in (3, 4, 5)}
    download(files)
    saved = datetime(2025, 3, 4, 10, 57, tzinfo=UTC).timestamp()
    os.utime(tmp_path / "set" / "ES_20250304.csv", (saved, saved))
    assert download({}).set_aside == {"unfinished bar": 1}
    files["ES_20250304.csv"] = day(4).replace("09:05:00", "oops")
    [(name, [row])] = [(r.name, r.set_aside) for r in download(files).readings if r.set_aside]
    assert (name, row.line) == ("ES_20250304.csv", 3)
