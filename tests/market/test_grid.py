from datetime import date

import numpy as np

from rvcast.pipeline.market import clock
from rvcast.pipeline.market.grid import Grid
from rvcast.pipeline.market.sampling.rows import book_rows
from rvcast.pipeline.sources.simulated import simulate
from tests.support import make_book


def test_no_step_of_the_hour_that_autumn_repeats_has_seen_later_steps():
    book, days = (
        make_book(hours=["00:00-08:00"], days="all"),
        (date(2025, 10, 25), date(2025, 10, 26)),
    )
    rows, _ = book_rows(book, simulate(book, *days), clock.now(), *days)
    seen = Grid.on_hours(rows, days, book).seen
    assert (seen == np.arange(1, 97)[:, None]).all()
