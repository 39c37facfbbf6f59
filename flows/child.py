"""Start and stop Prefect's server and runner, as processes that never outlive their parent.

Each ends when its input closes, which the system sees to however the parent ends.
"""

import os
import signal
import subprocess
import sys
from collections.abc import Mapping
from contextlib import suppress

from rvcast.pipeline.workspace.folder import Workspace


class Child:
    """A child runs `flows/NAME_process.py`. With `echo`, it shares the parent's stderr."""

    def __init__(
        self, name: str, workspace: Workspace, environment: Mapping[str, str], echo: bool = False
    ) -> None:
        self.log = workspace.state / "prefect" / f"{name}.log"
        # -P, since the current folder may well hold modules of the user's own.
        self._command = [sys.executable, "-P", "-m", f"rvcast.flows.{name}_process"]
        self._environment, self._echo = environment, echo
        self._arguments: tuple[str, ...] = ()
        self._process: subprocess.Popen[bytes] | None = None

    @property
    def alive(self) -> bool:
        return self._process is not None and self._process.poll() is None

    def start(self, *arguments: str) -> None:
        """Start it, or start it again with the same arguments."""
        self.stop()
        self._arguments = arguments or self._arguments
        with self.log.open("wb") as log:
            self._process = subprocess.Popen(
                [*self._command, *self._arguments],
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=None if self._echo else log,
                cwd=self.log.parent,
                env=self._environment,
                start_new_session=True,  # So that Ctrl-C leaves it to the parent to end it.
            )

    def send(self, line: str) -> None:
        with suppress(BrokenPipeError):  # Whoever starts it again sends the line again.
            if self._process and self._process.stdin:
                self._process.stdin.write(f"{line}\n".encode())

    def stop(self) -> None:
        """End it, and every process that it has started."""
        if process := self._process:
            self._process = None
            with suppress(subprocess.TimeoutExpired):
                process.communicate(timeout=10)  # This closes its input.
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
