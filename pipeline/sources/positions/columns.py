"""Choose the column that serves each purpose in a section, and name those that serve none."""

import re

from rvcast.pipeline.common.errors import ConfigError
from rvcast.pipeline.common.listing import first_few
from rvcast.pipeline.sources.files.columns.words import key
from rvcast.pipeline.sources.files.reading import quoted
from rvcast.pipeline.sources.positions.expiry import parse_expiry
from rvcast.pipeline.sources.positions.headings import SIZES, BrokerLayout, Column, first_match
from rvcast.pipeline.sources.positions.sections import PositionsSection
from rvcast.pipeline.sources.positions.snapshots import has_date

Columns = dict[str, list[Column]]
"""A section's columns by role, the best first."""

# A second column of one of these roles could contradict the first.
_ONE_ONLY = (*SIZES, "multiplier", "magnifier", "side", "currency")
_DELTA = r"[+-]?(1([.,]0*)?|0?[.,]\d+|0)"
_IN_PLAIN_WORDS = {"side": "the side", "kind": "the type", "expiry": "the expiry", "date": "a date"}


def choose_columns(section: PositionsSection, notes: list[str]) -> Columns:
    """Go by each column's heading, or by its cells where the heading does not settle it."""
    chosen: Columns = {}
    unread, cells_of = [], {}
    for column in sorted(section.header.columns, key=lambda column: column.rank):
        cells = [line.cells[column.place : column.place + 1] or [""] for line in section.lines]
        cells_of[column] = [cell for [cell] in cells]
        filled = {cell for cell in cells_of[column] if cell}
        role = _by_cells(column, filled, section.header.layout)
        # Under "Type", an S could also be a stock.
        if role != column.role and (not column.role or max(map(len, filled)) == 1):
            notes.append(
                f"{section.where}: column {quoted(column.heading)} is read as "
                f"{_IN_PLAIN_WORDS[role]}, going by its cells."
            )
        if role == "delta" and not all(re.fullmatch(_DELTA, cell) for cell in filled):
            role = ""  # It is in percent, or that of the whole position.
        if role in SIZES and column.unit.is_share:
            role = ""
        if role in (*SIZES, "multiplier") and column.unit.words:
            notes.append(
                f"{section.where}: the brackets of {quoted(column.heading)} are not understood in "
                "full. Check the sizes."
            )
        if role in _ONE_ONLY and role in chosen:
            if cells_of[column] != cells_of[chosen[role][0]] and filled:
                unread.append(column)
        elif role:
            chosen.setdefault(role, []).append(column)
        elif filled:
            unread.append(column)
    if "quantity" in chosen:
        unread += chosen.pop("long", []) + chosen.pop("short", [])
    if not chosen.keys() & {*SIZES}:
        shares = [quoted(c.heading) for c in section.header.columns if c.unit.is_share]
        cause = f"{shares[0]} is a share, and not money" if shares else "no column has a size"
        raise ConfigError(f'{section.where}: {cause}. Add a column "notional" or "quantity".')
    if unread:
        names = [
            quoted(c.heading) if c.heading else f"number {c.place + 1}" for c in sorted(unread)
        ]
        notes.append(
            f"{section.where}: these columns are not read: {first_few(names, 30)}. If one bears "
            "on a size or a side, give it a heading that docs/risk.md lists."
        )
    return chosen


def _by_cells(column: Column, cells: set[str], layout: BrokerLayout) -> str:
    """Return a column's role. One headed "Position" or "Type" may hold sides, as may any other."""
    words = cells - {"-"}
    if words and column.role in ("", "quantity", "kind") and all(map(layout.sign, words)):
        return "side"
    if column.role or not words:
        return column.role
    plain = {cell for cell in words if len(key(cell)) > 1}
    if {key(cell) for cell in words} - {"f"} in ({"c"}, {"p"}, {"c", "p"}) or any(
        first_match("kinds", cell) in ("option", "inverse") for cell in plain if " " not in cell
    ):
        return "kind"
    if all(map(has_date, words)):
        return "date"
    # Four or six bare digits could be any number.
    months = (parse_expiry(cell) for cell in words if not re.fullmatch(r"(?!20\d{4})[\d.]+", cell))
    return "expiry" if sum(month is not None for month in months) == len(words) else ""
