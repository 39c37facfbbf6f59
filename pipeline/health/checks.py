"""Judge whether a workspace is healthy, from its published data alone."""

import shutil
from collections.abc import Iterator
from contextlib import suppress
from datetime import date, datetime, timedelta
from functools import partial

import numpy as np

from rvcast.pipeline.common.errors import ConfigError, RvcastError
from rvcast.pipeline.common.listing import first_few
from rvcast.pipeline.health.problem import Problem
from rvcast.pipeline.health.silence import (
    LOOK_BACK,
    explain_silence,
    likely_holidays,
    silent_instruments,
)
from rvcast.pipeline.market.hours.calendars import calendar_warning
from rvcast.pipeline.market.hours.sessions import OLD_SESSIONS, sessions
from rvcast.pipeline.market.hours.times import local
from rvcast.pipeline.serving.catch_up import Missed, overdue
from rvcast.pipeline.serving.configuration import saved, serve_state
from rvcast.pipeline.serving.pauses import Key, Pause, is_paused, read_pauses
from rvcast.pipeline.sources.files import printable
from rvcast.pipeline.steps.events import calendars_running_out
from rvcast.pipeline.steps.ingest.inbox import REASON, rejected_files
from rvcast.pipeline.steps.instruments import CURE as UNKNOWN_CURE
from rvcast.pipeline.steps.instruments import unknown_instruments
from rvcast.pipeline.steps.positions import position_problems
from rvcast.pipeline.steps.replay import workspace_now
from rvcast.pipeline.store import operations
from rvcast.pipeline.store.files import StoreFiles
from rvcast.pipeline.store.integrity.damage import recent_repair
from rvcast.pipeline.store.integrity.examine import examine
from rvcast.pipeline.store.reader import reading
from rvcast.pipeline.workspace.folder import Workspace
from rvcast.pipeline.workspace.settings import Book

COVERAGE_SESSIONS, FEWEST_COVERAGE_SESSIONS = 20, 10
COVERAGE_TOLERANCE = 0.05
_RESUME = "Remove `paused` from the book to resume it. It then catches up."
_SPARE_BYTES = 100_000_000
_some = partial(first_few, most=5, more=", and {} more")
# A book whose newest bars are older than this is a study of history, and has no use for warnings.
_HISTORICAL_AFTER = timedelta(days=90)


def check(workspace: Workspace, now: datetime | None = None) -> list[Problem]:
    """List everything that is wrong now. It holds up no write, and raises no error of rvcast's.

    `rvcast status`, the pages, `/healthz`, `/metrics` and the alerts all ask this function.
    """
    problems = of_the_configuration(workspace)
    try:
        examine(workspace.root)
        return problems + _of_the_data(workspace, now or workspace_now(workspace))
    except RvcastError as error:
        message, _, cure = str(error).partition("\n")
        return [*problems, Problem(None, "store", message, cure)]


def of_the_configuration(workspace: Workspace) -> list[Problem]:
    """Report an `rvcast.toml` that has been saved with a mistake since `workspace` was opened."""
    try:
        saved(workspace.root)
    except ConfigError as error:
        cure = "The last valid configuration stays in force until it is mended."
        return [Problem(None, "configuration", str(error), cure)]
    return []


def _of_the_data(workspace: Workspace, now: datetime) -> list[Problem]:
    with reading(workspace.root) as reader:
        silent = silent_instruments(reader, workspace, now)
        stored = operations.instruments_with_bars(reader) if any(silent.values()) else set()
        causes = {
            name: explain_silence(reader, workspace, name, silent[name], now) for name in silent
        }
        gaps = overdue(reader, workspace, now)
        failures = operations.standing_failures(reader)
        fits = operations.newest_fits(reader)
        coverage = operations.live_coverage(reader, COVERAGE_SESSIONS)
    pauses = read_pauses(workspace)
    problems = [*_low_disk(workspace), *_rejected(workspace), *_failed(None, failures)]
    for name, book in workspace.settings.books.items():
        if book.paused:
            continue
        if silent[name] and (fault := unknown_instruments(name, book.instruments, stored)):
            problems.append(Problem(name, "unknown_instrument", fault, UNKNOWN_CURE))
            continue  # It has no forecasts, so whatever else is amiss follows from this.
        problems += [cause for cause in causes[name] if not cause.warning]
        if any(cause.warning for cause in causes[name]):  # No forecast is due on a holiday.
            gaps[name] = [gap for gap in gaps[name] if gap.has_bars]
        problems += _missed_checkpoint(workspace, name, gaps[name], pauses)
        problems += _failed(name, failures)
        problems += _bad_positions(workspace, name)
        problems += _old_fit(name, book, *fits[name], now) if name in fits else ()
        problems += _coverage_drift(name, coverage.get(name, []))
    return problems


def warnings(workspace: Workspace, now: datetime | None = None) -> list[Problem]:
    """List what needs attention, though the workspace is healthy."""
    found = [
        Problem(name, "paused", "Its scheduled work is paused.", _RESUME, warning=True)
        for name, book in workspace.settings.books.items()
        if book.paused
    ]
    if fault := serve_state(workspace.root).prefect_fault:
        cure = "Meanwhile `serve` does their work itself, and Prefect keeps no record of it."
        found.append(Problem(None, "prefect", f"Prefect starts no runs. {fault}", cure, True))
    if repair := recent_repair(StoreFiles(workspace.root)):
        message = f"{repair[1]} was found damaged at {repair[0]:%F %R} UTC, and was made again."
        cure = "Nothing is lost. If no program has written to it, have the disk checked."
        found.append(Problem(None, "repaired", message, cure, warning=True))
    with suppress(RvcastError):  # `check` reports a store that cannot be read.
        found += _running_out(workspace, now)
    return found


def _running_out(workspace: Workspace, now: datetime | None) -> list[Problem]:
    """List the calendars that are about to end. Simulated and historical books have none."""
    if workspace.settings.simulated:
        return []
    now, found = now or workspace_now(workspace), []
    with reading(workspace.root) as reader:
        newest = operations.newest_sessions(reader)
        ending = calendars_running_out(reader, workspace, now)
        found += likely_holidays(reader, workspace, now)
    for name, book in workspace.settings.books.items():
        today = now.astimezone(book.zone).date()
        if newest.get(name, today) < today - _HISTORICAL_AFTER:
            continue
        if text := calendar_warning(book, today):
            message, _, cure = text.partition(". ")
            found.append(Problem(name, "calendar_ending", f"{message}.", cure, warning=True))
        if events := ending.get(name):
            lasts = _some(
                [f"{event} on {local(last, book)[:10]}" for event, last in events.items()]
            )
            message = (
                f"The last known dates of events that move this book are: {lasts}. Later ones "
                "will come unannounced, and their variance will be understated."
            )
            cure = "Add the coming dates to the book's events file, by that name."
            found.append(Problem(name, "events_ending", message, cure, warning=True))
    return found


def _missed_checkpoint(
    workspace: Workspace, name: str, gaps: list[Missed], pauses: dict[Key, Pause]
) -> Iterator[Problem]:
    # An old gap whose bars never came cannot be mended, so it must not keep the alarm on.
    if any(gap.newest or gap.has_bars for gap in gaps):
        book, last = workspace.book(name), gaps[-1]
        cure = "Start `rvcast serve`: it catches up by itself. If it is running, read its log."
        if serve_state(workspace.root).accepted:
            cure = "`serve` is running, and catches up once the bars have come. Read its log."
        if is_paused(pauses, workspace, (last.flow, name), last.due):
            cure = f"Its {last.flow} is paused or switched off in Prefect. Resume it to catch up."
        earlier = f", nor for {len(gaps) - 1:,} earlier" if len(gaps) > 1 else ""
        yield Problem(
            name,
            "missed_checkpoint",
            f"No forecast for the checkpoint at {local(last.checkpoint, book)} "
            f"{book.timezone}{earlier}.",
            cure,
        )


def _failed(name: str | None, failures: list[tuple[str | None, str, str]]) -> Iterator[Problem]:
    for book, flow, error in failures:
        if book == name:
            yield Problem(
                name,
                "failed_run",
                f"The last run of {flow} failed: {error}",
                "Mend what it names. This clears with the next run that succeeds.",
            )
            return


def _bad_positions(workspace: Workspace, name: str) -> Iterator[Problem]:
    if faults := position_problems(workspace, name):
        more = f" There are {len(faults) - 1} more such faults." if len(faults) > 1 else ""
        cure = "Mend the positions file. The forecasts of variance go on meanwhile."
        yield Problem(name, "bad_positions", faults[0] + more, cure)


def _old_fit(
    name: str, book: Book, learnt_to: date, error: str | None, now: datetime
) -> Iterator[Problem]:
    recent = sessions(book, max(learnt_to, now.date() - 4 * LOOK_BACK), now.date())
    behind = sum(day.date > learnt_to and day.closes <= now for day in recent)
    if error or behind > OLD_SESSIONS:
        cause = f"The refit failed ({error}), so the" if error else "The"
        yield Problem(
            name,
            "old_fit",
            f"{cause} fit in use has learnt from no session after {learnt_to}.",
            'Ingest the missing sessions; rvcast sql "FROM daily_rv WHERE NOT usable" says why '
            "any are left out. Then run `rvcast fit`.",
        )


def _coverage_drift(name: str, by_session: list[float]) -> Iterator[Problem]:
    """A session's forecasts miss together, so sessions are the observations."""
    if len(by_session) < FEWEST_COVERAGE_SESSIONS:
        return
    covered = float(np.mean(by_session))
    error = float(np.std(by_session, ddof=1) / np.sqrt(len(by_session)))
    if abs(covered - 0.9) > max(COVERAGE_TOLERANCE, 3 * error):
        yield Problem(
            name,
            "coverage_drift",
            f"The 90% band held {covered:.0%} of outcomes in the last {len(by_session)} sessions.",
            "Look for bad prices in the view data_issues. If there are none, the market has "
            f"changed: treat the bands as too {'narrow' if covered < 0.9 else 'wide'}, and compare "
            "the models with `rvcast backtest`.",
        )


def _rejected(workspace: Workspace) -> Iterator[Problem]:
    if files := rejected_files(workspace):
        yield Problem(
            None,
            "rejected_file",
            f"Set aside in inbox/rejected: {_some([printable(path.name) for path in files])}.",
            f"Read the *{REASON} beside each. Mend the file or [ingest] and move it back to "
            "inbox/, or delete it.",
        )


def _low_disk(workspace: Workspace) -> Iterator[Problem]:
    """Publishing copies the store, so it needs room for one more of it."""
    needed = 2 * StoreFiles(workspace.root).cold.stat().st_size + _SPARE_BYTES
    if (free := shutil.disk_usage(workspace.root).free) < needed:
        yield Problem(
            None,
            "low_disk",
            f"The workspace's disk has {free / 1e6:,.0f} MB free.",
            f"Free at least {needed / 1e6:,.0f} MB. Writes resume by themselves.",
        )
