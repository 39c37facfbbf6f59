"""`rvcast ingest`."""

from datetime import UTC
from typing import TYPE_CHECKING, Annotated

import typer

from rvcast.cli import read_options as option
from rvcast.cli.common import WorkspaceOption, open_workspace, progress_bars, warn
from rvcast.pipeline.common.listing import first_few

if TYPE_CHECKING:
    from rvcast.pipeline.sources.files import Reading
    from rvcast.pipeline.steps.ingest.load import IngestReport
    from rvcast.pipeline.workspace.folder import Workspace
    from rvcast.pipeline.workspace.settings import Settings

_NAMES_SHOWN = 3
_NOTES_SHOWN = 12
_ROWS_SHOWN = 3


def ingest(
    context: typer.Context,
    files: Annotated[list[str], typer.Argument(metavar="FILE...", help="Files, folders or globs.")],
    symbol: option.Symbol = None,
    tz: option.Tz = None,
    stamp: option.Stamp = None,
    layout: option.Layout = None,
    bar: option.Bar = None,
    columns: option.Columns = None,
    alias: option.Alias = None,
    date_order: option.DateOrder = None,
    decimal: option.Decimal = None,
    fractions: option.Fractions = None,
    encoding: option.Encoding = None,
    sheet: option.Sheet = None,
    dry_run: option.DryRun = False,
    workspace: WorkspaceOption = None,
) -> None:
    """Store the prices in CSV, JSON, Parquet, Arrow, DBN or xlsx files: all of them, or none."""
    options = option.read_options(context.params)
    opened = open_workspace(workspace)

    from rvcast.pipeline.sources.files import find_files
    from rvcast.pipeline.steps.ingest.load import ingest_files

    with progress_bars() as progress:
        report = ingest_files(
            opened, find_files(files), options, dry_run=dry_run, progress=progress, as_set=True
        )
    print_report(opened, report, dry_run)


def print_report(workspace: "Workspace", report: "IngestReport", dry_run: bool = False) -> None:
    """Say how the files were parsed, what was stored, and how much of each book is usable."""
    from rvcast.pipeline.steps.ingest.coverage import books_coverage

    _print_readings(report.files)
    _print_instruments(report, workspace.settings)
    _print_outcome(report, dry_run)
    books = [] if dry_run else books_coverage(workspace, report.instruments)
    for book in books:
        print(book.line)
    for warning in (*report.warnings, *(text for book in books for text in book.warnings)):
        warn(f"Warning: {warning}")


def _print_readings(readings: "list[Reading]") -> None:
    """Print how the files were parsed. Those that were parsed alike share a paragraph."""
    alike: dict[tuple[str, ...], list[Reading]] = {}
    for file in readings:
        alike.setdefault((file.layout, file.zone, file.stamp, file.bar), []).append(file)
    for values, files in alike.items():
        names = [name for file in files for name in file.names or [file.name]]
        print(first_few(names, _NAMES_SHOWN, " and {:,} more"))
        for label, value in zip(("layout", "zone", "stamp", "bar"), values, strict=True):
            print(f"  {label:<8}{value}")
        for note in list(dict.fromkeys(n for file in files for n in file.notes))[:_NOTES_SHOWN]:
            print(f"  {note}")
        print()
    if notes := [note for file in readings for note in file.passed_over]:
        print(*notes, "", sep="\n")


def _print_instruments(report: "IngestReport", settings: "Settings") -> None:
    """Print each instrument's counts, and its first and last bars on its book's clock."""
    zones = {name: book.zone for book in settings.books.values() for name in book.instruments}
    rows = [("instrument", "first bar ends", "last bar ends", "new", "revised", "unchanged")]
    for name, tally in report.instruments.items():
        first, last = (at.astimezone(zones.get(name, UTC)) for at in tally.span)
        new, revised, unchanged = (f"{n:,}" for n in (tally.new, tally.revised, tally.unchanged))
        rows.append((name, f"{first:%F %R}", f"{last:%F %R %Z}", new, revised, unchanged))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = zip(row, "<<<>>>", widths, strict=True)
        print("  ".join(f"{cell:{side}{width}}" for cell, side, width in cells))
    print()


def _print_outcome(report: "IngestReport", dry_run: bool) -> None:
    reasons = ", ".join(f"{reason}: {count:,}" for reason, count in report.reasons.most_common())
    print(
        f"{report.new:,} new, {report.revised:,} revised, {report.unchanged:,} unchanged, "
        f"{report.set_aside:,} set aside{f' ({reasons})' if reasons else ''}."
    )
    unread = [(file.name, row) for file in report.files for row in file.set_aside]
    for name, row in unread[:_ROWS_SHOWN]:
        print(f"  {name}, line {row.line}: {row.reason}: {row.text}")
    if dry_run:
        print("This was a dry run: nothing was stored.")
    elif report.import_id is None:
        print("Nothing changed.")
    else:
        print(
            f"Stored as import {report.import_id}. To take it back: rvcast undo {report.import_id}"
        )
