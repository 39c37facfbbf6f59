"""Run the live flows as `serve` does while it stands in for Prefect, which needs no server."""

import os
from contextlib import contextmanager
from unittest.mock import patch

from rvcast.flows.environment import configure
from rvcast.pipeline.steps.replay import workspace_now


@contextmanager
def _standing_in(workspace, due):
    with patch.dict(os.environ):  # Prefect reads its settings when it is first imported.
        configure(workspace)
        from rvcast.flows import live, runs, tasks
    token = runs.standing_in.set(due or workspace_now(workspace))
    try:
        yield live, runs, tasks
    finally:
        runs.standing_in.reset(token)


def run_flow(name, workspace, due=None, **parameters):
    with _standing_in(workspace, due) as (live, *_):
        live.FLOWS[name].fn(str(workspace.root), **parameters)


def wait_for_bars(workspace, **ends):
    """Wait as a run does for each book's bars, and return the failures by book."""
    with _standing_in(workspace, None) as (_, runs, tasks):
        run = runs.Run("checkpoint", str(workspace.root), 0)
        list(tasks.wait_for_bars(run, ends))
        return run.errors
