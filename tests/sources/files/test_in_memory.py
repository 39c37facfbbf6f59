"""Frames and files parsed without a workspace."""

from datetime import UTC, datetime, timedelta

import polars as pl
import pytest

from rvcast.api.bars import for_users
from rvcast.pipeline.common.errors import InputError
from rvcast.pipeline.sources.files import BAR_SCHEMA, parse_files, parse_frame
from rvcast.pipeline.workspace.settings.ingest import ReadOptions
from tests.sources.files.test_layouts import SAMPLES

ENDS = [datetime(2025, 3, 13, 14, 5 * i, tzinfo=UTC) for i in range(1, 6)]
CLOSES = [10.0, 11.0, 12.0, 11.0, 13.0]
LONG = pl.DataFrame({"symbol": "ES", "bar_end": ENDS, "close": CLOSES})
WALL = pl.col("bar_end").dt.convert_time_zone("Asia/Tokyo").dt.replace_time_zone(None)


@pytest.mark.parametrize(
    ("frame", "options"),
    [
        (LONG.reverse(), {}),
        (LONG.cast({"symbol": pl.Categorical, "close": pl.Decimal(9, 2)}), {}),
        (LONG.select(bar_start=pl.col("bar_end") - timedelta(minutes=5), ES="close"), {}),
        (LONG.select(WALL.alias("index"), "close"),
         {"symbol": "ES", "tz": "Asia/Tokyo", "stamp": "end"}),
        (LONG.with_columns(notes=pl.Series([object()] * 5), lag=timedelta(days=2)), {}),
    ],
)  # fmt: skip
def test_a_frame_is_parsed_as_a_file_is(frame, options):
    parsed = parse_frame(frame, ReadOptions(**options))
    assert parsed.bars.schema == BAR_SCHEMA
    assert parsed.bars["instrument", "ts", "close"].rows() == LONG.rows()
    assert not parsed.warnings


def test_a_frame_is_asked_what_a_file_is():
    with pytest.raises(InputError, match=r"(?s)^The frame: .*--tz.*--stamp"):
        parse_frame(LONG.select("symbol", "close", time=WALL), ReadOptions())


def test_impossible_bars_go_and_the_later_of_two_stands(tmp_path):
    LONG.write_csv(tmp_path / "a.csv")
    LONG.with_columns(close=pl.Series([0.0, 11, 12, 11, 14])).write_parquet(tmp_path / "b.parquet")
    parsed = parse_files([tmp_path], ReadOptions())
    assert parsed.bars["close"].to_list() == [10, 11, 12, 11, 14]
    assert parsed.set_aside == {"impossible bar": 1}
    assert "two closes: 1" in parsed.warnings[0]


def test_bars_that_are_already_parsed_pass_straight_through_unchanged():
    parsed = for_users(parse_files([SAMPLES / "databento-1m.csv"], ReadOptions()).bars)
    direct, in_full = (parse_frame(parsed, ReadOptions(stamp=stamp)) for stamp in (None, "end"))
    assert [one.readings[0].stamp for one in (direct, in_full)] == [
        "end (as parsed)",
        "end (as given)",
    ]
    assert direct.bars.equals(in_full.bars)
    spoilt = parsed.with_columns(volume=-1.0)
    assert parse_frame(spoilt, ReadOptions()).bars["volume"].is_null().all()
