"""`rvcast fit`."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from rvcast.cli.common import (
    BookOption,
    WorkspaceOption,
    console,
    for_each_book,
    open_workspace,
    progress_bars,
)
from rvcast.cli.printing import print_parts
from rvcast.pipeline.common.errors import RvcastError

if TYPE_CHECKING:
    from rvcast.pipeline.workspace.folder import Workspace


def fit(
    book: BookOption = None,
    as_of: Annotated[
        str | None,
        typer.Option(
            metavar="DATE", help="Use sessions before this date. Default: all that have closed."
        ),
    ] = None,
    workspace: WorkspaceOption = None,
) -> None:
    """Fit both models, store the fit, and print the parameters."""
    opened = open_workspace(workspace)
    for_each_book(opened, book, lambda name: _fit(opened, name, as_of))


def _fit(workspace: "Workspace", name: str, as_of: str | None) -> None:
    from rvcast.pipeline.market.hours.sessions import next_session
    from rvcast.pipeline.market.hours.times import parse_date
    from rvcast.pipeline.steps.fit import fit_book
    from rvcast.pipeline.store.prices.recency import latest_bar

    book = workspace.book(name)
    day = parse_date(as_of) if as_of else next_session(book, latest_bar(workspace, name)).date
    with progress_bars() as progress:
        progress(f"Fitting {name}", 0, 0)
        row = fit_book(workspace, name, day)
    if row["error"]:
        raise RvcastError(
            f'The fit of book "{name}" failed ({row["error"]}). The parameters of fit '
            f"{row['carried_from']} serve {day}. Look for odd sessions in the view daily_rv."
        )
    _show(workspace, row)


def _show(workspace: "Workspace", row: dict[str, Any]) -> None:
    from rvcast.pipeline.reporting.fit_tables import (
        describe_adaptive,
        describe_paper,
        fitted_sessions,
    )

    book, out = workspace.book(row["book"]).on(row["session_date"]), console()
    simulated = " (simulated prices)" if workspace.settings.simulated else ""
    out.print(
        f"{row['book']}: fit {row['fit_id']} for {row['session_date']}{simulated}", style="bold"
    )
    out.print(fitted_sessions(row))
    for model, describe in (("adaptive", describe_adaptive), ("liouville", describe_paper)):
        out.print(f"\n{model}", style="bold")
        print_parts(describe(row, book))
