"""`rvcast backtest`."""

import re
from dataclasses import astuple
from importlib.util import find_spec
from typing import TYPE_CHECKING, Annotated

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
from rvcast.cli.risk import show_record
from rvcast.pipeline.common.errors import RvcastError, UsageError

if TYPE_CHECKING:
    import polars as pl

    from rvcast.pipeline.evaluation.plan import Schedule
    from rvcast.pipeline.workspace.folder import Workspace


def backtest(
    book: BookOption = None,
    every: Annotated[str, typer.Option(metavar="LENGTH", help="Time between checkpoints.")] = "30m",
    refit_every: Annotated[int, typer.Option(metavar="N", help="Sessions between refits.")] = 5,
    warm_up: Annotated[
        int, typer.Option(metavar="N", help="Sessions of history before the first forecast.")
    ] = 250,
    dask: Annotated[
        str | None,
        typer.Option(metavar="CLUSTER", help="Run on Dask: local, or tcp://HOST:PORT."),
    ] = None,
    reference: Annotated[
        str, typer.Option(metavar="MODEL", help="The model that the others are compared with.")
    ] = "har_accrued",
    workspace: WorkspaceOption = None,
) -> None:
    """Walk forward through history, store the forecasts, and score them against baselines."""
    from rvcast.pipeline.evaluation.plan import Schedule
    from rvcast.pipeline.models.outputs.forecast_rows import MODELS
    from rvcast.pipeline.reporting.comparison import check_reference
    from rvcast.pipeline.steps import backtest as steps

    check_reference(reference, MODELS)
    opened, schedule = open_workspace(workspace), Schedule(every, refit_every, warm_up)

    if dask is not None:
        for name, scores in _on_dask(opened, book, schedule, dask).items():
            show(opened, name, scores, reference)
        return

    def run(name: str) -> None:
        with progress_bars() as progress:
            scores = steps.backtest(opened, name, schedule, progress)
        show(opened, name, scores, reference)

    for_each_book(opened, book, run)


def _on_dask(
    workspace: "Workspace", book: str | None, schedule: "Schedule", cluster: str
) -> dict[str, "pl.DataFrame"]:
    from rvcast.flows.server import prefect_api

    if not re.fullmatch(r"local|(tcp|tls)://\S+:\d{1,5}", cluster):
        raise UsageError(
            f'--dask takes local, or an address such as tcp://HOST:8786, not "{cluster}".'
        )
    if find_spec("prefect_dask") is None:
        raise RvcastError(
            '--dask needs the extra "dask". In the checkout, run: pip install ".[dask]"'
        )
    names: list[str] = []
    for_each_book(workspace, book, names.append)
    for name in names:
        schedule.check(workspace.book(name))
    with progress_bars() as progress, prefect_api(workspace):
        from rvcast.flows.backtest import backtest as flow

        progress("Backtesting on Dask", 0, 0)
        every, refit_every, warm_up = astuple(schedule)
        return flow(str(workspace.root), names, every, refit_every, warm_up, cluster)


def show(workspace: "Workspace", name: str, scores: "pl.DataFrame", reference: str) -> None:
    from rvcast.pipeline.reporting.backtest_tables import describe_backtest
    from rvcast.pipeline.reporting.comparison import pooled
    from rvcast.pipeline.reporting.left_out import describe_left_out, sessions_scored
    from rvcast.pipeline.store.reader import reading
    from rvcast.pipeline.store.results.scores import read_left_out

    with reading(workspace.root) as reader:
        left_out = read_left_out(reader, name)
    simulated = " (simulated prices)" if workspace.settings.simulated else ""
    compared = pooled(scores, book := workspace.book(name))
    scored = sessions_scored(compared["session_date"].unique().to_list(), left_out)
    console().print(f"{name}: {scored}{simulated}", style="bold")
    tables = [] if compared.is_empty() else describe_backtest(scores, book, reference=reference)
    details = "See the views scores, backtest_forecasts, baseline_forecasts and backtest_left_out."
    print_parts([*tables, "", *describe_left_out(left_out), details])
    show_record(workspace, name)
