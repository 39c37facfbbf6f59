"""The command `rvcast serve` runs a workspace unattended."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import TYPE_CHECKING, Annotated

import typer

from rvcast.cli.common import WorkspaceOption, open_workspace
from rvcast.pipeline.common.errors import RvcastError

if TYPE_CHECKING:
    from rvcast.pipeline.workspace.folder import Workspace

PortOption = Annotated[
    int, typer.Option(metavar="P", min=0, max=65_535, help="The monitor's port.")
]
PrefectPortOption = Annotated[
    int, typer.Option(metavar="Q", min=0, max=65_535, help="The port of Prefect's API and UI.")
]
HostOption = Annotated[
    str, typer.Option(metavar="ADDRESS", help="The monitor's address. Prefect stays on loopback.")
]


def serve(
    port: PortOption = 8050,
    prefect_port: PrefectPortOption = 4200,
    host: HostOption = "127.0.0.1",
    workspace: WorkspaceOption = None,
) -> None:
    """Run every book's schedule, the feeds, the monitor and Prefect, until stopped."""
    with stop_on_signals() as stop:
        _serve(open_workspace(workspace), host, port, prefect_port, stop)


def _serve(
    workspace: "Workspace", host: str, port: int, prefect_port: int, stop: threading.Event
) -> None:
    from rvcast.flows.server import prefect_api
    from rvcast.pipeline.health.alerts import Alerter
    from rvcast.pipeline.serving.configuration import sole_server
    from rvcast.pipeline.serving.runs import log, log_to_stderr
    from rvcast.pipeline.steps.fetch.feeds import vendors_of
    from rvcast.pipeline.steps.replay import replay_clock
    from rvcast.pipeline.workspace.state import cannot_write

    if replay_clock(workspace):
        raise RvcastError(
            f"{workspace.root} is the demo's, and its clock stands on a simulated day. Run "
            "`rvcast demo --serve`, or start a workspace of your own with `rvcast init DIR`."
        )
    try:
        workspace.inbox.mkdir(exist_ok=True)
    except OSError as error:
        raise cannot_write(workspace.inbox, error) from None
    vendors_of(workspace)
    alerter = Alerter(workspace)
    log_to_stderr()
    with sole_server(workspace.root), monitor_at(workspace, host, port) as monitor:
        log.info("Starting Prefect")
        with prefect_api(workspace, prefect_port, stop) as api:
            from rvcast.flows.watchdog import Watchdog

            watchdog = Watchdog(workspace, api, stop)
            print(
                f"Serving {', '.join(workspace.settings.books)}. Ctrl-C stops.\n"
                f"Monitor: {monitor}\nPrefect: {api.ui}\nInbox:   {workspace.inbox}\n"
                f"SQL:     {workspace.catalogue}",
                flush=True,
            )
            watchdog.run(alerter)
    log.info("Stopped")
    # A thread may be at work, for which Python would wait. A write that is cut off is rolled back.
    os._exit(0)


def monitor_at(workspace: "Workspace", host: str, port: int) -> AbstractContextManager[str]:
    from rvcast.monitor.server import running

    return running(workspace, host=host, port=port)


@contextmanager
def stop_on_signals() -> Iterator[threading.Event]:
    """Ctrl-C or SIGTERM sets the event, which asks for an orderly stop. A second ends at once."""
    stop, signals = threading.Event(), (signal.SIGINT, signal.SIGTERM)

    def ask(number: int, _: object) -> None:
        signal.signal(number, signal.SIG_DFL)
        # Not from here: the code that the signal has interrupted may hold the event's lock.
        threading.Thread(target=stop.set).start()

    before = [signal.signal(number, ask) for number in signals]
    try:
        yield stop
    except KeyboardInterrupt:  # How a start-up that was asked to stop gives up.
        pass
    finally:
        for number, handler in zip(signals, before, strict=True):
            signal.signal(number, handler)
