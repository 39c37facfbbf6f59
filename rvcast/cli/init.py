"""`rvcast init`."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer.core import TyperCommand

from rvcast.cli import read_options as option
from rvcast.cli.common import WorkspaceOption, progress_bars, warn
from rvcast.cli.ingest import print_report
from rvcast.pipeline.common.errors import RvcastError, UsageError
from rvcast.pipeline.common.listing import first_few
from rvcast.pipeline.workspace.paths import CONFIG_NAME

if TYPE_CHECKING:
    from rvcast.pipeline.steps.init.survey import Survey

_TEMPLATE = Path(__file__).with_name("template.toml")
_MORE_KEYS = "# These keys of a book are optional"


class Command(TyperCommand):
    """Lets --from take every word up to the next option, as a shell's *.csv needs."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        spread: list[str] = []
        for word in args:
            if spread[-2:-1] == ["--from"] and not word.startswith("-"):
                spread += ["--from", word]
            elif word.startswith("--from="):
                spread += word.split("=", 1)
            else:
                spread.append(word)
        return super().parse_args(ctx, spread)


def init(
    context: typer.Context,
    folder: Annotated[
        Path | None, typer.Argument(metavar="DIR", help="Default: the current folder.")
    ] = None,
    sources: Annotated[
        list[str] | None,
        typer.Option(
            "--from",
            metavar="FILE...",
            help="Write books that fit these price files, and ingest them.",
        ),
    ] = None,
    timezone: Annotated[
        str | None,
        typer.Option(
            metavar="ZONE", help="The books' zone. Default: where their hours stand still."
        ),
    ] = None,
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
    """Start a workspace: write a commented rvcast.toml, from your price files if you name any."""
    folder = folder or workspace or Path()
    if (path := folder / CONFIG_NAME).exists():
        cure = "Add to it with `rvcast ingest`" if sources else "Edit it"
        raise RvcastError(
            f"{path} already exists, and was left as it is. {cure}, or name another DIR."
        )
    if sources:
        _from_files(folder, sources, timezone, dry_run, context.params)
    elif folder.is_file() or any(
        v for k, v in context.params.items() if k not in ("folder", "workspace")
    ):
        raise UsageError("Name the price files with --from, as in: rvcast init desk --from ES.csv")
    else:
        _from_template(path)


def _from_template(path: Path) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(_TEMPLATE.read_bytes())
    except OSError as error:
        raise RvcastError(f"Cannot write {path}: {error.strerror}. Name another DIR.") from None
    print(
        f"Wrote {path}. Describe your instruments and their hours in it. Then, in that folder:\n"
        "  rvcast ingest FILE...\n  rvcast forecast\n"
        "To have the books written from your prices instead: rvcast init DIR --from FILE..."
    )


def _from_files(
    folder: Path, files: list[str], timezone: str | None, dry_run: bool, arguments: dict[str, Any]
) -> None:
    options = option.read_options(arguments)

    from rvcast.pipeline.sources.files import find_files
    from rvcast.pipeline.steps.init.config_text import config_text
    from rvcast.pipeline.steps.init.start import start_workspace
    from rvcast.pipeline.steps.init.survey import survey_files
    from rvcast.pipeline.workspace.settings.values import check_zone

    try:
        zone = timezone and check_zone(timezone)
    except ValueError as error:
        raise UsageError(f"--timezone: {error}") from None
    paths, template = find_files(files), _TEMPLATE.read_text(encoding="utf-8")
    with progress_bars() as progress:
        survey = survey_files(paths, options, zone, progress)
        more_keys = template[template.index(_MORE_KEYS) :]
        config = config_text(survey, paths, options, bool(zone), more_keys)
        started = None
        if not dry_run:
            started = start_workspace(folder, config, paths, options, survey.files, progress)
    _print_books(survey, bool(zone))
    if started is None:
        print("This was a dry run: nothing was written.")
        for warning in survey.warnings:
            warn(f"Warning: {warning}")
        return
    print_report(*started)
    where = "" if folder == Path() else f" -w {shlex.quote(str(folder))}"
    print(f"\nWrote {folder / CONFIG_NAME}. Next: rvcast forecast{where}")


def _print_books(survey: "Survey", zone_given: bool) -> None:
    from rvcast.pipeline.steps.init.findings import describe, doubts

    for name, found in survey.books.items():
        print(f"Book {name}")
        for label, value in describe(found):
            print(f"  {label:<13}{value}")
        for doubt in doubts(found, zone_given):
            print(f"  Check: {doubt}")
        print()
    if survey.too_thin:
        names = first_few(survey.too_thin, 12)
        print(f"No book was written for {names}: too few bars to show any hours.\n")
