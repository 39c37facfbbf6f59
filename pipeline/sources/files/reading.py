"""What the reader is told about the workspace, and what it reports about a file."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

ROWS_LISTED = 10_000

UsualBar = Callable[[str], tuple[int, str] | None]
"""An instrument's usual bar in seconds, and where that comes from."""


@dataclass(frozen=True)
class Known:
    """The books' instruments, and the bar to assume where a file has too few rows to show it."""

    instruments: tuple[str, ...] = ()
    usual_bar: UsualBar = lambda instrument: None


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
    `left_out`, and the first `ROWS_LISTED` of the other rows in `set_aside`.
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
    left_out: set[str] = field(default_factory=set)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)


def quoted(text: object, most: int = 80) -> str:
    """A file's own text, short and safe to print on a terminal."""
    whole = str(text)
    return f'"{printable(whole[:most])}{"..." if len(whole) > most else ""}"'


def printable(text: str) -> str:
    """Control characters, and bytes of a file's name that are no text, written as escapes."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
