"""The command `rvcast status` reports a workspace's health."""

from pathlib import Path

import typer

from rvcast.cli.common import WorkspaceOption


def status(workspace: WorkspaceOption = None) -> None:
    """Say whether all is well. If not, say why and how to mend it, and exit with 1."""
    from rvcast.pipeline.health import check, warnings
    from rvcast.pipeline.serving.configuration import in_force
    from rvcast.pipeline.steps.replay import replay_clock
    from rvcast.pipeline.workspace.paths import find_root

    opened = in_force(find_root(workspace or Path()))
    problems, warned = check(opened), warnings(opened)
    if replayed := replay_clock(opened):
        print(f"This is the demo's simulated day. Its clock stands at {replayed:%F %R} UTC.")
    for name in (None, *opened.settings.books):
        found = [problem for problem in problems if problem.book == name]
        listed = found + [warning for warning in warned if warning.book == name]
        if listed or (name and all(problem.kind != "store" for problem in problems)):
            print(f"{name or 'workspace'}: {'UNHEALTHY' if found else 'healthy'}")
        for problem in listed:
            kind = "warning, " * problem.warning + problem.kind.replace("_", " ")
            print(f"  {kind}: {problem.message}\n    {problem.cure}")
    if problems:
        raise typer.Exit(1)
