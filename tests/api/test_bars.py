"""Frames of every shape give the same bars, and nothing about them is guessed."""

from datetime import timedelta, timezone

import pandas as pd
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import rvcast

LONDON = {"tz": "Europe/London", "stamp": "end"}


@pytest.fixture(scope="module")
def few(bars):
    """Two sessions on either side of a change of the clocks."""
    days = pl.col("bar_end").dt.date().is_between(pl.date(2025, 3, 28), pl.date(2025, 3, 31))
    return bars.filter(days).sort("symbol", "bar_end")


def wide(frame, values="close"):
    return frame.to_pandas().pivot(index="bar_end", columns="symbol", values=values)


def naive(frame):
    return frame.tz_convert("Europe/London").tz_localize(None).rename_axis(None)


SHAPES = {
    "polars": (lambda f: f.reverse(), {}),
    "lazy": (lambda f: f.lazy(), {}),
    "arrow": (lambda f: f.to_arrow(), {}),
    "pandas": (lambda f: f.to_pandas().sample(frac=1, random_state=0), {}),
    "indexed": (lambda f: f.to_pandas().set_index(["symbol", "bar_end"]), {}),
    "unnamed index": (lambda f: wide(f).stack().rename_axis([None, None]).rename("close"), LONDON),
    "categories": (lambda f: f.to_pandas().astype({"symbol": "category", "close": object}), {}),
    "starts": (
        lambda f: f.with_columns(bar_start=pl.col("bar_end") - timedelta(minutes=5)).drop(
            "bar_end"
        ),
        {},
    ),
    "wide polars": (lambda f: f.pivot("symbol", index="bar_end", values="close"), {}),
    "wide, no zone": (lambda f: naive(wide(f)), LONDON),
    "wide, an offset": (lambda f: wide(f).tz_convert(timezone(timedelta(hours=5.5))), {}),
    "fields by symbols": (lambda f: wide(f, ["close", "volume"]), {}),
    "symbols by fields": (lambda f: wide(f, ["close", "volume"]).swaplevel(axis=1), {}),
    "dict": (lambda f: {s: wide(f)[s].rename("Close") for s in ("FTSE", "DAX")}, {}),
    "dict of columns": (lambda f: {s: wide(f)[s] for s in ("FTSE", "DAX")}, {}),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shape", SHAPES)
def test_every_shape_gives_the_same_bars(few, shape):
    reshape, options = SHAPES[shape]
    kept = ["symbol", "bar_end", "close"]
    assert_frame_equal(rvcast.read_bars(reshape(few), **options)[kept], few[kept])


def test_a_file_is_parsed_as_ingest_would_and_can_be_parsed_again(few, book, tmp_path):
    local = pl.col("bar_end").dt.convert_time_zone("Europe/London").dt.replace_time_zone(None)
    few.with_columns(time=local).drop("bar_end", "contract").write_csv(tmp_path / "prices.csv")
    bars = rvcast.read_bars(tmp_path / "prices.csv", **LONDON)
    assert_frame_equal(bars, few)
    from_files = rvcast.realized(str(tmp_path / "*.csv"), book, **LONDON)
    assert_frame_equal(from_files, rvcast.realized(bars, book))


def test_files_without_symbols_are_named_by_their_names(few, tmp_path):
    for (symbol,), rows in few.partition_by("symbol", as_dict=True).items():
        rows.drop("symbol", "contract").write_csv(tmp_path / f"{symbol}.csv")
    assert_frame_equal(rvcast.read_bars(tmp_path), few)


def test_bars_of_two_lengths_can_be_parsed_again(book, tmp_path):
    minutes = rvcast.simulate(book.model_copy(update={"bar": "1m"}), "2025-01-08", "2025-01-09")
    minutes.write_parquet(tmp_path / "new.parquet")
    rvcast.simulate(book, "2025-01-06", "2025-01-07").write_parquet(tmp_path / "old.parquet")
    daily = rvcast.realized(rvcast.read_bars(tmp_path), book)
    assert_frame_equal(daily, rvcast.realized(tmp_path, book))
    assert daily["usable"].all()


def test_contracts_keep_their_names(few, book):
    named = few.with_columns(pl.format("{}M5", "symbol")).drop("contract")
    daily = rvcast.realized(rvcast.read_bars(named, book), book).filter(instrument="DAX")
    assert daily["contract"].str.starts_with("DAXM").to_list() == [True, True]


def test_rows_that_give_no_bar_are_counted_in_a_warning(few):
    spoiled = few.to_pandas().astype({"close": object})
    spoiled.loc[3, "close"], spoiled.loc[7, "close"] = "n/a", -1.0
    with pytest.warns(UserWarning, match="set aside") as caught:
        assert len(rvcast.read_bars(spoiled)) == len(few) - 2
    assert caught[0].filename == __file__


def test_an_instrument_without_bars_is_named(few, book):
    with pytest.warns(UserWarning, match="no bars for DAX"):
        rvcast.realized(few.filter(symbol="FTSE"), book)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f, book: rvcast.read_bars(naive(wide(f)), stamp="end"), "--tz"),
        (lambda f, book: rvcast.read_bars(naive(wide(f)), tz="UTC"), "--stamp"),
        (lambda f, book: rvcast.read_bars(f, tz="BST"), "Europe/London"),
        (lambda f, book: rvcast.read_bars(f, stamps="end"), 'Did you mean "stamp"'),
        (lambda f, book: rvcast.read_bars(f["close"].to_numpy()), "not a ndarray"),
        (lambda f, book: rvcast.read_bars(f.clear()), "[Nn]o"),
        (lambda f, book: rvcast.read_bars(pd.DataFrame()), "."),
        (lambda f, book: rvcast.read_bars([]), "No row"),
        (lambda f, book: rvcast.read_bars("absent.csv"), "absent.csv"),
        (lambda f, book: rvcast.realized(book, f), "and then an rvcast.Book"),
        (
            lambda f, book: rvcast.realized(f.with_columns(symbol=pl.lit("X"))[:9], book),
            "only for: X",
        ),
        (lambda f, book: rvcast.fit(f, book), "2 informative sessions"),
        (lambda f, book: rvcast.fit(f, book, as_of="2020-01-01"), "0 informative sessions"),
        (lambda f, book: rvcast.fit(f, book, as_of="soon"), "not a date"),
        (lambda f, book: rvcast.backtest(f, book), "the warm-up takes 250"),
        (lambda f, book: rvcast.backtest(f, book, every=30), "not a length of time"),
        (lambda f, book: rvcast.backtest(f, book, warm_up=0.5), "whole numbers"),
        (
            lambda f, book: rvcast.backtest(f, book, portfolios={"a": {"ES": 1}}),
            "not an instrument",
        ),
        (lambda f, book: rvcast.signature(f, book, [1]), "multiples"),
        (lambda f, book: rvcast.signature(f, book, ["5m"]), "whole numbers"),
        (lambda f, book: rvcast.simulate(book, "2025-01-04", "2025-01-05"), "no session"),
    ],
)
def test_what_cannot_be_done_is_refused_with_the_reason(few, book, call, message):
    with pytest.raises(rvcast.RvcastError, match=message):
        call(few, book)


def test_a_stamp_that_the_header_denies_is_warned_of(few):
    with pytest.warns(UserWarning, match="stamps") as caught:
        rvcast.read_bars(few, stamp="start")
    assert any("though the header says end" in str(warning.message) for warning in caught)


def test_a_fits_stamp_does_not_shift_bars_that_are_already_parsed(bars, book, noon):
    starts = bars.with_columns(pl.col("bar_end") - timedelta(minutes=5)).rename({"bar_end": "time"})
    fit = rvcast.fit(starts, book, as_of="2025-04-08", stamp="start")
    for given in (starts, starts.lazy(), rvcast.read_bars(starts, stamp="start")):
        assert_frame_equal(fit.forecast(given, at=noon.checkpoint).curve, noon.curve)


def test_a_time_of_day_is_in_the_latest_session_despite_a_bar_after_hours(bars, fit, noon):
    until = bars.filter(pl.col("bar_end").dt.date() <= noon.checkpoint.date())
    late = until.sort("bar_end").tail(1).with_columns(pl.col("bar_end") + timedelta(hours=1))
    assert fit.forecast(pl.concat([until, late]), at="12:00").checkpoint == noon.checkpoint
