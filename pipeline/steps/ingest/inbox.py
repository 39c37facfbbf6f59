"""Take in the files that are dropped in `inbox/`, or appended to there."""

import os
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

from filelock import FileLock

from rvcast.pipeline.common.errors import InputError, RvcastError
from rvcast.pipeline.sources.feeds.growing import Mark, Portion, portion
from rvcast.pipeline.sources.files import printable, quoted
from rvcast.pipeline.steps.ingest.ledger import Entry, due_files, move_to, update_ledger, version_of
from rvcast.pipeline.steps.ingest.load import IngestReport, ingest_files
from rvcast.pipeline.steps.replay import replay_clock, workspace_now
from rvcast.pipeline.store.operations import log_unread_lines
from rvcast.pipeline.store.writing.transaction import transaction
from rvcast.pipeline.workspace.folder import Workspace
from rvcast.pipeline.workspace.state import cannot_write, read_state, write_state

REJECTED, REASON = "rejected", ".reason.txt"
# Seconds for which a file must have lain unchanged before it is taken to be all there is.
REJECT_AFTER = 10
ABANDONED_AFTER = 60
FIRST_BAR_WITHIN = 86_400  # A writer may start with the header, long before its first bar.
# A checkpoint reads this much itself, in one short write. A file costs at least its opening.
LIVE_BYTES, _BYTES_PER_FILE = 1_000_000, 4_000

Due = list[tuple[Path, Entry]]


@dataclass
class Collected:
    """One look at the inbox brought these imports, and set aside these files."""

    reports: list[IngestReport] = field(default_factory=list)
    rejected: dict[str, str] = field(default_factory=dict)  # File name: reason.
    text: list[str] = field(default_factory=list)  # Lines that are no rows of prices.
    bulk_waits: bool = False  # Large files were left for `collect`.


def has_news(workspace: Workspace, *, live: bool = False) -> bool:
    """Say whether `collect`, or with `live` `collect_live`, has anything to read. It is cheap."""
    quick, bulk = _lanes(workspace)
    return bool(quick or (bulk and not live))


def collect(workspace: Workspace) -> Collected:
    """Store what is new in the inbox, and set aside each file that cannot be read.

    Small additions come first. Large files are then read without the inbox's lock, so that live
    bars can pass them.
    """
    collected = collect_live(workspace)
    if collected.bulk_waits:
        with _writing_state(workspace), _lock(workspace, "inbox-bulk"):
            _collect_bulk(workspace, collected)
    return collected


def collect_live(workspace: Workspace) -> Collected:
    """Store only the small additions, which a checkpoint can afford to wait for."""
    with _writing_state(workspace), _lock(workspace, "inbox"):
        quick, bulk = _lanes(workspace)
        collected = Collected(bulk_waits=bool(bulk))
        if quick:
            update_ledger(workspace, _Collection(workspace, collected, live=True).run(quick))
    return collected


def rejected_files(workspace: Workspace) -> list[Path]:
    found = sorted((workspace.inbox / REJECTED).glob("*"))
    return [path for path in found if not path.name.endswith(REASON)]


def _collect_bulk(workspace: Workspace, collected: Collected) -> None:
    with _lock(workspace, "inbox"):
        _, bulk = _lanes(workspace)
        write_state(_claims(workspace), [path.name for path, _ in bulk])
    entries = _Collection(workspace, collected, live=False).run(bulk)
    with _lock(workspace, "inbox"):
        update_ledger(workspace, entries)
        _claims(workspace).unlink()
    collected.bulk_waits = False


def _lanes(workspace: Workspace) -> tuple[Due, Due]:
    """Split the files with news into those that a checkpoint can afford to wait for, and others."""
    quick: Due = []
    bulk: Due = []
    claimed, spent = set(read_state(_claims(workspace)) or []), 0
    for path, entry in sorted(due_files(workspace), key=lambda item: item[1].unread):
        cost = max(entry.unread, _BYTES_PER_FILE)
        if path.name in claimed or spent + cost > LIVE_BYTES:
            bulk.append((path, entry))
        else:
            quick.append((path, entry))
            spent += cost
    return quick, bulk


def _claims(workspace: Workspace) -> Path:
    """This state file names the files that are being read in bulk."""
    return workspace.state / "inbox-bulk.json"


def _lock(workspace: Workspace, name: str) -> FileLock:
    return FileLock(workspace.state / f"{name}.lock")


@contextmanager
def _writing_state(workspace: Workspace) -> Iterator[None]:
    try:
        workspace.state.mkdir(exist_ok=True)
        yield
    except OSError as error:
        raise cannot_write(Path(error.filename or workspace.state), error) from None


class _Collection:
    """One pass over some files, which adds what it finds to `collected`."""

    def __init__(self, workspace: Workspace, collected: Collected, live: bool) -> None:
        self._workspace, self._collected, self._live = workspace, collected, live
        self._ledger: dict[str, Entry] = {}
        # Named as the inbox is, so that the patterns of [ingest.files] match the copies too.
        self._spool = workspace.state / "spool" / ("live" if live else "bulk") / "inbox"

    def run(self, due: Due) -> dict[str, Entry]:
        """Read the files in the order of their writing, and return their new entries."""
        due = sorted(due, key=lambda item: item[1].version[1])
        shutil.rmtree(self._spool, ignore_errors=True)
        self._spool.mkdir(parents=True)
        parts = {path: part for path, entry in due if (part := self._read(path, entry))}
        # One write for all is quickest. Only if it fails is each file tried on its own.
        if len(parts) < 2 or self._store({path: part.new for path, part in parts.items()}):
            for path, part in parts.items():
                error = self._store({path: part.new})
                if error and part.new != part.whole:
                    error = self._store({path: part.whole})
                if error:
                    self._refuse(path, error)
                    parts[path] = replace(part, text=())
        self._note_text({path: part.text for path, part in parts.items() if part.text})
        shutil.rmtree(self._spool, ignore_errors=True)
        return self._ledger

    def _read(self, path: Path, entry: Entry) -> Portion | None:
        try:
            with path.open("rb") as file:
                content = file.read(entry.version[0])
        except FileNotFoundError:
            return None
        except OSError as error:
            self._ledger[path.name] = entry
            self._refuse(path, f"It cannot be read: {error.strerror}.")
            return None
        abandoned_at = entry.seen_at + ABANDONED_AFTER
        names = self._workspace.settings.ingest.for_file(path.absolute()).columns.values()
        mark, abandoned = Mark(entry.length, entry.checksum), time.time() >= abandoned_at
        part = portion(content, mark, abandoned, [str(name) for name in names])
        again_at = abandoned_at if part.held_back else None
        if part.only_header and time.time() >= entry.seen_at + FIRST_BAR_WITHIN:
            self._ledger[path.name] = entry
            self._refuse(path, "It has had no row of prices for a day.")
            return None
        if part.only_header:
            again_at = again_at or entry.seen_at + FIRST_BAR_WITHIN
        self._ledger[path.name] = replace(entry, **asdict(part.mark), again_at=again_at)
        if self._live and len(part.new) > LIVE_BYTES:  # It has been rewritten, not appended to.
            self._forget_mark(path, again_at=time.time())
            self._collected.bulk_waits = True
            return None
        return part if part.new else None

    def _store(self, contents: dict[Path, bytes]) -> str | None:
        """Store these contents as one import. Return why they cannot be, or None once they are."""
        for path, content in contents.items():
            (copy := self._spool / path.name).write_bytes(content)
            # The time of writing tells which bars were still forming.
            os.utime(copy, ns=(self._ledger[path.name].version[1],) * 2)
        copies = [self._spool / path.name for path in contents]
        now = replay_clock(self._workspace)
        try:
            report = ingest_files(self._workspace, copies, now=now, urgent=self._live)
        except InputError as error:
            return str(error)
        except (RvcastError, OSError):
            raise
        except Exception as error:  # One strange file must not hold up the feed for good.
            return f"{type(error).__name__}: {error}"
        self._collected.reports.append(report)
        for path in contents:
            # A minute's ticks make one bar, so a file of them is always read from its start.
            if any(f.name == printable(path.name) and "ticks" in f.bar for f in report.files):
                self._forget_mark(path, self._ledger[path.name].again_at)
        return None

    def _note_text(self, text: dict[Path, tuple[str, ...]]) -> None:
        """Make findings of lines of text. The parser takes them for titles and footnotes."""
        files = [file for report in self._collected.reports for file in report.files]
        listed = {row.text for file in files for row in file.set_aside}
        for path, lines in text.items():
            name = printable(path.name)
            found = [
                f"{name}: a line of text: {quoted(x, most=200)}" for x in lines if x not in listed
            ]
            if found:
                self._collected.text += found
                with transaction(self._workspace, urgent=self._live) as store:
                    log_unread_lines(store, name, found, workspace_now(self._workspace))

    def _refuse(self, path: Path, reason: str) -> None:
        """A file that cannot be read may only be half written, so it gets time to change."""
        entry = self._ledger[path.name]
        if time.time() < entry.seen_at + REJECT_AFTER or version_of(path) != entry.version:
            self._forget_mark(path, again_at=entry.seen_at + REJECT_AFTER)
            return
        moved = move_to(path, REJECTED)
        moved.with_name(moved.name[:200] + REASON).write_text(f"{reason}\n", encoding="utf-8")
        self._collected.rejected[printable(path.name)] = reason

    def _forget_mark(self, path: Path, again_at: float | None) -> None:
        entry = self._ledger[path.name]
        self._ledger[path.name] = replace(entry, length=0, checksum=0, again_at=again_at)
