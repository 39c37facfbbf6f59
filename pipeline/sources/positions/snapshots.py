"""A statement may list its positions more than once: on several dates, or in sum and lot by lot."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from datetime import datetime
from typing import NamedTuple

from rvcast.pipeline.common.errors import ConfigError
from rvcast.pipeline.common.listing import first_few
from rvcast.pipeline.sources.files.reading import quoted
from rvcast.pipeline.sources.positions.entries import Note, PositionEntry

_DATE = (
    r"(?<![\d.])(20\d\d[01]\d[0-3]\d|20\d\d[./-]\d\d?[./-]\d\d?|\d\d?[./-]\d\d?[./-](?:20)?\d\d"
    r"|\d\d?[ -]?[A-Za-z]{3,9}[ -]?20\d\d|\d\d?-[A-Za-z]{3}-\d\d"
    r"|[A-Za-z]{3,9} \d\d?,? 20\d\d)(?!\d)"
)
_ORDERS = "%Y %m %d", "%m %d %Y", "%d %m %Y", "%m %d %y", "%d %m %y"
_NAMED_ORDERS = "%d %b %Y", "%d %B %Y", "%d %b %y", "%b %d %Y", "%B %d %Y"


class Dated(NamedTuple):
    """An entry, with what its row says of when it was held and of its level of detail."""

    entry: PositionEntry
    section: str
    stamp: str = ""
    unclear: str = ""  # The heading, if the stamp could be either a report's or a trade's.
    is_summary: bool = False
    remarks: tuple[tuple[str, str], ...] = ()  # Its descriptive cells, each after its heading.


def has_date(text: str) -> bool:
    return re.search(_DATE, text) is not None


def held_now(rows: list[Dated], notes: list[Note]) -> list[PositionEntry]:
    """Keep each portfolio's latest snapshot, without the lots that a summary already counts."""
    portfolios = defaultdict[str, list[Dated]](list)
    for row in rows:
        portfolios[row.entry.portfolio].append(row)
    entries = []
    for name, own in portfolios.items():
        own = _latest(own, notes)
        summed = {_holding(row) for row in own if row.is_summary}
        own = [row for row in own if row.is_summary or _holding(row) not in summed]
        if twice := _repeated((row, row.section) for row in own):
            text = f"{first_few(twice, 5)}: several sections or sheets list this, and are added up."
            notes.append(Note(text, name))
        notes += [Note(text, name) for text in _unlike(own)]
        entries += [row.entry for row in own]
    return entries


def _unlike(rows: list[Dated]) -> Iterator[str]:
    """Name rows that add up as one contract, though a column may show that they are not one."""
    first: dict[tuple[object, ...], Dated] = {}
    symbols, headings = dict[str, None](), set[str]()
    for row in rows:
        other = first.setdefault((row.section, *_holding(row)), row)
        if differing := {*row.remarks} ^ {*other.remarks}:
            symbols[other.entry.name] = None
            headings |= {quoted(heading) for heading, _ in differing}
    if symbols:
        yield (
            f"The rows of {first_few(list(symbols), 5)} are added up, though they differ in "
            f"{first_few(sorted(headings), 5)}. Check that they are not different expiries, "
            "options or snapshots."
        )


def _holding(row: Dated) -> tuple[object, ...]:
    return row.entry.root, row.entry.expiry, row.entry.kind


def _repeated(marked: Iterable[tuple[Dated, str]]) -> list[str]:
    """List the symbols that come with more than one mark."""
    first: dict[tuple[object, ...], str] = {}
    again = (row for row, mark in marked if first.setdefault(_holding(row), mark) != mark)
    return list(dict.fromkeys(row.entry.symbol for row in again))


def _latest(rows: list[Dated], notes: list[Note]) -> list[Dated]:
    stamped = [row for row in rows if row.stamp]
    stamps, twice = {r.stamp for r in stamped}, _repeated((row, row.stamp) for row in stamped)
    if len(stamps) < 2:
        return rows
    entry = stamped[0].entry
    if unclear := next((row.unclear for row in stamped if row.unclear), ""):
        if twice:
            raise ConfigError(
                f"{entry.where}: {twice[0]} comes under several dates, which could be snapshots or "
                f'trades. Head the column {quoted(unclear)} "as of" to take the latest, or "trade '
                'date" to add them up.'
            )
        text = f"The rows of all the dates in the column {quoted(unclear)} are added up."
        notes.append(Note(text, entry.portfolio))
        return rows
    latest = _latest_stamps(stamps, bool(twice), entry.where)
    if latest != stamps:
        dated = {row.section for row in stamped}
        if blank := next((row for row in rows if not row.stamp and row.section in dated), None):
            raise ConfigError(
                f"{blank.entry.where} has no date, in a list of several snapshots. Give it one."
            )
        text = (
            f"Only the latest snapshot is read, of {max(latest)}, and not those of earlier dates."
        )
        notes.append(Note(text, entry.portfolio))
    return [row for row in rows if row.stamp in latest or not row.stamp]


def _latest_stamps(stamps: set[str], by_time: bool, where: str) -> set[str]:
    """Find the stamps of the last date, or of its last time, by every order that reads them all."""
    answers = []
    for order in (*_ORDERS, *_NAMED_ORDERS):
        try:
            times = {stamp: _time(stamp, order, by_time) for stamp in stamps}
        except ValueError:
            continue
        answers.append({stamp for stamp in stamps if times[stamp] == max(times.values())})
    if not answers or any(answer != answers[0] for answer in answers):
        listed = first_few(sorted(map(quoted, stamps)), 3)
        raise ConfigError(
            f"{where}: it is not clear which of the dates {listed} is the latest snapshot. Write "
            "them as 2025-03-12, or keep one."
        )
    return answers[0]


def _time(stamp: str, order: str, by_time: bool) -> tuple[datetime, list[int]]:
    if not (found := re.search(_DATE, stamp)):
        raise ValueError(stamp)
    parts = re.findall(r"^20\d\d(?=\d{4})|\d\d(?=\d\d$)(?<=\d{6})|\d+|[A-Za-z]+", found[0])
    after = stamp[found.end() :]
    time = [int(part) for part in re.findall(r"\d+", after)] * by_time
    if time and (half := re.search(r"(?i)\b[AP]M\b|(?<=\d)[AP]M", after)):
        time[0] = time[0] % 12 + 12 * (half[0].upper() == "PM")
    return datetime.strptime(" ".join(parts), order), time
