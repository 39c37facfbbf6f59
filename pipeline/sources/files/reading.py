"""What the parser is told about the workspace, and what it reports about a file."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import polars as pl

from rvcast.pipeline.common.errors import InputError
from rvcast.pipeline.workspace.settings import Book

if TYPE_CHECKING:
    from rvcast.pipeline.sources.files.columns.header import ColumnPlan

ROWS_LISTED = 10_000

UsualBar = Callable[[str], tuple[int, str] | None]
"""An instrument's usual bar in seconds, and where that comes from."""


class NoPrices(InputError):
    """A table holds no intraday prices, as a sheet of notes or a file of daily bars does not."""


class Questions(InputError):
    """Names all the options that a file needs, so that the second attempt works."""

    def __init__(self, questions: list[str]) -> None:
        self.questions = questions
        start = [f"{len(questions)} things need settling."] * (len(questions) > 1)
        super().__init__("\n- ".join([*start, *questions]))


@dataclass(frozen=True)
class Known:
    """What is known before a file is opened.

    `usual_bar` serves where a file has too few rows to show its bar. The hours of `books` place a
    trade at the close, and help to tell a file's zone. With `guess_symbols`, a file that has no
    symbol is named by its own name, though no book lists that.

    Other files of the same download may have shown a `plan` and a `bar` in seconds, and have given
    the `symbology` of Databento's ids.
    """

    instruments: tuple[str, ...] = ()
    usual_bar: UsualBar = lambda instrument: None
    books: tuple[Book, ...] = ()
    guess_symbols: bool = False
    plan: "ColumnPlan | None" = None
    bar: int = 0
    symbology: pl.DataFrame | None = None

    def book_of(self, instrument: str) -> Book | None:
        return next((book for book in self.books if instrument in book.instruments), None)


@dataclass(frozen=True)
class SetAside:
    """A row that gave no bar."""

    line: int
    reason: str
    text: str


@dataclass
class Reading:
    """How a file was understood, in words for its user. Complete once its bars have been read.

    `counts` has every row set aside, by reason. Spreads and options are listed by symbol in
    `left_out`, and the first `ROWS_LISTED` of the other rows in `set_aside`. `own_zones` has the
    zones whose wall clock the file's times may show, the likeliest first. Files that were parsed as
    one table are listed in `names`, and a download's first file says what was `passed_over`.
    """

    name: str
    layout: str = ""
    zone: str = ""
    stamp: str = ""
    bar: str = ""
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    counts: Counter[str] = field(default_factory=Counter)
    set_aside: list[SetAside] = field(default_factory=list)
    own_zones: list[str] = field(default_factory=list)
    left_out: set[str] = field(default_factory=set)
    names: list[str] = field(default_factory=list)
    passed_over: list[str] = field(default_factory=list)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)


def quoted(text: object, most: int = 80) -> str:
    """Quote a file's own text, cut short and made safe to print on a terminal."""
    whole = str(text)
    return f'"{printable(whole[:most])}{"..." if len(whole) > most else ""}"'


def printable(text: str) -> str:
    """Write control characters, and bytes of a file's name that are no text, as escapes."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
