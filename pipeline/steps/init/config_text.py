"""Write what a survey found as a commented `rvcast.toml`."""

import glob
import json
import re
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from rvcast.pipeline.market.survey.books import FoundBook
from rvcast.pipeline.steps.init.findings import calendar_evidence, doubts, hours_evidence
from rvcast.pipeline.steps.init.survey import Survey
from rvcast.pipeline.workspace.settings.horizons import FIRST_PAST_CLOSE
from rvcast.pipeline.workspace.settings.ingest import ReadOptions

_WIDTH = 100
_REMARKS_AT = 32


def config_text(
    survey: Survey, paths: Sequence[Path], options: ReadOptions, zone_given: bool, more_keys: str
) -> str:
    """Write the books, then `more_keys` (comments on the other keys), then the files' options."""
    books = ("\n".join(_book(name, found, zone_given)) for name, found in survey.books.items())
    start = "# `rvcast init --from` found these books in your prices. Edit them freely."
    return "\n\n".join([start, *books, more_keys.strip(), *_ingest(paths, options)]) + "\n"


def _book(name: str, found: FoundBook, zone_given: bool) -> Iterator[str]:
    book, place, sessions = found.book, found.place, found.sessions
    yield f"# From {len(sessions):,} sessions, {sessions[0]} to {sessions[-1]}."
    for doubt in doubts(found, zone_given):
        yield textwrap.fill(
            f"Check: {doubt}", _WIDTH, initial_indent="# ", subsequent_indent="#   "
        )
    yield f"[books.{name}]"
    yield _line("instruments", book.instruments)
    still = "the hours stand still on its clock" if place.tested else ""
    yield _line("timezone", book.timezone, "as given" if zone_given else still)
    yield _line("hours", book.hours, hours_evidence(found))
    if book.summer_hours:
        yield "# While that zone is on summer time:"
        yield _line("summer_hours", book.summer_hours.model_dump())
    if book.hours_until:
        yield "# Earlier hours, each up to and including its date:"
        yield from (_line(f"hours_until.{day}", hours) for day, hours in book.hours_until.items())
    if book.special_hours:
        yield "# Half days that the calendars lack:"
        yield from (_line(f"special_hours.{day}", own) for day, own in book.special_hours.items())
    if book.night != "auto":
        yield _line("night", book.night, "the evening on which a night session opens")
    yield _line("days", book.days)
    yield _line("calendars", book.calendars, calendar_evidence(found))
    yield _line("bar", book.bar, "the step of the return grid")
    horizons = book.with_horizons(FIRST_PAST_CLOSE).horizons
    yield _line("horizons", horizons, 'beside "rest" and "day"; up to "63d"')


def _ingest(paths: Sequence[Path], options: ReadOptions) -> Iterator[str]:
    """Keep the options for later files with like names. Files of other names may differ."""
    given = options.model_dump(exclude_defaults=True)
    if aliases := given.pop("aliases", None):
        yield "\n".join(["[ingest.aliases]", *(_line(_value(k), v) for k, v in aliases.items())])
    for pattern in dict.fromkeys(_pattern(path.name) for path in paths) if given else ():
        table = f"[ingest.files.{_value(pattern)}]"
        remark = "# The options that were given, for later files with such a name."
        yield "\n".join([remark, table, *(_line(key, value) for key, value in given.items())])


def _pattern(name: str) -> str:
    """Let a name's dates vary: ES_5m_2025-03.csv becomes ES_5m_*.csv."""
    printable = "".join(c if c.isprintable() else "?" for c in glob.escape(name))
    return re.sub(r"(?<!\d)(19|20)\d\d([-_.]?\d\d){0,2}(?!\d)", "*", printable)


def _line(key: str, value: object, remark: str = "") -> str:
    line = f"{key} = {_value(value)}"
    if len(line) > _WIDTH and isinstance(value, tuple):
        rows = [""]
        for item in map(_value, value):
            rows += [""] * (len(rows[-1]) + len(item) > _WIDTH - 4)
            rows[-1] += f" {item},"
        line = "\n ".join([f"{key} = [", *rows]) + "\n]"
    return f"{line:<{_REMARKS_AT - 2}}  # {remark}" if remark else line


def _value(value: object) -> str:
    """Spell a value in TOML, whose strings, numbers and lists are written as JSON's are."""
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{key} = {_value(item)}" for key, item in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
