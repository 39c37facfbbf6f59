"""Keep apart the files of a download whose bars of one series cover the same times.

Two expiries that only their files' names tell apart become two contracts. Of two sizes of bar, the
finer is kept.
"""

import re
from collections.abc import Iterator
from functools import partial

import polars as pl

from rvcast.pipeline.sources.files.columns.daily_files import DATE_IN_NAME
from rvcast.pipeline.sources.files.download.parsed import ParsedFile
from rvcast.pipeline.sources.files.instruments.symbols import fold
from rvcast.pipeline.sources.files.reading import quoted

_SERIES = ("instrument", "contract")
_FEWEST_SHARED = 3
# Two expiries differ in nearly every bar, and in the same direction as in the bar before. A trade
# and the middle of a quote differ in either direction, and a correction changes only a few bars.
_STEADY = 0.8
_WORD = rf"{DATE_IN_NAME}|[^\W_]+"


def kept_apart(files: list[ParsedFile], names: list[str]) -> list[ParsedFile]:
    """Return the files with those changes. `names` are theirs, with their folders."""
    files, spans = list(files), _spans(files)
    for instrument, pairs in _steadily_different(files, spans):
        own = spans.filter(instrument=instrument)["file"].unique().to_list()
        for number, label in _labels(pairs, {number: names[number] for number in own}).items():
            files[number] = files[number].changed(partial(_as_contract, instrument, label))
        one, other = (files[number].reading for number in pairs[0])
        one.warn(
            f"Its prices of {quoted(instrument)} differ steadily from those of {other.name} at the "
            "same times, so such files were kept apart, as contracts named after them. If they are "
            "one series, undo the import and check their zones."
        )
        spans = _spans(files)
    if spans["size"].n_unique() > 1:
        finer = pl.col("size_right") < pl.col("size")
        rivals = spans.join(spans, _SERIES).filter(
            finer, pl.col("first_right") < pl.col("last"), pl.col("first") < pl.col("last_right")
        )
        for (number,), covered in rivals.partition_by("file", as_dict=True).items():
            files[number] = files[number].changed(partial(_outside, covered))
            files[number].reading.note("Its bars were left out where another file has finer ones.")
    return files


def _spans(files: list[ParsedFile]) -> pl.DataFrame:
    """Find for each `file` and series the `size` of its bars, and their `first` and `last` edge."""
    parts = [
        bars.group_by(_SERIES)
        .agg(size=pl.col("bar_seconds").max(), first=_start().min(), last=pl.col("ts").max())
        .with_columns(file=pl.lit(number, pl.Int64))
        for number, file in enumerate(files)
        for bars in file.bars()
    ]
    edges = pl.col("size").max(), pl.col("first").min(), pl.col("last").max()
    return pl.concat(parts).group_by("file", *_SERIES).agg(edges).sort("first", "file")


def _start() -> pl.Expr:
    return pl.col("ts") - pl.duration(seconds="bar_seconds")


def _steadily_different(
    files: list[ParsedFile], spans: pl.DataFrame
) -> Iterator[tuple[str, list[tuple[int, int]]]]:
    """Yield each instrument with the pairs of files whose closes of it differ steadily."""
    first, last = pl.col("first"), pl.col("last")
    overlaps = (first < last.cum_max().shift()) | (first.shift(-1) < last)
    shared = spans.filter(overlaps.over(_SERIES))
    for (instrument,), own in sorted(shared.partition_by("instrument", as_dict=True).items()):
        closes = pl.concat(
            bars.filter(instrument=instrument).select("contract", "ts", "close", file=number)
            for number in own["file"].unique()
            for bars in files[number].bars()
        ).sort("contract", "ts", "file")
        same_bar = (pl.col("ts").diff() == 0) & (pl.col("contract") == pl.col("contract").shift())
        signs = closes.with_columns(
            other=pl.col("file").shift(), sign=pl.col("close").diff().sign()
        ).filter(same_bar, pl.col("other") != pl.col("file"))
        steady = ((pl.col("sign") * pl.col("sign").shift()) > 0).mean() >= _STEADY
        pairs = signs.group_by("other", "file").agg(steady=steady & (pl.len() >= _FEWEST_SHARED))
        if found := sorted(pairs.filter("steady").drop("steady").rows()):
            yield instrument, found


def _labels(pairs: list[tuple[int, int]], names: dict[int, str]) -> dict[int, str]:
    """Name each file's contract by the words in which the names of such pairs differ.

    The other files of a contract have those words too, so a folder of days for each expiry works.
    """
    words = {n: [word[0] for word in re.finditer(_WORD, name)][::-1] for n, name in names.items()}
    places = {
        place
        for one, other in pairs
        for place, (a, b) in enumerate(zip(words[one], words[other], strict=False))
        if a != b
    }
    paired = {number for pair in pairs for number in pair}

    def labels(kept: set[int]) -> dict[int, str]:
        lengths = {len(words[number]) for number in paired}
        return {
            number: fold(" ".join([word for i, word in enumerate(own) if i in kept][::-1]))
            for number, own in words.items()
            if len(own) in lengths
        }

    dated = {
        i for i in places for n in paired if re.fullmatch(DATE_IN_NAME, "".join(words[n][i:][:1]))
    }
    for found in (labels(places - dated), labels(places)):
        if all(found[one] != found[other] for one, other in pairs):
            return found
    return {number: f"FILE {number + 1}" for number in paired}


def _as_contract(instrument: str, label: str, bars: pl.DataFrame) -> pl.DataFrame:
    named = (pl.col("contract") + f" {label}").str.strip_chars()
    return bars.with_columns(
        contract=pl.when(instrument=instrument).then(named).otherwise("contract")
    )


def _outside(covered: pl.DataFrame, bars: pl.DataFrame) -> pl.DataFrame:
    """Drop the bars that reach into the spans of finer ones."""
    finer = covered.select(*_SERIES, "first_right", "last_right").sort("first_right")
    finer = finer.with_columns(pl.col("last_right").cum_max().over(_SERIES))
    nearest = (
        bars.with_row_index()
        .sort("ts")
        .join_asof(
            finer,
            left_on="ts",
            right_on="first_right",
            by=_SERIES,
            allow_exact_matches=False,
            check_sortedness=False,
        )
    )
    kept = nearest.filter((_start() >= pl.col("last_right")).fill_null(True))
    return kept.sort("index").select(bars.columns)
