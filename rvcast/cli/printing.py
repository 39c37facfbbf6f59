"""Print the tables and sentences that `pipeline.reporting` makes."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from rvcast.cli.common import console, table

if TYPE_CHECKING:
    from rvcast.pipeline.reporting.fit_tables import Part


def print_parts(parts: Iterable["Part"]) -> None:
    """Print each part, with a blank line between a table and whatever is next to it."""
    out, after_table = console(), False
    for part in parts:
        if isinstance(part, str):
            out.print("\n" * after_table + part)
        else:
            made = table(*part.columns, text_columns=part.text_columns)
            for row in part.rows:
                made.add_row(*row)
            out.print("", made)
        after_table = not isinstance(part, str)
