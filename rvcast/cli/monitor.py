"""`rvcast monitor`."""

from typing import Annotated

import typer

from rvcast.cli.common import WorkspaceOption, open_workspace, warn
from rvcast.cli.serve import PortOption, monitor_at, stop_on_signals


def monitor(
    port: PortOption = 8050,
    host: Annotated[
        str,
        typer.Option(
            metavar="ADDRESS", help="Where to listen. Beyond loopback, set RVCAST_MONITOR_TOKEN."
        ),
    ] = "127.0.0.1",
    workspace: WorkspaceOption = None,
) -> None:
    """Serve the monitor's pages and its JSON API, and schedule nothing."""
    with stop_on_signals() as stop, monitor_at(open_workspace(workspace), host, port) as url:
        print(f"Monitor: {url}", flush=True)
        warn("Ctrl-C stops.")
        stop.wait()
