"""Make the demo's workspace: a simulated market in files, and the last day's bars to replay."""

import shutil
from dataclasses import dataclass
from datetime import date, datetime
from pathlib import Path
from typing import Any

import polars as pl

from rvcast.pipeline.common.errors import RvcastError
from rvcast.pipeline.market.hours.sessions import Session, sessions
from rvcast.pipeline.market.hours.times import local
from rvcast.pipeline.reporting.comparison import compare, pooled, verdict
from rvcast.pipeline.reporting.readout import in_trader_units
from rvcast.pipeline.serving.timetable import prepare_time
from rvcast.pipeline.sources.simulated import simulate
from rvcast.pipeline.steps.replay import set_replay_clock
from rvcast.pipeline.store.operations import (
    backtest_scores_to_close,
    forecasts_to_close,
    import_sources,
)
from rvcast.pipeline.store.reader import last_write, reading
from rvcast.pipeline.workspace.folder import Workspace
from rvcast.pipeline.workspace.paths import CONFIG_NAME, STATE_NAME
from rvcast.pipeline.workspace.state import cannot_write, read_state, write_state

BOOK = "eu"
FIRST_DAY, DAY = date(2022, 11, 14), date(2025, 11, 12)
WARM_UP = 625  # Sessions. It leaves half a year to backtest: a track record in a few seconds.
_QUOTES = {"FTSE": (7400.0, 0.5), "DAX": (14_300.0, 1.0)}
_SEED = 3
_PREFIX = "simulated-"
_CONFIG = """\
# Written by `rvcast demo`. Every price here is simulated. For your own, see `rvcast init`.
simulated = true

[books.eu]
instruments = ["FTSE", "DAX"]
timezone = "Europe/London"
hours = ["09:00-17:00"]
calendars = ["XLON", "XEUR"]
checkpoint_every = "{every}"
horizons = ["30m", "60m", "open", "1d", "5d"]
spreads = {{ pair = {{ FTSE = 1.0, DAX = -1.0 }} }}
positions = "positions.csv"
"""
_POSITIONS = "portfolio,instrument,notional\npair,FTSE,5000000\npair,DAX,-4000000\n"


@dataclass(frozen=True)
class Market:
    """A simulated market has its history in files, and one session that is still to come."""

    workspace: Workspace
    files: list[Path]
    session: Session
    today: pl.DataFrame

    def advance(self, start: datetime, end: datetime) -> None:
        """Append the bars that end after `start` and up to `end` to the inbox, as a feed would."""
        path = self.workspace.inbox / f"{_PREFIX}today.csv"
        header, bars = (
            not path.exists(),
            self.today.filter(pl.col("ts").is_between(start, end, "right")),
        )
        with path.open("ab") as file:
            _as_file(bars).write_csv(file, include_header=header)
        set_replay_clock(self.workspace, end)


def claim(folder: Path) -> Path:
    """Return the folder, if it is new, empty, or holds just what an earlier demo left there."""
    root = folder.expanduser().resolve()
    try:
        root.mkdir(parents=True, exist_ok=True)
        written, config = read_state(_marker(root)), root / CONFIG_NAME
        if written is None and any(root.iterdir()):
            raise _not_ours(root, "is not empty")
        if config.exists() and config.read_text(errors="replace") not in written:
            raise _not_ours(root, f"has a {CONFIG_NAME} that the demo did not write")
        if (held := root / "positions.csv").exists() and held.read_bytes() != _POSITIONS.encode():
            raise _not_ours(root, "has a positions.csv that the demo did not write")
    except OSError as error:
        raise cannot_write(root, error) from None
    if last_write(root) is not None:
        with reading(root) as reader:
            if not all(name.startswith(_PREFIX) for name in import_sources(reader)):
                raise _not_ours(root, "holds prices that are not the demo's")
    write_state(_marker(root), written or [])
    return root


def start_afresh(root: Path, every: str) -> Workspace:
    """Configure a claimed folder, and remove the store that an earlier demo left in it."""
    text = _CONFIG.format(every=every)
    write_state(_marker(root), sorted({*read_state(_marker(root)), text}))
    (root / CONFIG_NAME).write_text(text)
    (root / "positions.csv").write_bytes(_POSITIONS.encode())
    workspace = Workspace.open(root)
    # Prefect's folder stays: its database is slow to create.
    for path in workspace.state.iterdir():
        if path.is_file() and path != _marker(root) and path.suffix != ".lock":
            path.unlink()
        elif path.is_dir() and path.name != "prefect":
            shutil.rmtree(path)
    workspace.catalogue.unlink(missing_ok=True)
    workspace.inbox.mkdir(exist_ok=True)
    (workspace.inbox / f"{_PREFIX}today.csv").unlink(missing_ok=True)
    return workspace


def simulate_market(workspace: Workspace) -> Market:
    """Write the history to `prices/`, and set the clock to the morning of the last day."""
    book = workspace.book(BOOK)
    [session] = sessions(book, DAY, DAY)
    bars = simulate(book, FIRST_DAY, DAY, _SEED, _QUOTES)
    (folder := workspace.root / "prices").mkdir(exist_ok=True)
    files = [folder / f"{_PREFIX}{name}.csv" for name in book.instruments]
    for name, path in zip(book.instruments, files, strict=True):
        _as_file(bars.filter(pl.col("ts") <= session.opens, instrument=name)).write_csv(path)
    set_replay_clock(workspace, prepare_time(book, session))
    return Market(workspace, files, session, bars.filter(pl.col("ts") > session.opens))


def day_readout(market: Market) -> dict[str, dict[str, dict[str, Any]]]:
    """Return the forecast to the close in a trader's units, by half hour and series."""
    book = market.workspace.book(BOOK)
    with reading(market.workspace.root) as reader:
        rows = forecasts_to_close(reader, BOOK, market.session.date, book.primary_model)
    found: dict[str, dict[str, dict[str, Any]]] = {}
    for row in in_trader_units(rows, book).sort("checkpoint").iter_rows(named=True):
        if row["checkpoint"].minute % 30 == 0:
            found.setdefault(local(row["checkpoint"], book)[-5:], {})[row["instrument"]] = row
    return found


def backtest_verdict(market: Market) -> str:
    with reading(market.workspace.root) as reader:
        scores = backtest_scores_to_close(reader, BOOK)
    book = market.workspace.book(BOOK)
    return verdict(compare(pooled(scores, book)), book.primary_model)


def _as_file(bars: pl.DataFrame) -> pl.DataFrame:
    end = pl.col("ts").dt.convert_time_zone("Europe/London").dt.strftime("%FT%T%:z")
    return bars.sort("ts", "instrument").select(
        pl.col("instrument").alias("symbol"),
        end.alias("bar_end"),
        *("open", "high", "low", "close"),
        pl.col("volume").cast(pl.Int64),
    )


def _marker(root: Path) -> Path:
    """This state file holds the configurations that the demo has written there."""
    return root / STATE_NAME / "demo.json"


def _not_ours(root: Path, why: str) -> RvcastError:
    return RvcastError(
        f"{root} {why}, so the demo has left it alone. Name a new folder with --workspace."
    )
