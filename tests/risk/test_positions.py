"""The positions file, and positions typed on the command line."""

import os

import numpy as np
import pytest

from rvcast.pipeline.common.errors import UsageError
from rvcast.pipeline.sources.positions.amounts import parse_amount
from rvcast.pipeline.steps.positions import book_positions, listed_as_typed, position_problems
from tests.support import empty_workspace

CONFIG = """
[books.us]
instruments = ["ES", "NQ"]
timezone = "America/Chicago"
hours = ["08:30-15:00"]
positions = "positions.csv"

[books.eu]
instruments = ["DAX"]
timezone = "Europe/London"
hours = ["08:00-16:30"]
positions = "positions.csv"

[ingest]
aliases = { "E-mini" = "ES" }
"""
HEADER = "portfolio,instrument,notional\n"
PRICES = np.array([[5000.0, 20000.0]])


@pytest.fixture
def desk(tmp_path):
    return empty_workspace(tmp_path, CONFIG)


def read(desk, content, book="us"):
    data = content if isinstance(content, bytes) else content.encode()
    (desk.root / "positions.csv").write_bytes(data)
    return book_positions(desk, book)


@pytest.mark.parametrize(
    "content",
    [
        HEADER + "pair,ES,5e6\npair,NQ,-4000000\n",
        "portfolio,instrument,quantity,point_value\npair,ES,20,50\npair,NQ,-10,20\n",
        "portfolio,instrument,notional,quantity,point_value\npair,ES,5e6,,\npair,NQ,,-10,20\n",
        HEADER + 'pair,es,"$5,000,000"\n\npair, NQH5 ,"(4,000,000)"\nTotal,,1000000\n',
        HEADER + "pair,E-mini,2e6\npair,NQ,-4e6\npair,ES,3e6\npair,CL,0\n",
        "Notional;Symbol;Account\r\n5.000.000,00;ES;pair\r\n-4.000.000,00;NQ;pair".encode("utf-16"),
        "Account,Symbol,Side,Qty,Multiplier\npair,ES,Long,20,50\npair,NQ,Short,10,20\n",
        "Account,Symbol,Qty,Market Value\npair,ES,20,5000000\npair,NQ,-10,4000000\n",
        HEADER + "pair,ES,5e6\npair,NQ,-4e6\nof another book,DAX,1e6\n",
    ],
)
def test_each_form_gives_the_same_pair(desk, content):
    held = read(desk, content)
    assert (held.portfolios.names, held.problems) == (("pair",), [])
    assert held.portfolios.valued(PRICES).tolist() == [[[5e6, -4e6]]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "positions.csv"),
        (bytes(range(256)), "positions.csv"),
        ("portfolio,instrument,quantity\npair,ES,20\n", "point_value"),
        (HEADER + "pair,ES,5e6\npair,NQ,lots\n", "line 3"),
        (HEADER + "pair,ES,5e6\npair,NQ,\n", "line 3"),
        (HEADER + "pair,ES,5e6\npair,NQ", "line 3"),
        (HEADER + "pair,ES,5e6\n,NQ,-4e6\n", "line 3: name the portfolio"),
        (HEADER + "pair,ES,5e6\npair,,-4e6\n", "line 3: name the instrument"),
        (HEADER + "pair,ES,5,000,000\n", "more cells"),
        (HEADER + "pair,ES,inf\n", "line 2"),
        (HEADER + "pair,ES,1e200\n", "line 2"),
        ("instrument,quantity,point_value\nES,-1,-50\n", "above zero"),
        ("instrument,notional,side\nES,1,sideways\n", "long or short"),
        ("instrument,notional,side\nES,-1,long\n", "negative"),
        ("instrument,notional,currency\nES,1,USD\nNQ,1,EUR\n", "without a rate"),
    ],
)
def test_a_bad_file_is_reported_and_gives_no_portfolio(desk, content, message):
    held = read(desk, content)
    assert not held.portfolios and message in "".join(held.problems)


@pytest.mark.parametrize("stranger", ["NQQ", "DAX"])
def test_a_portfolio_is_never_shown_without_one_of_its_positions(desk, stranger):
    held = read(desk, f"{HEADER}pair,ES,5e6\npair,{stranger},-4e6\nlong,ES,1e6\n")
    [problem] = held.problems
    assert held.portfolios.names == ("long",) and "pair" in problem and stranger in problem


def test_the_file_is_read_afresh_even_if_its_size_and_time_are_the_same(desk):
    assert "no such file" in book_positions(desk, "us").problems[0]
    for amount in (1, 2):
        (desk.root / "positions.csv").write_text(f"{HEADER}a,ES,{amount}\n")
        os.utime(desk.root / "positions.csv", (0, 0))
        assert book_positions(desk, "us").portfolios.notionals.tolist() == [[amount, 0]]
    flat = read(desk, HEADER)
    assert not flat.portfolios and not flat.problems


def test_lots_before_any_bars_are_a_problem_of_the_file(desk):
    (desk.root / "positions.csv").write_text("instrument,quantity\nES,1\n")
    assert "has no price yet" in position_problems(desk, "us")[0]


def test_typed_positions_find_their_book(desk):
    [(name, listed)] = listed_as_typed(desk, ["eu", "us"], ["nq=-4m", "ES=5,000,000"]).items()
    assert name == "us"
    assert [(e.instrument, e.value) for e in listed.entries] == [("NQ", -4e6), ("ES", 5e6)]
    for texts, message in ((["ES=1", "DAX=1"], "within one book"), (["ES"], "NAME=AMOUNT")):
        with pytest.raises(UsageError, match=message):
            listed_as_typed(desk, ["eu", "us"], texts)


@pytest.mark.parametrize("text", ["", "1,5", "nan", "inf", "1e999", "5 apples", "m"])
def test_what_is_no_amount_is_refused(text):
    with pytest.raises(UsageError, match="not an amount"):
        parse_amount(text, "--position")
