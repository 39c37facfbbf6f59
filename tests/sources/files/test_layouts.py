from datetime import UTC, datetime
from pathlib import Path
from typing import get_args

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from rvcast.pipeline.common.errors import InputError
from rvcast.pipeline.sources.files import Known, find_files, price_files
from rvcast.pipeline.sources.files.columns.layouts import LAYOUTS
from rvcast.pipeline.workspace.settings import load_settings
from rvcast.pipeline.workspace.settings.ingest import LayoutName, ReadOptions

SAMPLES = Path(__file__).parents[3] / "data" / "samples"
FILES = find_files([SAMPLES])
TWIN = pl.read_csv(SAMPLES / "plain.csv", try_parse_dates=True).rename({"bar_end": "ts"})


def sample(path, **given):
    options = load_settings(SAMPLES / "rvcast.toml").ingest.for_file(path)
    options = options.overridden_by(ReadOptions(**given))
    file = next(price_files(path, options, Known(("FTSE", "DAX"))))
    return pl.concat(file.bars()).filter(instrument="DAX").sort("ts"), file.reading


def layout_of(path):
    return next(name for name in get_args(LayoutName) if path.name.startswith(name))


def test_every_layout_has_a_row_and_a_sample():
    assert {layout.name for layout in LAYOUTS} == set(get_args(LayoutName))
    assert set(map(layout_of, FILES)) == set(get_args(LayoutName))


@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize("path", FILES, ids=lambda path: path.name)
def test_a_sample_gives_the_bars_of_its_clean_twin(path, named):
    bars, reading = sample(path, layout=layout_of(path) if named else None)
    assert reading.layout == layout_of(path)
    if reading.bar.startswith("1m"):
        bars = bars.group_by_dynamic("ts", every="5m", closed="right", label="right").agg(
            pl.first("open"), pl.max("high"), pl.min("low"), pl.last("close"), pl.sum("volume")
        )
    absent = {"histdata": ["volume"], "spreadsheets": ["open", "high", "low", "volume"]}
    twin = TWIN.drop("symbol", *absent.get(reading.layout, []))
    assert_frame_equal(bars.select(twin.columns), twin, check_dtypes=False)


@pytest.mark.parametrize(
    ("name", "contract", "left_out"),
    [("databento.csv", "FDAX SI 20250620 CS", 12), ("deutsche-boerse.csv", "20250620", 6)],
)
def test_spreads_and_options_are_left_out(name, contract, left_out):
    bars, reading = sample(SAMPLES / name)
    assert bars["contract"].unique().to_list() == [contract]
    assert reading.counts == {"spread or option": left_out}


@pytest.mark.parametrize(
    ("name", "asked"),
    [
        ("histdata.csv", "--layout ninjatrader or --layout histdata"),
        ("sierra.txt", "--tz"),
        ("metatrader-4.csv", "--tz"),
        ("tradestation.csv", "--tz"),
        ("spreadsheets.csv", "(?s)--tz.*--stamp"),
        ("firstrate.csv", "--symbol"),
    ],
)
def test_what_a_layout_cannot_know_is_asked(read, name, asked):
    with pytest.raises(InputError, match=asked):
        read((SAMPLES / name).read_bytes())


def test_an_option_wins_over_the_layout_with_a_warning():
    bars, reading = sample(SAMPLES / "firstrate.csv", tz="UTC", stamp="end")
    assert bars["ts"][0] == datetime(2025, 3, 12, 4, tzinfo=UTC)
    assert len(reading.warnings) == 2


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("date,open,high,low,close,volume,average,barCount\n20250312  09:00:00,5,6,4,5.5,-1,5,9",
         {"tz": "Europe/Berlin"}),
        ("date,open,high,low,close,volume,average,barCount\n"
         "20250312 04:00:00 US/Eastern,5,6,4,5.5,-1,5,9", {}),
        ("Local time,Open,High,Low,Close,Volume\n12.03.2025 09:00:00.000 GMT+0100,5,6,4,5.5,", {}),
        ("timestamp,open,high,low,close\n1741766400000,5,6,4,5.5", {}),
        ("time,open,high,low,close,Volume\n2025-03-12T09:00:00+01:00,5,6,4,5.5,NaN", {}),
        ("open_time,open,high,low,close,volume,close_time\n1741766400000,5,6,4,5.5,,1741766459999",
         {}),
        ("Symbol,Time,Open,High,Low,Latest,Change,%Chg,Volume\n"
         "ESH25,2025-03-12 03:00,5,6,4,5.5,0,0%,", {}),
        ("ts_event,rtype,publisher_id,instrument_id,open,high,low,close,volume\n"
         "2025-03-12T08:00:00.000000000Z,33,1,42,5000000000,6000000000,4000000000,5500000000,", {}),
        ("ts_event,rtype,publisher_id,instrument_id,open,high,low,close,volume\n"
         "1741766400000000000,33,1,42,5.000000000,6.000000000,4.000000000,5.500000000,", {}),
        ("Ticker,ES=F,ES=F,ES=F,ES=F\nPrice,Open,High,Low,Close\nDatetime,,,,\n"
         "2025-03-12 08:00:00+00:00,5,6,4,5.5", {}),
    ],
)  # fmt: skip
def test_a_vendors_other_spellings(read, text, options):
    bars, _ = read(text, symbol="ES", bar="1m", **options)
    assert bars.drop("contract").rows() == [
        ("ES", datetime(2025, 3, 12, 8, 1, tzinfo=UTC), 5, 6, 4, 5.5, None, 60)
    ]


def test_six_fields_of_bars_are_not_taken_for_kibots_ticks(read):
    text = "03/13/2025,04:00,10,12,9,11\n03/13/2025,04:05,11,13,10,12\n"
    with pytest.raises(InputError, match="--columns"):
        read(text, symbol="ES")
    columns = {"date": 1, "time": 2, "close": 6}
    bars, _ = read(text, symbol="ES", tz="UTC", stamp="end", columns=columns)
    assert bars["close"].to_list() == [11, 12]


def test_a_home_made_header_is_not_taken_for_a_vendors(read):
    with pytest.raises(InputError, match="--stamp"):
        read("time,open,high,low,close,volume\n1741766400,5,6,4,5,1\n", symbol="ES")


def test_kibots_bars_of_bid_and_ask_give_their_middle(read):
    text = "".join(f"03/12/2025,04:0{n},100,102,99,101,101,103,100,102\n" for n in range(4))
    bars, reading = read(text, symbol="ES")
    assert reading.layout == "kibot"
    assert bars.select("open", "high", "low", "close", "volume").row(0) == (
        100.5,
        102.5,
        99.5,
        101.5,
        None,
    )
