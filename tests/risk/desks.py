"""A book with known prices and no store, against which positions can be valued at once."""

from datetime import date

import numpy as np

from rvcast.pipeline.sources.files.instruments.symbols import Symbols
from rvcast.pipeline.sources.positions.market import MarketState
from rvcast.pipeline.sources.positions.reader import read_positions
from rvcast.pipeline.sources.positions.valuation import held_in_python, held_of
from tests.support import make_book

PRICES = {"ES": 5000.0, "NQ": 20000.0, "ZC": 450.0, "Z": 9000.0, "FDAX": 23000.0, "SPY": 500.0}


def setting(prices, shifts, keys):
    book = make_book(instruments=list(prices), **keys)
    return book, MarketState(date(2025, 3, 12), prices, shifts or {}), Symbols(book.instruments, {})


def from_file(path, prices=PRICES, shifts=None, **keys):
    book, market, symbols = setting(prices, shifts, keys)
    return held_of(read_positions(path, symbols), book, market)


def from_python(notionals=None, lots=None, prices=PRICES, **keys):
    return held_in_python(notionals, lots, *setting(prices, None, keys))


def worth(held, prices=PRICES):
    """Give each leg's notional by its name, after its portfolio's if there are several."""
    assert not held.problems
    own = held.portfolios
    [notionals] = own.valued(np.array([[prices[leg.instrument] for leg in own.legs]]))
    return {
        f"{own.names[row]} " * (len(own) > 1) + own.legs[column].name: round(notionals[row, column])
        for row, column in zip(*np.nonzero(notionals), strict=True)
    }
