"""What commands share: options, the terminal, and progress bars.

Every command's module is imported for `rvcast --help`, so each imports the pipeline only inside
its function.
"""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rvcast.pipeline.common.errors import RvcastError
from rvcast.pipeline.common.progress import Progress, silent

if TYPE_CHECKING:
    from rich.console import Console
    from rich.table import Table

    from rvcast.pipeline.workspace.folder import Workspace

WORKSPACE_VARIABLE = "RVCAST_WORKSPACE"

WorkspaceOption = Annotated[
    Path | None,
    typer.Option(
        "--workspace",
        "-w",
        metavar="DIR",
        envvar=WORKSPACE_VARIABLE,
        help="The folder with rvcast.toml. Default: the current one.",
    ),
]
BookOption = Annotated[
    str | None, typer.Option("--book", "-b", help="One book. Default: each that has bars.")
]


def open_workspace(folder: Path | None) -> "Workspace":
    from rvcast.pipeline.workspace.folder import Workspace

    return Workspace.open(folder or Path())


def for_each_book(workspace: "Workspace", book: str | None, work: Callable[[str], None]) -> None:
    """Do the work for the named book, or for each that has bars. One's failure spares the rest."""
    from rvcast.pipeline.store.prices.recency import books_with_bars

    if book is not None:
        workspace.book(book)
        work(book)
        return
    names = books_with_bars(workspace)
    if idle := [name for name in workspace.settings.books if name not in names]:
        warn(f"Skipping books that have no bars: {', '.join(idle)}.")
    failures = []
    for name in names:
        try:
            work(name)
        except RvcastError as error:
            failures.append(error)
    if len(failures) == 1:
        raise failures[0]
    if failures:
        raise RvcastError("\n".join(map(str, failures)))


def console(*, stderr: bool = False) -> "Console":
    """A console that prints text as it is: no markup, so users' brackets stay brackets."""
    from rich.console import Console

    stream = sys.stderr if stderr else sys.stdout
    width = None if stream.isatty() else int(os.environ.get("COLUMNS") or 10_000)
    return Console(file=stream, markup=False, highlight=False, emoji=False, width=width)


def table(*columns: str, text_columns: int = 1) -> "Table":
    """A plain table: this many columns of text on the left, then numbers."""
    from rich import box
    from rich.table import Table

    made = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for number, name in enumerate(columns):
        made.add_column(name, justify="left" if number < text_columns else "right", overflow="fold")
    return made


def warn(message: str) -> None:
    print(message, file=sys.stderr)


@contextmanager
def progress_bars(*, keep_output_clear: bool = False) -> Iterator[Progress]:
    """A bar on stderr for each task reported, if stderr is a terminal.

    With `keep_output_clear`, what is printed meanwhile goes above the bars.
    """
    if not sys.stderr.isatty():
        yield silent
        return
    from rich import progress

    tasks: dict[str, progress.TaskID] = {}
    with progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        console=console(stderr=True),
        transient=True,
        redirect_stdout=keep_output_clear and sys.stdout.isatty(),
    ) as bars:

        def report(task: str, done: int, total: int) -> None:
            if task not in tasks:
                tasks[task] = bars.add_task(task)
            bars.update(tasks[task], completed=done, total=total or None)

        yield report
