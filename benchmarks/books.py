"""How many books one `rvcast serve` carries, when all their checkpoints fall at the same time.

python -m benchmarks.books [--books 5 20] [--rounds 2] [--bar 1]

Each book has two instruments and 96 steps a session, as eight hours of five-minute bars have. By
default a step lasts one minute: the same work, with less waiting. `--bar 5` is the real thing.
The times are those of the slowest round.
"""

import argparse
import tempfile
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from benchmarks.desk import Desk, open_books


def run(books: Sequence[int] = (5, 20), rounds: int = 2, bar: int = 1) -> None:
    print("books  first forecast  last forecast  per book  statuses")
    for count in books:
        with tempfile.TemporaryDirectory() as folder:
            desk = Desk(Path(folder), open_books(count, bar, steps=96))
            first, last, statuses = 0.0, 0.0, Counter[str]()
            with desk.serving():
                desk.wait_for_catch_ups()
                for _ in range(rounds):
                    at = desk.next_checkpoint(bar)
                    delays = desk.delays(at, 0, seconds=60 * bar - 2) or [float("inf")]
                    first, last = max(first, delays[0]), max(last, delays[-1])
                    found = desk.statuses(at)
                    statuses.update([*found.values(), *["missing"] * (count - len(found))])
        print(
            f"{count:5}  {first:12.1f} s  {last:11.1f} s  {last / count:6.2f} s  {dict(statuses)}",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--books", type=int, nargs="+", default=(5, 20))
    parser.add_argument("--rounds", type=int, default=2)
    parser.add_argument("--bar", type=int, choices=(1, 5), default=1)
    run(**vars(parser.parse_args()))
