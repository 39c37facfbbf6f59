"""The command `rvcast demo` forecasts one day of a simulated market."""

import os
import shlex
import threading
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rvcast.cli.common import WORKSPACE_VARIABLE, console, progress_bars, table, warn
from rvcast.cli.serve import HostOption, PortOption, PrefectPortOption, monitor_at, stop_on_signals

if TYPE_CHECKING:
    from rvcast.pipeline.serving.demo import Market

_PAUSE_SECONDS = 1.0


def demo(
    serve: Annotated[
        bool,
        typer.Option("--serve", help="Replay the day under the monitor and Prefect's UI."),
    ] = False,
    port: PortOption = 8050,
    prefect_port: PrefectPortOption = 4200,
    host: HostOption = "127.0.0.1",
    workspace: Annotated[
        Path,
        typer.Option(
            "--workspace",
            "-w",
            metavar="DIR",
            envvar=WORKSPACE_VARIABLE,
            help="A new folder, or the demo's own.",
        ),
    ] = Path("rvcast-demo"),
) -> None:
    """Simulate three years of FTSE and DAX futures, and forecast one day of them."""
    from rvcast.flows.server import prefect_api
    from rvcast.pipeline.serving.configuration import sole_server
    from rvcast.pipeline.serving.demo import claim, simulate_market, start_afresh

    root = claim(workspace)
    os.environ.pop("PREFECT_API_URL", None)  # Simulated runs do not belong on a desk's server.
    with ExitStack() as stack:
        stop = stack.enter_context(stop_on_signals()) if serve else threading.Event()
        stack.enter_context(sole_server(root))
        opened = start_afresh(root, every="5m" if serve else "30m")
        warn(f"Simulating three years of FTSE and DAX futures in {workspace} ...")
        market = simulate_market(opened)
        monitor = stack.enter_context(monitor_at(opened, host, port)) if serve else None
        warn("Starting Prefect ...")
        api = stack.enter_context(prefect_api(opened, prefect_port if serve else None, stop))
        _load_history(market)
        if serve:
            print(f"Monitor: {monitor}\nPrefect: {api.ui}", flush=True)
        _replay(market, _PAUSE_SECONDS if serve else 0, stop)
        if not stop.is_set():
            _show_day(market)
            _show_risk(market)
            _show_next_steps(workspace, serve)
        if serve:
            warn("The replay is over. The pages stay up until you press Ctrl-C.")
            stop.wait()


def _load_history(market: "Market") -> None:
    from rvcast.flows.demo import load_history

    warn("Running the ingest and backtest flows over the history ...")
    load_history(market)


def _replay(market: "Market", pause: float, stop: threading.Event) -> None:
    from rvcast.flows.demo import day_of, replay

    warn(f"Running the flows over {market.session.date}: prepare, checkpoints, settle ...")
    with progress_bars() as progress:
        total = len(day_of(market))
        progress("Replaying", 0, total)
        for done, _ in enumerate(replay(market, pause, stop), 1):
            progress("Replaying", done, total)


def _show_day(market: "Market") -> None:
    from rvcast.pipeline.market.hours.times import local
    from rvcast.pipeline.serving.demo import BOOK, backtest_verdict, day_readout

    book, out = market.workspace.book(BOOK), console()
    out.print(
        f"\nVolatility until the close at {local(market.session.closes, book)} (simulated prices)",
        style="bold",
    )
    out.print("Annualised: each checkpoint's forecast, its 90% band, and what then happened.\n")
    made = table(
        "London",
        *(title for name in book.instruments for title in (name, "band", "actual")),
        "pair",
        "actual",
    )
    for time, rows in day_readout(market).items():
        cells = []
        for name in book.series:
            row = rows[name]
            band = [f"{100 * row['vol_q05']:.1f}-{row['vol_q95']:.1%}"] * (name in book.instruments)
            cells += [f"{row['vol']:.1%}", *band, f"{row['vol_actual']:.1%}"]
        made.add_row(time, *cells)
    out.print(made)
    out.print("pair is long FTSE and short DAX, in equal amounts.\n")
    out.print(f"Over the simulated half year before, {backtest_verdict(market)}")


def _show_risk(market: "Market") -> None:
    from rvcast.cli.risk import show_risk
    from rvcast.pipeline.serving.demo import BOOK

    print("\npositions.csv holds a pair: long 5 million of FTSE, and short 4 million of DAX.\n")
    show_risk(market.workspace, BOOK, f"{market.session.date} 12:00")


def _show_next_steps(folder: Path, serving: bool) -> None:
    where = f"--workspace {shlex.quote(str(folder))}"
    print(
        f"\nEvery forecast is in {folder / 'forecasts.duckdb'}, which any DuckDB client can open "
        "read-only. Try:\n"
        f'  rvcast sql {where} "SELECT instrument, horizon, annualised_vol FROM latest_forecasts"\n'
        f'  rvcast forecast {where} --at "2025-11-12 14:35"\n'
        f'  rvcast risk {where} --at "2025-11-12 14:35" --position FTSE=2e6'
        + ("" if serving else f"\n  rvcast demo {where} --serve"),
        flush=True,
    )
