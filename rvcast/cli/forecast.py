"""`rvcast forecast`."""

from collections.abc import Sequence
from datetime import timedelta
from functools import partial
from typing import TYPE_CHECKING, Annotated

import typer

from rvcast.cli.common import (
    BookOption,
    WorkspaceOption,
    console,
    for_each_book,
    open_workspace,
    progress_bars,
    warn,
)
from rvcast.cli.formats import Format, FormatOption, print_rows
from rvcast.cli.horizons import HorizonOption
from rvcast.cli.printing import print_parts

if TYPE_CHECKING:
    from rvcast.pipeline.steps.checkpoint import Issued
    from rvcast.pipeline.workspace.folder import Workspace

_MOST_SERIES_IN_FULL = 6


def forecast(
    book: BookOption = None,
    at: Annotated[
        str | None,
        typer.Option(
            metavar="TIME",
            help='As "2018-03-27 12:00" in book time, or "12:00" for the latest session. '
            "Default: the latest bar.",
        ),
    ] = None,
    preview: Annotated[
        bool, typer.Option("--preview", help="Compute afresh and print, but do not store.")
    ] = False,
    workspace: WorkspaceOption = None,
    horizon: HorizonOption = None,
    output: FormatOption = Format.TABLE,
) -> None:
    """Forecast the variance still to come: fit if need be, store and print."""
    from rvcast.pipeline.reporting.readout import for_programs

    opened = open_workspace(workspace)
    rows: list[dict[str, object]] = []

    def answer(name: str) -> None:
        wider = opened.with_horizons(name, horizon or ())
        added = wider.book(name) != opened.book(name)
        issued = _forecast(wider, name, at, preview or added)
        if issued.outcome == "already issued" and set(horizon or ()) - set(issued.rows["horizon"]):
            issued = _forecast(wider, name, issued.checkpoint.isoformat(), preview=True)
        if output is Format.TABLE:
            _show(wider, issued, horizon or ())
        else:
            rows.extend(for_programs(issued.rows, wider.book(name)).to_dicts())
        _warn(wider, issued)
        if added and not preview:
            warn("With --horizon nothing is stored. To keep one, list it in the book's horizons.")

    try:
        for_each_book(opened, book, answer)
    finally:  # One book's failure spares the others' rows.
        if rows:
            print_rows(list(rows[0]), (list(row.values()) for row in rows), output)


def _forecast(workspace: "Workspace", name: str, at: str | None, preview: bool) -> "Issued":
    from rvcast.pipeline.market import clock
    from rvcast.pipeline.market.hours.sessions import next_session
    from rvcast.pipeline.market.hours.times import local, parse_time
    from rvcast.pipeline.steps.checkpoint import issue
    from rvcast.pipeline.store.prices.recency import is_far_from_bars, latest_bar

    book = workspace.book(name)
    latest = partial(latest_bar, workspace, name)
    time = latest() if at is None else parse_time(at, book, latest)
    if at is None and (coming := next_session(book, time)).opens > time:
        warn(
            f"The latest bar closes its session, so this is the forecast one bar before. For the "
            f'next open, add --at "{local(coming.opens, book)}".'
        )
        time -= timedelta(seconds=1)
    if time > clock.now() and not preview:
        warn("That time has not come, so this is a preview: storing it would block the real one.")
        preview = True
    if not preview and is_far_from_bars(workspace, name, next_session(book, time).date):
        warn(
            "No bars lie in that session or just before it, so this is a preview. Check the date: "
            f"the latest bar ends at {local(latest(), book)}."
        )
        preview = True
    with progress_bars() as progress:
        progress(f"Fitting and forecasting {name}", 0, 0)
        issued = issue(workspace, name, time, preview=preview)
    if at is not None and issued.checkpoint != time:
        warn(f"Using the last grid time before {at}: {local(issued.checkpoint, book)}.")
    return issued


def _show(workspace: "Workspace", issued: "Issued", asked: Sequence[str]) -> None:
    import polars as pl

    from rvcast.pipeline.market.hours.times import local
    from rvcast.pipeline.models.condition import pair_correlations
    from rvcast.pipeline.reporting.readout import later_ends, readout_tables, units
    from rvcast.pipeline.reporting.remarks import events_line, on_liouvilles_bands
    from rvcast.pipeline.store.results.fits import what_the_fit_knew
    from rvcast.pipeline.workspace.settings.horizons import DAY

    book, out, rows = workspace.book(issued.book), console(), issued.rows
    simulated = " (simulated prices)" if workspace.settings.simulated else ""
    out.print(
        f"{issued.book} at {local(issued.checkpoint, book)} {book.timezone}, closing at "
        f"{local(issued.session.closes, book)[-5:]}{simulated}",
        style="bold",
    )
    events, _, method = what_the_fit_knew(workspace.root, rows["fit_id"][0])
    print_parts(
        filter(
            None,
            (units(book), later_ends(rows, book), events_line(events, book, issued.checkpoint)),
        )
    )
    in_full = len(book.series) <= _MOST_SERIES_IN_FULL
    # In the last step every length is `rest` again, and what matters comes after the close.
    last_step = issued.session.steps_done(issued.checkpoint) == len(issued.session.ends) - 1
    lengths = book.horizon_bars if not in_full or (last_step and book.past_close) else ()
    hidden = {*lengths, *[DAY] * (not in_full)} - set(asked)
    for model, made in readout_tables(rows.filter(~pl.col("horizon").is_in(hidden)), book).items():
        print_parts([made])
        if pairs := pair_correlations(rows, model):
            values = [value for _, _, value in pairs]
            listed = ", ".join(f"{a} and {b} {value:.2f}" for a, b, value in pairs)
            summary = listed if len(pairs) <= 3 else f"{min(values):.2f} to {max(values):.2f}"
            out.print(f"Correlation of the variances to the close: {summary}")
    out.print()
    if bands := on_liouvilles_bands(method, book):
        out.print(bands)
    if issued.outcome == "stored":
        out.print(f'Stored with fit {rows["fit_id"][0]}. Try: rvcast sql "FROM latest_forecasts"')


def _warn(workspace: "Workspace", issued: "Issued") -> None:
    """Say what is amiss with a forecast, and whether it came from the record."""
    from rvcast.pipeline.market.hours.calendars import calendar_warning
    from rvcast.pipeline.market.hours.times import local
    from rvcast.pipeline.reporting.remarks import cautions, cut_horizons
    from rvcast.pipeline.store.prices.recency import outdated_series, stored_doubts
    from rvcast.pipeline.store.reader import reading
    from rvcast.pipeline.store.results.fits import what_the_fit_knew

    book, rows = workspace.book(issued.book), issued.rows
    _, series, _ = what_the_fit_knew(workspace.root, rows["fit_id"][0])
    with reading(workspace.root) as reader:
        doubts = stored_doubts(reader.frame, issued.book, book, issued.checkpoint)
    for caution in (*cautions(rows, series, doubts), *cut_horizons(book), *issued.warnings):
        warn(caution)
    if beyond := calendar_warning(
        book, max(rows["horizon_end"]).astimezone(book.zone).date(), notice=timedelta(0)
    ):
        warn(beyond)
    if behind := outdated_series(workspace, issued.book, issued.session.date):
        listed = ", ".join(f"{name} ({day})" for name, day in behind.items())
        warn(
            f"Old history: the last usable session is long past for {listed}, so the forecast may "
            "be far off. Ingest the sessions since; the view daily_rv says why any are left out."
        )
    if issued.outcome == "already issued":
        warn(
            f"This is the record issued at {local(rows['issued_at'][0], book)}. To see what "
            "today's bars and settings would give, add --preview."
        )
