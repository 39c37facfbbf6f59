"""Run Prefect's own runner, which starts a process for each run of the workspace's deployments.

Each line of its input is the id of a deployment to serve. When the input closes, it ends, and so
do its runs: the store rolls back a write that is cut off, and a catch-up makes up for it.
"""

import asyncio
import os
import signal
import sys
import threading
import traceback
from queue import SimpleQueue
from typing import Any
from uuid import UUID

_POLL_SECONDS = 1


def main() -> None:
    ids = SimpleQueue[str]()
    threading.Thread(target=_read, args=(ids,), daemon=True).start()
    try:
        asyncio.run(_serve(ids))
    except Exception:  # It gives up on a server that is down, and `serve` starts another.
        traceback.print_exc(file=sys.stdout)
    _end()


async def _serve(ids: SimpleQueue[str]) -> None:
    from prefect.deployments.runner import RunnerDeployment
    from prefect.runner import Runner

    class Registered(RunnerDeployment):
        """A deployment that is there already. Applying it again would drop its coming runs."""

        async def aapply(self, *_: Any, **__: Any) -> UUID:
            return UUID(self.name)

    async def add_deployments() -> None:
        while True:
            await runner.aadd_deployment(Registered(name=await asyncio.to_thread(ids.get)))

    # There is no limit, since a run spends most of its time waiting for bars.
    runner = Runner("rvcast", _POLL_SECONDS, limit=None, pause_on_shutdown=False)
    adding = asyncio.create_task(add_deployments())
    try:
        await runner.start()
    finally:
        adding.cancel()
        ids.put("")  # This frees the thread that waits for an id.


def _read(ids: SimpleQueue[str]) -> None:
    for line in sys.stdin:
        ids.put(line.strip())
    _end()


def _end() -> None:
    sys.stdout.flush()
    os.killpg(os.getpid(), signal.SIGKILL)  # It leads the group that its runs are in.


if __name__ == "__main__":
    main()
