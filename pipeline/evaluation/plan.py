"""Plan a backtest from a book's rows of the grid: which refit serves which sessions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from itertools import groupby, pairwise
from numbers import Integral
from typing import Self

import numpy as np
import polars as pl

from rvcast.pipeline.common.arrays import Ints
from rvcast.pipeline.common.errors import NotEnoughHistory, UsageError
from rvcast.pipeline.evaluation.left_out import session_verdicts
from rvcast.pipeline.market.grid import Grid
from rvcast.pipeline.market.hours.events import Event, ScheduledEvent, place_events
from rvcast.pipeline.market.hours.sessions import Session, checkpoints, sessions
from rvcast.pipeline.market.measures.continuous import ContinuousSeries
from rvcast.pipeline.models.ahead.calendar import PastTheClose
from rvcast.pipeline.models.fitting import check_spreads, counted_dates, history_of, why_so_few
from rvcast.pipeline.models.inputs.history import MIN_SESSIONS
from rvcast.pipeline.models.inputs.spec import Spec
from rvcast.pipeline.models.risk.portfolios import Portfolios
from rvcast.pipeline.workspace.settings import Book
from rvcast.pipeline.workspace.settings.values import minutes

_MOST_SESSIONS = 2**31 - 1  # The store keeps a schedule in 32 bits.


@dataclass(frozen=True)
class Schedule:
    """The time between checkpoints, the sessions between refits, and those before the first."""

    every: str = "30m"
    refit_every: int = 5
    warm_up: int = 250

    def check(self, book: Book) -> None:
        """Raise a UsageError unless this book can keep the schedule."""
        try:
            length = minutes(str(self.every))
        except ValueError as error:
            raise UsageError(f"--every: {error}") from None
        if length % book.bar_minutes:
            raise UsageError(f"--every must be a multiple of the book's bar, {book.bar}.")
        if not isinstance(self.refit_every, Integral) or not isinstance(self.warm_up, Integral):
            raise UsageError("--refit-every and --warm-up are whole numbers of sessions.")
        if self.refit_every < 1:
            raise UsageError("--refit-every must be at least 1.")
        if max(self.refit_every, self.warm_up) > _MOST_SESSIONS:
            raise UsageError(
                f"--refit-every and --warm-up must be at most {_MOST_SESSIONS:,}. To fit only "
                "once, give --refit-every that many."
            )
        if self.warm_up < MIN_SESSIONS:
            raise UsageError(f"--warm-up must be at least {MIN_SESSIONS}, which a fit needs.")


@dataclass(frozen=True, eq=False)
class Era:
    """One set of a book's hours, with the whole history laid on them."""

    spec: Spec
    history: Grid
    events: tuple[Event, ...]


@dataclass(frozen=True, eq=False)
class Days:
    """S consecutive sessions that have the same steps, and C checkpoints at the same places."""

    grid: Grid
    steps: Ints  # (C,) steps that have ended at each checkpoint
    times: Ints  # (S, C) the checkpoints, in microseconds
    ends: Ints  # (S, K) the ends of the steps


@dataclass(frozen=True, eq=False)
class Block:
    """The sessions that one refit serves."""

    era: int
    days: list[Days]


@dataclass(frozen=True, eq=False)
class BacktestPlan:
    """One book's backtest, or a period of it."""

    book: str
    eras: list[Era]
    blocks: list[Block]
    verdicts: pl.DataFrame  # Of every session after the warm-up, by `session_verdicts`.
    prices: ContinuousSeries  # Outcomes are read from these.
    beyond: PastTheClose | None
    portfolios: Portfolios | None = None  # They are held throughout.

    def split(self, parts: int) -> list[Self]:
        """Make plans over consecutive ranges of dates, whose results together are this one's."""
        ranges = np.array_split(np.arange(len(self.blocks)), min(parts, len(self.blocks)))
        periods = [self.blocks[part[0] : part[-1] + 1] for part in ranges]
        lasts = [blocks[-1].days[-1].grid.dates[-1].item() for blocks in periods]
        spans = pairwise([date.min, *lasts])
        return [self._over(blocks, *span) for blocks, span in zip(periods, spans, strict=True)]

    def _over(self, blocks: list[Block], after: date, last: date) -> Self:
        verdicts = self.verdicts.filter(pl.col("session_date").is_between(after, last, "right"))
        end = np.datetime64(last)
        eras = [replace(e, history=e.history.sessions(e.history.dates <= end)) for e in self.eras]
        return replace(self, eras=eras, blocks=blocks, verdicts=verdicts)


def plan_backtest(
    rows: pl.DataFrame,
    findings: pl.DataFrame,
    name: str,
    book: Book,
    scheduled: Sequence[ScheduledEvent],
    schedule: Schedule,
    portfolios: Portfolios | None = None,
) -> BacktestPlan:
    """Plan to forecast each session with bars after the warm-up: none was known to be faulty."""
    schedule.check(book)
    by_date = {
        day: part for (day,), part in rows.partition_by("session_date", as_dict=True).items()
    }
    latest = book.on(max(by_date)) if by_date else book
    history = history_of(rows, latest)
    if len(counted := counted_dates(history)) <= schedule.warm_up:
        lower = f" Or lower --warm-up, to {MIN_SESSIONS} at least." * (len(counted) > MIN_SESSIONS)
        raise NotEnoughHistory(
            f'Book "{name}" has {len(counted)} informative sessions, and the warm-up takes '
            f"{schedule.warm_up}. {why_so_few(rows, findings, name, book)}{lower}"
        )
    check_spreads(history, name, book)

    later = sessions(book, counted[schedule.warm_up - 1], max(by_date))[1:]
    served = (session for session in later if session.date in by_date)
    numbers: dict[tuple[str, ...], int] = {}
    eras: list[Era] = []
    blocks = []
    for hours, group in groupby(served, lambda session: book.on(session.date).hours):
        run = list(group)
        in_force = book.on(run[0].date)
        if hours not in numbers:
            numbers[hours] = len(eras)
            past = history if hours == latest.hours else history_of(rows, in_force)
            events = place_events(scheduled, in_force, past.dates[0].item(), max(by_date))
            eras.append(Era(Spec.of(in_force), past, events))
        for start in range(0, len(run), schedule.refit_every):
            block = run[start : start + schedule.refit_every]
            blocks.append(Block(numbers[hours], _batches(block, by_date, book, schedule.every)))
    verdicts = session_verdicts(rows, [session.date for session in later], book.series)
    beyond = PastTheClose.of(rows, book, scheduled, max(by_date))
    prices = beyond.prices if beyond else ContinuousSeries.of(rows)
    return BacktestPlan(name, eras, blocks, verdicts, prices, beyond, portfolios)


def _batches(
    block: list[Session], rows: dict[date, pl.DataFrame], book: Book, every: str
) -> list[Days]:
    """Gather runs of sessions that can be forecast as one batch."""
    times = {session: checkpoints(book, session, every) for session in block}

    def layout(session: Session) -> tuple[tuple[int, ...], tuple[int, ...]]:
        return tuple(session.slots), tuple(np.searchsorted(session.ends, times[session], "right"))

    batches = []
    for (slots, steps), alike in groupby(block, layout):
        run = list(alike)
        dates = [session.date for session in run]
        grid = Grid.from_rows(
            pl.concat(rows[day] for day in dates), dates, np.array(slots), book.series
        )
        ends = np.array([session.ends for session in run])
        batches.append(Days(grid, np.array(steps), np.array([times[s] for s in run]), ends))
    return batches
