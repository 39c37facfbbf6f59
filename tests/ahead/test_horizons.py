"""The horizon as a type, and in a book's configuration."""

import pytest

from rvcast.pipeline.reporting.remarks import cut_horizons
from rvcast.pipeline.workspace.settings.horizons import Horizon
from tests.support import make_book


def test_a_book_lists_its_horizons_from_the_close_outward():
    book = make_book(horizons=["21d", "2h", "open", "30m", "2d", "1d"])
    assert book.all_horizons == ("rest", "2h", "30m", "day", "open", "1d", "2d", "21d")
    assert [horizon.nights for horizon in book.past_close] == [1, 1, 2, 21]
    assert book.horizon_bars == {"2h": 24, "30m": 6}
    assert not Horizon("day").crosses_close


@pytest.mark.parametrize(
    ("horizons", "message"),
    [
        (["64d"], 'The longest is "63d"'),
        (["0d"], '"1d" to "63d"'),
        (["1w"], '"1d" to "63d"'),
        (["Open"], '"open" for the next open'),
        (["rest"], "Every book has"),
        (["5d", "5d"], "listed twice"),
    ],
)
def test_a_faulty_horizon_is_refused(horizons, message):
    with pytest.raises(ValueError, match=message):
        make_book(horizons=horizons)


def test_adding_horizons_keeps_those_that_the_book_has():
    book = make_book()
    assert book.with_horizons(["rest", "30m", "1h"]) == book
    assert book.with_horizons(["5d", "2h", "5d"]).horizons == ("30m", "60m", "5d", "2h")
    with pytest.raises(ValueError, match="not a multiple of bar"):
        book.with_horizons(["7m"])


def test_a_length_of_more_than_a_session_is_said_to_end_at_the_close():
    [warning] = cut_horizons(make_book(horizons=["8h", "115h"]))
    assert all(words in warning for words in ('"115h"', "today's close", '"5d"'))
