"""A desk on the real clock: simulated markets that are open now, and `rvcast serve` over them."""

import copy
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import datetime, timedelta
from pathlib import Path
from typing import TypeVar

import duckdb
import httpx
import polars as pl

from rvcast.pipeline.market import clock
from rvcast.pipeline.market.hours.sessions import next_session
from rvcast.pipeline.sources.simulated import simulate
from rvcast.pipeline.steps.fit import fit_book
from rvcast.pipeline.steps.ingest.load import ingest_bars
from rvcast.pipeline.store.reader import last_write
from rvcast.pipeline.store.writing.transaction import transaction
from rvcast.pipeline.workspace.folder import Workspace

T = TypeVar("T")
MINUTE = timedelta(minutes=1)


def this_minute() -> datetime:
    return clock.now().replace(second=0, microsecond=0)


def sleep_until(moment: datetime) -> None:
    time.sleep(max((moment - clock.now()).total_seconds(), 0))


def until(found: Callable[[], T], seconds: float, pause: float = 0.25) -> T:
    """Return the first true answer, or raise TimeoutError."""
    deadline = time.monotonic() + seconds
    while not (answer := found()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"Nothing came of {seconds} seconds of waiting.")
        time.sleep(pause)
    return answer


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def _processes() -> dict[int, int]:
    """Return the parent of each process that has not ended."""
    rows = subprocess.check_output(["ps", "-A", "-o", "pid=,ppid=,stat="], text=True).splitlines()
    return {int(pid): int(up) for pid, up, state in map(str.split, rows) if state[0] != "Z"}


def is_alive(pid: int) -> bool:
    return pid in _processes()


def descendants(pid: int) -> list[int]:
    found, parents = [pid], _processes()
    for ancestor in found:
        found += [child for child, parent in parents.items() if parent == ancestor]
    return found[1:]


def open_books(count: int, bar: int = 1, steps: int | None = None) -> str:
    """Configure books of two instruments that are open now, all day or for this many steps."""
    now = this_minute()
    zone = f"Etc/GMT{now.hour - 12:+d}"  # Where it is between noon and one.
    opens = datetime(2000, 1, 1, 12, now.minute - now.minute % bar) - 10 * bar * MINUTE
    hours = f"{opens:%R}-{opens + steps * bar * MINUTE:%R}" if steps else "00:00-24:00"
    return "".join(
        f'[books.b{n}]\ninstruments = ["A{n}", "B{n}"]\ntimezone = "{zone}"\nhours = ["{hours}"]\n'
        f'days = "all"\nbar = "{bar}m"\ncheckpoint_every = "{bar}m"\n'
        for n in range(count)
    )


class Rest(httpx.Client):
    """A client of Prefect's REST API. Like Prefect's own, it asks again while SQLite is busy."""

    def send(self, request: httpx.Request, **options) -> httpx.Response:
        for _ in range(100):
            if (response := super().send(request, **options)).status_code != 503:
                break
            time.sleep(0.1)
        return response.raise_for_status()


class Desk:
    """A desk has a workspace with history up to this minute, and the bars still to come."""

    def __init__(
        self, folder: Path, config: str, days: int = 45, file_per_book: bool = False
    ) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "rvcast.toml").write_text(f"simulated = true\n{config}")
        self.workspace, self.log = Workspace.open(folder), folder / "serve.log"
        self.workspace.inbox.mkdir()
        self.fed_to, self._file_per_book = this_minute(), file_per_book
        span = (self.fed_to - timedelta(days=days)).date(), self.fed_to.date() + timedelta(days=1)
        books = enumerate(self.workspace.settings.books.values())
        bars = pl.concat([simulate(book, *span, seed) for seed, book in books])
        ingest_bars(self.workspace, bars.filter(pl.col("ts") <= self.fed_to), "simulated")
        self._coming = bars.filter(pl.col("ts") > self.fed_to).sort("ts")
        self.port, self.prefect_port = free_port(), free_port()
        self.analyst = duckdb.connect(self.workspace.catalogue, read_only=True)

    def fit(self) -> None:
        """Fit every book for today, as its `prepare` would have before the open."""
        for name, book in self.workspace.settings.books.items():
            fit_book(self.workspace, name, next_session(book, clock.now()).date)

    def copy(self, folder: Path, books: int, more_config: str) -> "Desk":
        """Return a desk of its own with the same history and fits, for the first few books."""
        shutil.copytree(self.workspace.root, folder)
        config = folder / "rvcast.toml"
        config.write_text(config.read_text().partition(f"[books.b{books}]")[0] + more_config)
        made = copy.copy(self)
        made.workspace, made.log = Workspace.open(folder), folder / "serve.log"
        made._coming = self._coming.filter(pl.col("instrument").str.slice(1).cast(int) < books)
        with transaction(made.workspace):  # It publishes the catalogue for the new path.
            pass
        made.analyst = duckdb.connect(made.workspace.catalogue, read_only=True)
        return made

    def feed(self, up_to: datetime, without: str = "") -> None:
        """Append the bars that end by then to the inbox, and hold back those of one instrument."""
        due = (pl.col("ts") <= up_to) & (pl.col("instrument") != without)
        bars, self._coming, self.fed_to = self._coming.filter(due), self._coming.remove(due), up_to
        rows = bars.drop("contract", "bar_seconds").rename(
            {"instrument": "symbol", "ts": "bar_end"}
        )
        files = rows.with_columns(
            file=pl.col("symbol").str.slice(1, None if self._file_per_book else 0)
        )
        for (name,), part in files.partition_by("file", as_dict=True, include_key=False).items():
            path = self.workspace.inbox / f"simulated{name}.csv"
            text = part.write_csv(include_header=not path.exists(), datetime_format="%FT%T%:z")
            with path.open("a") as file:
                file.write(text)
            if up_to.timestamp() > time.time():  # A test's clock runs ahead of the system's.
                os.utime(path, (up_to.timestamp(),) * 2)

    def keep_up(self) -> None:
        """Deliver the bars that have ended on the real clock."""
        if this_minute() > self.fed_to:
            self.feed(this_minute())

    def ask(self, query: str, *parameters: object) -> list[tuple]:
        return self.analyst.execute(query, parameters).fetchall()

    def statuses(self, checkpoint: datetime) -> dict[str, str]:
        query = "SELECT book, max(status) FROM forecasts WHERE checkpoint = ? GROUP BY book"
        return dict(self.ask(query, checkpoint))

    def command(self) -> list[str]:
        ports = f"--port={self.port}", f"--prefect-port={self.prefect_port}"
        return [sys.executable, "-m", "rvcast", "serve", "-w", str(self.workspace.root), *ports]

    @contextmanager
    def serving(self, **environment: str) -> Iterator[subprocess.Popen]:
        """Run `rvcast serve`, and enter the block once it says that it is up."""
        inherited = {k: v for k, v in os.environ.items() if not k.startswith(("PREFECT", "RVCAST"))}
        with self.log.open("w") as log:
            serve = subprocess.Popen(
                self.command(), stdout=log, stderr=log, env=inherited | environment
            )
        try:
            until(lambda: "Serving" in self.log.read_text() or serve.poll() is not None, 400)
            if serve.poll() is not None:
                raise RuntimeError(self.log.read_text())
            yield serve
        finally:
            serve.send_signal(signal.SIGTERM)
            try:
                serve.wait(90)
            except subprocess.TimeoutExpired:
                serve.kill()
                raise

    def wait_for_catch_ups(self) -> None:
        """Keep feeding until every book's first catch-up is over."""

        def over() -> bool:
            self.keep_up()
            done = self.ask("SELECT DISTINCT book FROM runs WHERE flow = 'catch-up'")
            return len(done) == len(self.workspace.settings.books)

        until(over, 300 + 30 * len(self.workspace.settings.books), pause=1)

    def next_checkpoint(self, bar: int = 1, notice: float = 0) -> datetime:
        at = (clock.now() + timedelta(seconds=notice)).replace(second=0, microsecond=0)
        return at + (bar - at.minute % bar) * MINUTE

    def delay(self, checkpoint: datetime, bar_after: float, seconds: float) -> float:
        """Deliver a checkpoint's bars, and return the seconds until SQL shows every forecast."""
        sleep_until(checkpoint + timedelta(seconds=bar_after))
        self.feed(checkpoint)
        start, write = time.monotonic(), last_write(self.workspace.root)
        while time.monotonic() < start + seconds:
            # Asking only after a write leaves the cores to what is being measured.
            written = write != (write := last_write(self.workspace.root))
            if written and len(self.statuses(checkpoint)) == len(self.workspace.settings.books):
                return time.monotonic() - start
            time.sleep(0.005)
        return float("inf")
