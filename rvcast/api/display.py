"""How results show themselves, as text and as HTML, and how long work shows its progress."""

import re
import sys
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from html import escape

from rvcast.pipeline.common.progress import Progress, silent
from rvcast.pipeline.reporting.fit_tables import Part, TextTable

_BAR_WIDTH = 30


@dataclass(frozen=True, repr=False)
class Summary:
    """A result in sentences and small tables, shown as text, or in a notebook as HTML."""

    title: str
    parts: list[Part]

    def __repr__(self) -> str:
        shown = (part if isinstance(part, str) else _as_text(part) for part in self.parts)
        return re.sub(r"\n{3,}", "\n\n", "\n".join([self.title, *shown])).rstrip()

    def _repr_html_(self) -> str:
        shown = (f"<p>{escape(p)}</p>" if isinstance(p, str) else _as_html(p) for p in self.parts)
        return f"<div><p><strong>{escape(self.title)}</strong></p>{''.join(shown)}</div>"


class Result(ABC):
    """A result that shows itself as its summary."""

    @abstractmethod
    def summary(self) -> Summary:
        """Describe the result in sentences and small tables."""

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def _as_text(table: TextTable) -> str:
    rows = [table.columns, *table.rows]
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = (
        "  ".join([name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in rows
    )
    return "".join(f"\n  {line}".rstrip() for line in lines) + "\n"


def _as_html(table: TextTable) -> str:
    def row(tag: str, cells: tuple[str, ...]) -> str:
        sides = ["left", *["right"] * (len(cells) - 1)]
        pairs = zip(sides, map(escape, cells), strict=True)
        inner = "".join(
            f'<{tag} style="text-align:{side};padding:0.2em 0.6em">{cell}</{tag}>'
            for side, cell in pairs
        )
        return f"<tr>{inner}</tr>"

    body = "".join(row("td", cells) for cells in table.rows)
    return f"<table><thead>{row('th', table.columns)}</thead><tbody>{body}</tbody></table>"


@contextmanager
def progress_bar(wanted: bool | None) -> Iterator[Progress]:
    """Show a bar on stderr, by default if that is a terminal or a notebook, and then erase it.

    It is plain text, since a notebook would need a widget library to show a richer one.
    """
    if not (sys.stderr.isatty() or "ipykernel" in sys.modules if wanted is None else wanted):
        yield silent
        return
    width = 0

    def report(task: str, done: int, total: int) -> None:
        nonlocal width
        share = done / max(total, 1)
        line = f"{task} [{'#' * round(_BAR_WIDTH * share):.<{_BAR_WIDTH}}] {share:4.0%}"
        width = max(width, len(line))
        print(f"\r{line:{width}}", end="", file=sys.stderr, flush=True)

    try:
        yield report
    finally:
        print(f"\r{'':{width}}\r", end="", file=sys.stderr, flush=True)
