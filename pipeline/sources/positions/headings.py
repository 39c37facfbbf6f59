"""What each column of a file of positions means, by the words of layouts.toml."""

import re
import tomllib
from dataclasses import dataclass, field
from functools import cache
from importlib.resources import files
from typing import Any, NamedTuple

from rvcast.pipeline.sources.files.columns.words import key, without_unit
from rvcast.pipeline.sources.files.tables.cells import Row
from rvcast.pipeline.sources.positions.amounts import Unit, unit_in
from rvcast.pipeline.sources.positions.entries import Kind

SIZES = ("notional", "value", "quantity", "long", "short")
_COUNTS = {"LOT", "LOTS", "CONTRACTS", "SHARES", "UNITS", "NET", "SIGNED", "LOCAL"}


@dataclass(frozen=True)
class BrokerLayout:
    """A row of `layouts` in layouts.toml, which explains the fields."""

    name: str = ""
    headings: str = ""
    columns: dict[str, str] = field(default_factory=dict)
    sides: dict[str, str] = field(default_factory=dict)
    keep: dict[str, str] = field(default_factory=dict)
    skip: str = ""
    kind: Kind = ""
    alone: bool = False
    nested: bool = False

    def sign(self, text: str) -> int | None:
        """Return 1 for a word that means long, and -1 for one that means short."""
        word = "".join(text.casefold().split())
        for side, sign in (("long", 1), ("short", -1)):
            if word in f"{_table()['sides'][side]} {self.sides.get(side, '')}".split():
                return sign
        return None


class Column(NamedTuple):
    """A heading, and what it means. `role` is "" if that is not known."""

    place: int
    heading: str
    role: str = ""
    rank: int = 0
    unit: Unit = Unit()


class Header(NamedTuple):
    layout: BrokerLayout
    columns: list[Column]


def parse_header(row: Row) -> Header | None:
    """Give each heading its meaning, if this row heads an instrument and a size."""
    keys = [key(cell) for cell in row]
    if not any(_meanings().get(key(without_unit(c)), ("",))[0] == "instrument" for c in row):
        return None
    layout = next(
        (each for each in _layouts() if {*each.headings.split()} <= {*keys}), BrokerLayout()
    )
    columns = [_column(place, heading, layout) for place, heading in enumerate(row)]
    return Header(layout, columns) if any(c.role in SIZES for c in columns) else None


def first_match(table: str, text: str) -> str:
    """Return the name of the first pattern of `kinds` or `titles` that a text matches, or ""."""
    word = key(text)
    return next((name for name, form in _table()[table].items() if re.search(form, word)), "")


def _column(place: int, heading: str, layout: BrokerLayout) -> Column:
    if role := layout.columns.get(key(heading)):
        return Column(place, heading, role)
    meanings, unit, bare = _meanings(), unit_in(heading), without_unit(heading)
    if key(heading) in meanings and not (unit.is_share or unit.is_money):
        return Column(place, heading, *meanings[key(heading)])
    choices = key("".join(unit.words)), key(bare), key("".join(unit_in(bare).words))
    role, rank = next((meanings[word] for word in choices if word in meanings), ("", 0))
    if role in ("quantity", "long", "short") and unit.is_money:
        role = "notional" if role == "quantity" else ""
    # What is left of the words is what the brackets say besides a unit.
    unknown = {*unit.words} - {*unit_in(bare).words} - _COUNTS
    return Column(place, heading, role, rank, unit._replace(words=tuple(unknown)))


@cache
def _table() -> dict[str, Any]:
    return tomllib.loads((files(__package__) / "layouts.toml").read_text("utf-8"))


@cache
def _layouts() -> list[BrokerLayout]:
    return [BrokerLayout(**row) for row in _table()["layouts"]]


@cache
def _meanings() -> dict[str, tuple[str, int]]:
    return {
        key(word): (role, rank)
        for role, words in _table()["columns"].items()
        for rank, word in enumerate(words.split())
    }
