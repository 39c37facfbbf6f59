"""The `rvcast` command. Exit status: 0 done, 1 failed, 2 wrong usage."""

import io
import os
import sys
from importlib import import_module
from typing import Annotated

import typer

from rvcast.cli.common import WORKSPACE_VARIABLE, WorkspaceOption, warn
from rvcast.pipeline.common.errors import RvcastError, UsageError

# Each is a function in the module of the same name, which may have a `Command` class to parse it.
_COMMANDS = {
    "demo": "Forecast one day of a simulated market.",
    "init": "Start a workspace, from your price files or by hand.",
    "ingest": "Store the prices in files.",
    "fetch": "Get history from the configured feeds.",
    "undo": "Take back a mistaken import.",
    "fit": "Fit both models, and print what they learned.",
    "forecast": "Forecast the variance still to come.",
    "risk": "Show how much some positions can lose by the close.",
    "backtest": "Score the forecasts on history, against baselines.",
    "sql": "Query the views.",
    "scenarios": "Simulate joint paths of variance to the close.",
    "serve": "Run unattended: schedules, feeds and the monitor.",
    "status": "Say whether all is well.",
    "alerts": "List where alerts go, or send a test.",
    "monitor": "Serve the monitor's pages alone.",
    "report": "Write the track record as one HTML file.",
}

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["--help", "-h"]},
)
for _name, _summary in _COMMANDS.items():
    _module = import_module(f"rvcast.cli.{_name}")
    app.command(cls=getattr(_module, "Command", None), short_help=_summary)(getattr(_module, _name))


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"rvcast {version('rvcast')}")
        raise typer.Exit


@app.callback()
def _before_any_command(
    workspace: WorkspaceOption = None,
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Forecast how much variance is still to come today. Start with `rvcast demo`."""
    if workspace is not None:
        os.environ[WORKSPACE_VARIABLE] = str(workspace)


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # For terminals that are not UTF-8.
    try:
        app(prog_name="rvcast")
    except RvcastError as error:
        warn(f"rvcast: {error}")
        sys.exit(2 if isinstance(error, UsageError) else 1)
