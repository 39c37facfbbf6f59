"""`rvcast risk`, and what other commands print about risk."""

from collections.abc import Sequence
from itertools import chain, compress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rvcast.cli.common import (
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
from rvcast.pipeline.common.errors import ConfigError, UsageError

if TYPE_CHECKING:
    from rvcast.pipeline.models.risk.holdings import Holdings
    from rvcast.pipeline.sources.positions.entries import Listed
    from rvcast.pipeline.steps.risk import Valuation
    from rvcast.pipeline.workspace.folder import Workspace


def risk(
    book: Annotated[
        str | None,
        typer.Option("--book", "-b", help="One book. Default: each that has the positions."),
    ] = None,
    at: Annotated[
        str | None,
        typer.Option(metavar="TIME", help='As "2018-03-27 12:00" or 12:00. Default: the latest.'),
    ] = None,
    position: Annotated[
        list[str] | None,
        typer.Option(
            "--position",
            "-p",
            metavar="NAME=AMOUNT",
            help="A notional, as ES=5e6 or NQ=-4m. Repeat.",
        ),
    ] = None,
    lots: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=COUNT", help="Contracts, as NQ=10, or of one expiry, as NQU6=-10. Repeat."
        ),
    ] = None,
    positions: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A positions file. Default: the book's own.")
    ] = None,
    loss_limit: Annotated[
        str | None,
        typer.Option(
            "--loss-limit", "--limit", metavar="AMOUNT", help="Say how to scale them to this loss."
        ),
    ] = None,
    preview: Annotated[
        bool, typer.Option("--preview", help="Compute afresh, even if the checkpoint is on record.")
    ] = False,
    output: FormatOption = Format.TABLE,
    workspace: WorkspaceOption = None,
    horizon: HorizonOption = None,
) -> None:
    """Show how much some positions can lose: by the close, overnight, or later."""
    from rvcast.pipeline.sources.positions.amounts import parse_amount
    from rvcast.pipeline.steps.positions import listed_as_typed, listed_in_file

    if (position or lots) and positions:
        raise UsageError("Give either --position and --lots, or --positions, not both.")

    def limit_in(*currencies: str | None) -> float | None:
        if loss_limit is None:
            return None
        return abs(parse_amount(loss_limit, "--loss-limit", currencies))

    limit_in()  # A mistyped limit should not wait for a fit.
    opened = open_workspace(workspace)
    names = list(opened.settings.books) if book is None else [book]
    if position or lots:
        listed = listed_as_typed(opened, names, position or (), lots or ())
    else:
        listed = {name: listed_in_file(opened, name, positions) for name in names}
    problems = [problem for each in listed.values() for problem in each.problems]
    names = [name for name, each in listed.items() if each.entries]
    if not names and not problems:
        for text in dict.fromkeys(note.text for each in listed.values() for note in each.notes):
            warn(text)
        raise UsageError(
            f"There are no positions in {book or 'any book'}. Give --position NAME=AMOUNT, --lots "
            "NAME=COUNT or --positions FILE, or list some in a file and name it in the book, as "
            'positions = "positions.csv".'
        )

    rows: list[dict[str, object]] = []

    def answer(name: str) -> None:
        if name not in names:
            return
        found = _value(opened, name, at, listed[name], preview, horizon or ())
        problems.extend(found.held.problems)
        if found.held.portfolios:
            limit = limit_in(*found.held.portfolios.currencies)
            if output is Format.TABLE:
                _show(opened, name, found, limit)
            else:
                rows.extend(found.rows(name, opened.book(name), limit).to_dicts())
            _warn(opened, name, found)

    try:
        if len(names) > 1:
            for_each_book(opened, None, answer)
        elif names:
            answer(names[0])
    finally:  # One book's failure spares the others' rows.
        if rows:
            print_rows(list(rows[0]), (list(row.values()) for row in rows), output)
    if problems:
        raise (UsageError if position or lots else ConfigError)("\n".join(dict.fromkeys(problems)))


def show_risk(workspace: "Workspace", name: str, at: str) -> None:
    """Print the risk of the book's own portfolios."""
    from rvcast.pipeline.steps.positions import listed_in_file

    found = _value(workspace, name, at, listed_in_file(workspace, name), preview=False)
    if found.held.portfolios:
        _show(workspace, name, found, None)
        _warn(workspace, name, found)


def _value(
    workspace: "Workspace",
    name: str,
    at: str | None,
    listed: "Listed",
    preview: bool,
    horizons: Sequence[str] = (),
) -> "Valuation":
    from rvcast.pipeline.market.hours.times import parse_time
    from rvcast.pipeline.steps.risk import value_at
    from rvcast.pipeline.store.prices.recency import latest_bar

    book = workspace.book(name)
    with progress_bars() as progress:
        progress(f"Forecasting {name}", 0, 0)
        time = None if at is None else parse_time(at, book, lambda: latest_bar(workspace, name))
        return value_at(workspace, name, listed, time, preview=preview, horizons=horizons)


def _show(workspace: "Workspace", name: str, found: "Valuation", limit: float | None) -> None:
    from rvcast.pipeline.market import clock
    from rvcast.pipeline.market.hours.times import local
    from rvcast.pipeline.reporting.risk_tables import describe_risk

    book, out, law = workspace.book(name), console(), found.source.law
    parts = describe_risk(law, found.holdings, limit)
    close = local(clock.instant(law.labels.horizon_ends[0, 0]), book)[-5:]
    simulated = " (simulated prices)" if workspace.settings.simulated else ""
    out.print(
        f"Risk of {name} at {local(law.checkpoint, book)} {book.timezone}, closing at {close}"
        f"{simulated}",
        style="bold",
    )
    print_parts(parts)


def _warn(workspace: "Workspace", name: str, found: "Valuation") -> None:
    """Say where the figures came from, and what was left out or assumed."""
    from rvcast.pipeline.reporting.remarks import cut_horizons

    holdings = found.holdings
    if found.source.from_record:
        warn(
            "This is from the record that was issued then, whose bars may since have been revised "
            "or undone. --preview computes it afresh."
        )
    if found.source.unfit_record:
        warn("The record of this checkpoint is of other hours or instruments, and is not used.")
    for text in dict.fromkeys([*found.held.notes, *chain(*holdings.remarks())]):
        warn(text)
    for text in cut_horizons(workspace.book(name), holdings.labels.horizons):
        warn(text)
    _hint_at_lots(holdings)
    _warn_of_weak_inputs(workspace, name, holdings)


def _hint_at_lots(holdings: "Holdings") -> None:
    """A whole notional that is less than the price itself was probably meant as contracts."""
    held = holdings.held
    for position, price in zip(held.positions, holdings.prices[0, held.columns], strict=True):
        size, least = position.notional, max(price, price * (position.per_point or 0) / 100)
        if size and size.is_integer() and abs(size) < least:
            warn(
                f"{position.name} is a notional of {size:,.0f} in money. For that many contracts, "
                f'give --lots {position.name}={size:.0f}, or a column "quantity".'
            )
            return


def _warn_of_weak_inputs(workspace: "Workspace", name: str, holdings: "Holdings") -> None:
    from rvcast.pipeline.market.clock import instant
    from rvcast.pipeline.models.risk.labels import STATUSES
    from rvcast.pipeline.store.prices.recency import outdated_series, stored_doubts
    from rvcast.pipeline.store.reader import reading

    labels = holdings.labels
    with reading(workspace.root) as reader:
        at = instant(labels.checkpoints[0])
        doubts = stored_doubts(reader.frame, name, workspace.book(name), at)
    for sentence in doubts.sentences:
        warn(sentence)
    held = sorted(set(holdings.owners[holdings.held.listed.any(0)]))
    status = {labels.instruments[column]: STATUSES[labels.status[0, 0, column]] for column in held}
    if stale := [each for each in status if status[each] == "stale" and each not in doubts.locked]:
        warn(
            f"Stale: the newest bar of {', '.join(stale)} is missing or in doubt, so the profit "
            "counts from the last good one."
        )
    if young := [each for each in status if status[each] == "young"]:
        warn(f"Little history: the risk of {', '.join(young)} is mostly guessed from the book's.")
    is_young = labels.status[0][:, held] == STATUSES.index("young")
    if short := list(compress(labels.horizons, (is_young & ~is_young[0]).any(1))):
        warn(f"Little history for {', '.join(short)}: the ranges there are wider for it.")
    if "open" in status.values():
        warn(
            "This is the open: the gap from the previous close is not part of the figures within "
            "the session."
        )
    behind = outdated_series(workspace, name, labels.dates[0].item())
    if old := [f"{each} ({behind[each]})" for each in status if each in behind]:
        warn(
            f"Old history: the last usable session is long past for {', '.join(old)}, so the risk "
            "may be far off. Ingest the sessions since."
        )


def show_record(workspace: "Workspace", name: str) -> None:
    """Print how the price ranges and the portfolios did in the book's latest backtest."""
    from rvcast.pipeline.reporting.risk_record import describe_risk_record
    from rvcast.pipeline.steps.positions import position_problems
    from rvcast.pipeline.store.reader import reading
    from rvcast.pipeline.store.results.risk import read_risk_scores

    with reading(workspace.root) as reader:
        scores = read_risk_scores(reader, name, "backtest")
    if parts := describe_risk_record(scores):
        console().print()
        print_parts(parts)
    for problem in position_problems(workspace, name):
        warn(problem)
