"""Time `rvcast serve` from the arrival of bars to the last queryable forecast, for many books.

python -m benchmarks.books [--books 1 20 100] [--rounds 20] [--bar 1] [--file-per-book]

All books' checkpoints fall together. Each book has two instruments and 96 steps a session, as eight
hours of five-minute bars have. By default a step lasts one minute: the same work, done sooner.
The bars come 0 to 2 seconds after their checkpoint's time, appended to one file in the inbox, and
the forecasts are read through an analyst's open connection.
"""

import argparse
import tempfile
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from benchmarks.desk import Desk, open_books

TARGET_SECONDS = {1: 0.6, 20: 1.5, 100: 5.0}
_NOTICE = 35  # In seconds. A checkpoint that comes sooner after the start has no run.
_STOOD_IN = "FROM runs WHERE flow = 'checkpoint' AND url IS NULL AND scheduled_for = ?"


def run(
    books: Sequence[int] = (1, 20, 100), rounds: int = 20, bar: int = 1, file_per_book: bool = False
) -> None:
    print("books  median  95th percentile  target  statuses")
    for count in books:
        with tempfile.TemporaryDirectory() as folder:
            desk = Desk(Path(folder), open_books(count, bar, steps=96), file_per_book=file_per_book)
            times, delays, statuses = [], [], Counter[str]()
            desk.fit()
            with desk.serving():
                desk.wait_for_catch_ups()
                for number in range(rounds):
                    times.append(at := desk.next_checkpoint(bar, _NOTICE * (number == 0)))
                    delays.append(desk.delay(at, number % 3, seconds=60 * bar - 10))
                    found = desk.statuses(at)
                    statuses.update([*found.values(), *["missing"] * (count - len(found))])
            statuses += Counter(
                {"without Prefect": sum(len(desk.ask(_STOOD_IN, t)) for t in times)}
            )
        median, high = np.quantile(delays, [0.5, 0.95], method="higher")
        target = f"{TARGET_SECONDS[count]} s" if count in TARGET_SECONDS else ""
        print(f"{count:5} {median:5.2f} s {high:14.2f} s {target:>7}  {dict(statuses)}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--books", type=int, nargs="+", default=(1, 20, 100))
    parser.add_argument("--rounds", type=int, default=20)
    parser.add_argument("--bar", type=int, choices=(1, 5), default=1)
    parser.add_argument("--file-per-book", action="store_true")
    run(**vars(parser.parse_args()))
