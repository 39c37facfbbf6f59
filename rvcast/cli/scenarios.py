"""`rvcast scenarios`."""

from pathlib import Path
from typing import Annotated

import typer

from rvcast.cli.common import WorkspaceOption, open_workspace, progress_bars, warn
from rvcast.pipeline.common.errors import UsageError


def scenarios(
    book: Annotated[
        str | None, typer.Option("--book", "-b", help="Default: the only one that has forecasts.")
    ] = None,
    at: Annotated[
        str | None,
        typer.Option(
            metavar="TIME",
            help='A stored checkpoint, as "2018-03-27 12:00": book time, unless it has an offset. '
            "Default: the newest.",
        ),
    ] = None,
    model: Annotated[
        str | None, typer.Option(help="adaptive or liouville. Default: the book's primary model.")
    ] = None,
    paths: Annotated[int, typer.Option(min=1, help="How many paths.")] = 1000,
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same paths.")] = 0,
    prices: Annotated[
        bool, typer.Option("--prices", help="Draw the prices too, in a column named price.")
    ] = False,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A .csv or .parquet file. Default: CSV on stdout."),
    ] = None,
    workspace: WorkspaceOption = None,
) -> None:
    """Simulate joint paths of variance and prices, from a stored forecast to the close."""
    from rvcast.pipeline.reporting.export import write_frames
    from rvcast.pipeline.steps.scenarios import scenarios_of

    if out is not None and out.suffix.lower() not in (".csv", ".parquet"):
        raise UsageError(f"--out must end in .csv or .parquet, not {out.name or out}.")
    found = scenarios_of(open_workspace(workspace), book, at, model, prices=prices)
    with progress_bars() as progress:
        write_frames(found.frames(paths, seed, progress), out)

    forecast = found.forecast
    if found.stale:
        warn(f"Stale: the paths of {', '.join(found.stale)} start from the last good bar.")
    warn(
        f"Simulated {paths:,} paths of {len(found.ends)} steps from the {forecast.model} forecast "
        f"for {forecast.book} at {forecast.checkpoint:%Y-%m-%d %H:%M}, with seed {seed}."
        + (f" They are in {out}." if out else "")
    )
