"""Give flows a Prefect API to run against: the workspace's own server, or an outside one."""

import atexit
import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import httpx

from rvcast.flows.child import Child
from rvcast.flows.environment import configure, server_environment
from rvcast.pipeline.common.errors import RvcastError
from rvcast.pipeline.serving.configuration import serve_state
from rvcast.pipeline.workspace.folder import Workspace
from rvcast.pipeline.workspace.state import cannot_write

_START_SECONDS = 300


class OwnServer:
    """The workspace's own Prefect server listens on loopback, and keeps its database there."""

    def __init__(self, workspace: Workspace, port: int, ui: bool) -> None:
        port = _free(port)
        self.url = f"http://127.0.0.1:{port}/api"
        self.process = Child("server", workspace, server_environment(workspace, port, ui))
        self.process.start(str(port))

    def wait_until_ready(self, stop: threading.Event) -> None:
        deadline, log = time.monotonic() + _START_SECONDS, self.process.log
        while not _answers(self.url):
            if not self.process.alive or time.monotonic() > deadline:
                raise RvcastError(
                    f"Prefect's server did not start: {log} says why. If its database is "
                    f"damaged, delete {log.parent}. That holds no forecasts."
                )
            if stop.wait(0.2):
                raise KeyboardInterrupt


@dataclass(frozen=True)
class Api:
    """The API that flows report to has no `ui` unless its pages will outlast the command."""

    ui: str | None
    server: OwnServer | None


@contextmanager
def prefect_api(
    workspace: Workspace, port: int | None = None, stop: threading.Event | None = None
) -> Iterator[Api]:
    """Within this block, flows can be imported and called.

    They report to `PREFECT_API_URL` if that is set, else to a server that lasts as this process:
    with a UI at `port`, or without a port unseen, unless a running `serve` has one to share.
    """
    with ExitStack() as stack:
        stack.callback(_restore, os.environ.copy())
        url, server = os.environ.get("PREFECT_API_URL"), None
        try:
            configure(workspace)
            if not url:
                if secret := os.environ.get("PREFECT_SERVER_API_AUTH_STRING"):
                    os.environ.setdefault("PREFECT_API_AUTH_STRING", secret)
                served = serve_state(workspace.root).api if port is None else None
                url = served if served and _answers(served) else None
            if not url:
                server = OwnServer(workspace, port or 0, ui=port is not None)
                # Not before: Prefect sends its last logs and events as the process ends.
                atexit.register(server.process.stop)
                url = server.url
        except OSError as error:
            raise cannot_write(workspace.state, error) from None
        unseen = server is not None and port is None
        os.environ["PREFECT_API_URL"] = url

        from prefect import settings

        # Prefect may have been imported before, for another workspace.
        stack.enter_context(settings.temporary_settings({settings.PREFECT_API_URL: url}))
        if server:
            server.wait_until_ready(stop or threading.Event())
            ui = None if unseen else url.removesuffix("/api")
        else:
            _check_outside(url)
            ui = _without_password(settings.Settings().ui_url or url.removesuffix("/api"))
        stack.enter_context(settings.temporary_settings({settings.PREFECT_UI_URL: ui or ""}))
        os.environ["PREFECT_UI_URL"] = ui or ""
        yield Api(ui, server)


def _free(port: int) -> int:
    """Return this port once it is free, or any for 0. A killed server takes a moment to let go."""
    deadline = time.monotonic() + 4
    while True:
        try:
            with socket.create_server(("127.0.0.1", port)) as listener:
                return int(listener.getsockname()[1])
        except OSError as error:
            if time.monotonic() > deadline:
                raise RvcastError(
                    f"Prefect's server cannot use port {port}: {os.strerror(error.errno or 0)}. "
                    "Choose another with --prefect-port, or set PREFECT_API_URL to use a server "
                    "that is already running."
                ) from None
            time.sleep(0.2)


def _answers(url: str) -> bool:
    try:
        # It is plain HTTP on loopback, and loading certificates for each try would be slow.
        return httpx.get(f"{url}/health", timeout=5, trust_env=False, verify=False).is_success
    except httpx.HTTPError:
        return False


def _check_outside(url: str) -> None:
    from prefect import get_client

    try:
        with get_client(sync_client=True) as client:
            client.read_deployments(limit=1)
    except (httpx.HTTPError, httpx.InvalidURL, RuntimeError, ValueError) as error:
        status = getattr(getattr(error, "response", None), "status_code", None)
        raise RvcastError(
            f"The Prefect server at {_without_password(url)} cannot be used "
            f"({f'status {status}' if status else type(error).__name__}). Check PREFECT_API_URL, "
            "which ends in /api, and its key; or unset it, and rvcast starts a server of its own."
        ) from None


def _without_password(url: str) -> str:
    scheme, _, rest = url.rpartition("://")
    return f"{scheme}://{rest.rpartition('@')[2]}".removeprefix("://")


def _restore(environment: dict[str, str]) -> None:
    for name in os.environ.keys() - environment.keys():
        del os.environ[name]
    os.environ |= environment
