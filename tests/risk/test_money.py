"""Lots, point values and currencies, of positions that are given in Python."""

from decimal import Decimal

import pandas as pd
import pytest

from rvcast.pipeline.common.errors import UsageError
from tests.risk.desks import from_python, worth


@pytest.mark.parametrize(
    "given",
    [{"ES": "500,000"}, {"ES": Decimal("5e5")}, {"ES": "$0.5m"}, pd.Series([4e5, 1e5], ["ES"] * 2)],
)
def test_each_form_is_half_a_million(given):
    assert worth(from_python(given)) == {"ES": 500_000}


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"EZ": 1}, "not an instrument"),
        ({"ES": float("nan")}, "finite number"),
        ({"ES": "5%"}, "finite number"),
        ({"ES": True}, "finite number"),
        ({"ES": 1e200}, "finite number"),
        ({"ESH5 P4000": 1}, "option"),
        ({"pair": {}}, "no positions"),
        ({"pair": {"ES": 1}, "NQ": 2}, "not an instrument"),
        ([1, 2], "by instrument"),
    ],
)
def test_positions_that_cannot_be_used_are_refused(given, message):
    with pytest.raises(UsageError, match=message):
        from_python(given)


@pytest.mark.parametrize(
    ("prices", "point_value"),
    [
        ({"NQ": 20000.0}, 20),
        ({"CL": 70.0, "ES": 5000.0}, 1000),
        ({"ZC": 450.0}, 50),
        ({"ZC": 4.5}, 5000),
    ],
)
def test_a_lot_has_the_exchanges_point_value_in_the_units_of_the_bars(prices, point_value):
    name, price = next(iter(prices.items()))
    held = from_python(lots={name: 2}, prices=prices)
    assert worth(held, prices) == {name: 2 * point_value * price}


@pytest.mark.parametrize("prices", [{"CL": 90.0, "AAPL": 200.0}, {"ES": 60.0}, {"RB": 3000.0}])
def test_a_namesake_of_a_future_needs_its_own_point_value(prices):
    name, price = next(iter(prices.items()))
    with pytest.raises(UsageError, match="may be something else of that name"):
        from_python(lots={name: 2}, prices=prices)
    held = from_python(lots={name: 2}, prices=prices, contracts={name: {"point_value": 10}})
    assert worth(held, prices) == {name: 20 * price}


def test_currencies_are_converted_by_the_books_rates_or_refused():
    lots = {"Z": 2, "FDAX": -1}
    held = from_python(lots=lots, currency="EUR", fx={"GBP": 1.2})
    assert worth(held) == {"Z": 216_000, "FDAX": -575_000}
    assert held.portfolios.currencies == ("EUR",) and "rates themselves" in held.notes[0]
    for keys in ({}, {"currency": "EUR"}, {"currency": "USD", "fx": {"GBP": 1.3}}):
        with pytest.raises(UsageError, match="without a rate"):
            from_python(lots=lots, **keys)


def test_a_notional_is_in_the_currency_of_the_results_unless_it_names_another():
    keys = {"currency": "EUR", "fx": {"GBP": 1.2, "USD": 0.9}}
    assert worth(from_python({"Z": "1m GBP", "ES": "$1m"}, **keys)) == {"ES": 9e5, "Z": 1.2e6}
    bare = from_python({"Z": 1e6}, **keys)
    assert worth(bare) == {"Z": 1e6} and "taken in EUR" in bare.notes[0]
    with pytest.raises(UsageError, match="CAD or USD"):
        from_python({"ES": "$1m"}, currency="CAD", fx={"USD": 1.4})
