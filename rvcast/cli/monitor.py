"""`rvcast monitor`."""

import signal
import time
from contextlib import suppress
from typing import Annotated

import typer

from rvcast.cli.common import WorkspaceOption, open_workspace, warn


def monitor(
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 takes any free port.")] = 8050,
    host: Annotated[
        str,
        typer.Option(
            metavar="ADDRESS", help="Where to listen. Beyond loopback, set RVCAST_MONITOR_TOKEN."
        ),
    ] = "127.0.0.1",
    workspace: WorkspaceOption = None,
) -> None:
    """Serve the monitor's pages and its JSON API, and schedule nothing."""
    from rvcast.monitor.server import running

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt), running(open_workspace(workspace), host, port) as url:
        print(url, flush=True)
        warn("The monitor is running. Press Ctrl-C to stop it.")
        while True:
            time.sleep(3600)
