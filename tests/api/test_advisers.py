"""However today's volume and ranges are spoilt, the closes decide the forecast."""

import numpy as np
import pytest

import rvcast
from tests.market.markets import bars_at, one, step_ends, traded

BOOK, STEPS, DAYS = one(hours=["09:00-13:00"], builtin_events=[]), 48, 70
ENDS = step_ends(BOOK, DAYS)
pytestmark = pytest.mark.filterwarnings("ignore:Some or all of today")


def frame(fields):
    bars = bars_at(ENDS, **fields).rename({"instrument": "symbol", "ts": "bar_end"})
    return bars.drop("contract", "bar_seconds").fill_nan(None)


@pytest.fixture(scope="module")
def market():
    fields = traded(len(ENDS), seed=3)
    today = frame(fields)["bar_end"][-1].date()
    return fields, rvcast.fit(frame(fields), BOOK, as_of=today)


def spoil(values, how, rng, now):
    """Spoil a session's volumes, or its wicks, from a random step on or at one step."""
    start = rng.choice([0, rng.integers(now)])
    if how == "scale":
        values[start:] *= 10 ** (rng.uniform(0.5, 4) * rng.choice([-1, 1]))
    elif how == "accumulate":
        values[start:] = values.cumsum()[start:]
    elif how == "flatten":
        values[start:] = 0
    else:
        values[rng.integers(max(now - 4, 0), now)] *= 10 ** rng.uniform(1, 4)


@pytest.mark.parametrize("how", ["scale", "accumulate", "flatten", "spike"])
@pytest.mark.parametrize("what", ["volume", "ranges"])
def test_the_forecast_stays_near_that_from_closes_or_clean_bars(market, what, how):
    (clean, fit), seed = market, [len(what), len(how)]
    now = int(np.random.default_rng(seed).integers(6, STEPS - 4))

    def forecast(fields):
        bars = frame(fields)[-3 * STEPS : now - STEPS]
        return fit.forecast(bars).table.filter(model="adaptive", horizon="rest")["mean"].item()

    spoilt, absent = ({name: values.copy() for name, values in clean.items()} for _ in range(2))
    base = 0 if what == "volume" else clean["close"][-STEPS:]
    for name in ["volume"] if what == "volume" else ["high", "low"]:
        values = clean[name][-STEPS:] - base
        spoil(values, how, np.random.default_rng(seed), now)
        spoilt[name][-STEPS:] = (base + values).clip(min=0 if what == "volume" else 1)
        absent[name][-STEPS:] = np.nan
    least, most = sorted([forecast(clean), forecast(absent)])
    assert least / 1.2 < forecast(spoilt) < most * 1.2


def test_the_forecast_says_what_it_has_dropped(market):
    clean, fit = market
    volume = np.where(np.arange(len(ENDS)) < len(ENDS) - STEPS, 1, 5000) * clean["volume"]
    with pytest.warns(UserWarning, match="volume of A is not used"):
        fit.forecast(frame(clean | {"volume": volume})[-3 * STEPS : -10])
