"""Whatever a file holds, the parser gives valid bars or an InputError."""

import gzip
import os
import random
from pathlib import Path

import polars as pl

from rvcast.pipeline.common.errors import InputError
from rvcast.pipeline.sources.files import find_files
from tests.sources.files.test_headers import FORMS

SAMPLES = find_files([Path(__file__).parents[3] / "data" / "samples"])
STARTS = [path.read_bytes() for path in SAMPLES] * 2
STARTS += [form.encode() if isinstance(form, str) else form for form in FORMS.values()]
CASES = int(os.environ.get("RVCAST_FUZZ_CASES", 400))
SCRAPS = [
    *(bytes([byte]) for byte in b"\"',;\t\n\r\0\xff\xe9 -+.:/0%{"),
    *(b"NaN", b"inf", b"1e999", b"9" * 25, b"close", b"time", b"2025-02-30", b"13/13/2025"),
    *(b"45728.5", b" EDT", b" Mars/Base", b"+25:00", b"\xef\xbb\xbf", "٣²".encode(), b"1" * 5000),
    *(b"'165", b"-16+", b"[", b"]", b"}", "½星期三".encode(), "星期三".encode("gbk")),
]
OPTIONS = {
    "tz": ["UTC", "Europe/Berlin", "America/New_York+7h"],
    "stamp": ["start", "end"],
    "symbol": ["ES", "DAX"],
    "bar": [None, None, "5m", "ticks"],
    "layout": [None] * 9 + ["kibot", "databento", "last-second", "yfinance", "tradestation"],
    "fractions": [None] * 9 + ["32nds", "eighths"],
    "date_order": [None, "dmy", "mdy", "ymd"],
    "columns": [{}] * 9 + [{"close": 2}, {"time": 1, "close": 5}, {"date": 3}, {"symbol": 1}],
}


def damage(data, rng):
    at = rng.randrange(min(len(data), rng.choice([120, 10_000])) + 1)
    lines = data.split(b"\n")
    match rng.randrange(7):
        case 0:
            return data[:at]
        case 1:
            return data[:at] + data[at + rng.randrange(1, 40) :]
        case 2:
            return b"\n".join(rng.sample(lines, rng.randint(1, len(lines))))
        case 3:
            return data.replace(data[at : at + rng.randint(1, 3)] or b"?", rng.choice(SCRAPS)[:30])
        case 4:
            return data + rng.choice(SAMPLES).read_bytes()
        case _:
            return data[:at] + rng.choice(SCRAPS) + data[at:]


def test_bars_or_a_clear_error(read):
    outcomes = []
    for seed in range(CASES):
        rng = random.Random(seed)
        data = rng.choice(STARTS)
        for _ in range(rng.randint(1, 3)):
            data = damage(data, rng)
        if rng.random() < 0.05:
            data = damage(gzip.compress(data, mtime=0), rng)
        options = {key: rng.choice(values) for key, values in OPTIONS.items() if rng.random() < 0.8}
        try:
            bars, reading = read(data, f"{seed}.csv", **options)
        except InputError as error:
            assert str(error).startswith(f"{seed}.csv: ")
            outcomes.append(False)
            continue
        required = bars.select("instrument", "ts", "contract", "close", "bar_seconds")
        assert required.null_count().sum_horizontal().item() == 0, seed
        assert bars.select(pl.col("close").is_finite().all() & (pl.min("bar_seconds") > 0)).item()
        assert all((reading.zone, reading.stamp, reading.bar)), seed
        outcomes.append(True)
    assert 0.1 < sum(outcomes) / CASES < 0.9
