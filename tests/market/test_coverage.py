"""Each cure that the report words is applied, and must make the sessions usable."""

import re
import tomllib
from datetime import date

import numpy as np
import polars as pl
import pytest

from rvcast.pipeline.market.survey.coverage import coverage
from tests.market.markets import bars_at, grid, one, step_ends, walk
from tests.support import make_book

LONG, SHORT = ["09:00-17:00"], ["09:00-15:30"]
NIGHT = {"hours": ["21:00-23:00", "09:00-15:00"]}
MISFITS = {
    "hours too long": ({"hours": ["08:00-18:00"]}, {"hours": LONG}),
    "a lunch break": ({}, {"hours": ["09:00-12:00", "13:30-17:00"]}),
    "hours grew": ({}, {"hours_until": {date(2025, 1, 24): SHORT}}),
    "hours grew lately": ({}, {"hours_until": {date(2025, 2, 12): SHORT}}),
    "hours shrank": ({}, {"hours": SHORT, "hours_until": {date(2025, 1, 24): LONG}}),
    "hours changed twice": (
        {},
        {"hours": ["10:00-17:00"], "hours_until": {"2025-01-15": SHORT, "2025-01-31": LONG}},
    ),
    "coarse bars": ({}, {"bar": "15m"}),
    "sunday to thursday": ({}, {"days": ["sun", "mon", "tue", "wed", "thu"]}),
    "every day": ({}, {"days": "all"}),
    "friday's night": (NIGHT, NIGHT | {"night": "last_session"}),
    "sunday's night": (NIGHT | {"night": "last_session"}, NIGHT),
}


def report(book, bars):
    return coverage("b", book, *grid(book, bars))


@pytest.mark.parametrize("misfit", MISFITS)
def test_the_cure_works(misfit):
    stated, true = MISFITS[misfit]
    market = one(**true)
    bars = bars_at(step_ends(market, 30), bar_seconds=60 * market.bar_minutes)
    before = report(one(**stated), bars)
    assert before.advice in before.warnings[0]
    settings = re.findall(r'\w+ = (?:\{.*?\}|\[.*?\]|".*?")', before.advice)
    after = report(one(**stated | tomllib.loads("\n".join(settings))), bars)
    assert (after.sessions, after.usable, after.warnings) == (30, 30, [])


def test_a_few_faults_are_counted_and_not_warned_of():
    found = report(one(), bars_at(step_ends(one(), 30)[50:]))
    assert found.line == (
        'Book "b": 29 of 30 finished sessions are usable. The commonest reason for the rest is '
        '"incomplete: starts late".'
    )
    assert (found.advice, found.warnings) == (None, [])


def test_a_frozen_feed_is_named_with_its_instrument():
    ts, rng = step_ends(one(), 20), np.random.default_rng(1)
    frozen = walk(len(ts)).reshape(20, -1)
    for day, start in zip(frozen[::2], rng.integers(5, 70, 10), strict=True):
        day[start : start + 20] = day[start]
    bars = pl.concat([bars_at(ts), bars_at(ts, frozen.ravel(), instrument="B")])
    [warning] = report(make_book(), bars).warnings
    assert (
        '10 sessions of B are not usable, most often as "stale: the price stood still"' in warning
    )
    assert "ingest those days from another" in warning


def test_a_contract_that_thins_out_is_not_given_a_list_of_spans_for_hours():
    ts = step_ends(one(), 30).reshape(30, -1)
    traded = np.arange(ts.shape[1]) % 7 > 2
    advice = report(one(), bars_at(np.append(ts[:20], ts[20:, traded]))).advice
    assert "Ingest the most traded contract" in advice
    assert "hours =" not in advice


def test_a_book_without_bars_says_so():
    assert report(one(), bars_at(step_ends(one(), 1)).clear()).line.endswith("within its hours.")
