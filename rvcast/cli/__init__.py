"""The `rvcast` command. Exit status: 0 done, 1 failed, 2 wrong usage."""

import io
import os
import sys
from importlib import import_module
from itertools import chain
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from rvcast.cli.common import WORKSPACE_VARIABLE, WorkspaceOption, warn
from rvcast.pipeline.common.errors import RvcastError, UsageError

# Each is a function in the module of the same name, which may have a `Command` class to parse it.
_COMMANDS = {
    "Get started": {
        "demo": "Forecast one day of a simulated market.",
        "init": "Start a workspace, from your price files or by hand.",
    },
    "Load prices": {
        "ingest": "Store the prices in files.",
        "fetch": "Get history from the configured feeds.",
        "undo": "Take back a mistaken import.",
    },
    "Forecast": {
        "forecast": "Forecast the variance still to come.",
        "risk": "Show how much some positions can lose.",
        "scenarios": "Simulate joint paths of variance to the close.",
    },
    "Judge the models": {
        "fit": "Fit both models, and print what they learned.",
        "backtest": "Score the forecasts on history, against baselines.",
        "report": "Write the track record as one HTML file.",
    },
    "Read the results": {
        "monitor": "Serve the monitor's pages alone.",
        "sql": "Query the views.",
    },
    "Run unattended": {
        "serve": "Run the schedules, the feeds and the monitor.",
        "status": "Say whether all is well.",
        "alerts": "List where alerts go, or send a test.",
    },
}


class _GroupedCommands(TyperGroup):
    """Lists the commands under their headings, which Typer does only in Rich's boxes."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        width = max(map(len, self.commands))
        for heading, summaries in _COMMANDS.items():
            with formatter.section(heading):
                formatter.write_dl([(name.ljust(width), it) for name, it in summaries.items()])


app = typer.Typer(
    cls=_GroupedCommands,
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["--help", "-h"]},
)
for _name in chain(*_COMMANDS.values()):
    _module = import_module(f"rvcast.cli.{_name}")
    app.command(cls=getattr(_module, "Command", None))(getattr(_module, _name))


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
