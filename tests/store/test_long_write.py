"""Large writes, and reads, hold up no checkpoint, and end as if each write had come in turn."""

import shutil
import threading
import time
from datetime import date

import polars as pl
import pytest
from filelock import FileLock, Timeout

from rvcast.pipeline.sources.simulated import simulate
from rvcast.pipeline.steps.checkpoint import issue
from rvcast.pipeline.steps.ingest import load
from rvcast.pipeline.steps.ingest.load import ingest_bars
from rvcast.pipeline.steps.ingest.undo import undo_import
from rvcast.pipeline.store.files import StoreFiles, connect, log_of
from rvcast.pipeline.store.integrity import copies
from rvcast.pipeline.store.writing import lock
from rvcast.pipeline.store.writing.transaction import long_transaction, snapshot, transaction
from rvcast.pipeline.store.writing.writer import writing
from rvcast.pipeline.workspace.folder import Workspace
from tests.support import EU, LAST_DAY, at, query

NEXT_DAY = date(2025, 4, 14)
CONTENTS = (
    "FROM raw_bars",
    "FROM daily_rv",
    "FROM rv_path",
    "SELECT checkpoint, model, instrument, horizon, actual FROM forecasts",
    "SELECT checkpoint, instrument, horizon, actual FROM latest_forecasts",
    "SELECT import_id, sources, undone_at IS NULL FROM imports",
)


@pytest.fixture(autouse=True)
def _no_waiting(monkeypatch):
    """Make a write fail, and not hang, if it is held up."""
    monkeypatch.setattr(lock, "LOCK_WAIT_SECONDS", 20)


def assert_alike(workspace, other):
    for sql in (f"{sql} ORDER BY ALL" for sql in CONTENTS):
        assert query(workspace, sql).equals(query(other, sql)), sql


def test_writes_during_a_large_import_end_as_if_they_had_come_after_it(
    workspace, tmp_path, monkeypatch
):
    in_turn = Workspace.open(shutil.copytree(workspace.root, tmp_path / "in turn"))
    book, noon = workspace.book("eu"), at(f"{NEXT_DAY} 12:00")
    large = simulate(book, date(2025, 4, 1), NEXT_DAY, seed=7)
    live = simulate(book, NEXT_DAY, NEXT_DAY, seed=8).filter(pl.col("ts") <= noon.astimezone())

    def go_live(desk):
        ingest_bars(desk, live, "feed", urgent=True)
        assert issue(desk, "eu", noon).outcome == "stored"

    ingest_bars(in_turn, large, "history")
    go_live(in_turn)

    rebuild = load.rebuild

    def interrupted(store, *arguments):
        rebuild(store, *arguments)
        if store.is_copy:
            go_live(workspace)
            assert query(workspace, "SELECT import_id FROM imports ORDER BY 1").rows() == [
                (1,),
                (3,),
            ]

    monkeypatch.setattr(load, "rebuild", interrupted)
    monkeypatch.setattr(load, "_LARGE_BARS", live.height)
    assert ingest_bars(workspace, large, "history").import_id == 2
    assert_alike(workspace, in_turn)
    assert query(workspace, "SELECT count(*) = count(actual) FROM forecasts").item()
    assert query(workspace, "SELECT count(actual) FROM latest_forecasts").item() == 12
    assert issue(workspace, "eu", at(f"{NEXT_DAY} 13:00")).outcome == "stored"
    issue(in_turn, "eu", at(f"{NEXT_DAY} 13:00"))
    for desk in (workspace, in_turn):
        assert undo_import(desk, 3) == (live.height, live.height)
    assert_alike(workspace, in_turn)


def test_a_few_bars_that_span_much_history_are_a_long_write(workspace, monkeypatch):
    bars, copied = simulate(workspace.book("eu"), date(2025, 1, 6), LAST_DAY, seed=7), []
    monkeypatch.setattr(load, "_LARGE_DAYS", 80)
    monkeypatch.setattr(load, "rebuild", lambda store, *_: copied.append(store.is_copy))
    bars = bars.filter(instrument="DAX")
    assert ingest_bars(workspace, bars[[0, -1]], "two").revised == 2
    assert ingest_bars(workspace, bars[[1, 2]], "two more").revised == 2
    assert copied == [True, False]


def test_a_long_write_that_fails_leaves_nothing(workspace):
    before = query(workspace, "FROM raw_bars ORDER BY ALL")
    names = {path.name for path in workspace.state.iterdir() if path.suffix != ".lock"}
    with pytest.raises(RuntimeError), long_transaction(workspace) as store:
        store.rows("DELETE FROM bars")
        store.rewrote_history()
        raise RuntimeError
    assert {path.name for path in workspace.state.iterdir() if path.suffix != ".lock"} == names
    with transaction(workspace) as store:
        assert store.rows("SELECT count(*) FROM bars") == [(before.height,)]
    assert query(workspace, "FROM raw_bars ORDER BY ALL").equals(before)


def test_writes_go_on_while_the_store_is_copied_and_leave_its_file_alone(workspace, monkeypatch):
    files, copyfile, seen = StoreFiles(workspace.root), shutil.copyfile, []
    with writing(workspace.root) as store:
        batch = store.stamp()

    def write_and_copy(source, target):
        before = source.read_bytes()
        for close in (1, 2):
            with writing(workspace.root) as store:
                store.rows("UPDATE bars SET close = ?, batch = ?", [close, store.stamp()])
            seen.append(query(workspace, "SELECT DISTINCT close FROM bars").item())
        assert source.read_bytes() == before
        copyfile(source, target)

    monkeypatch.setattr(shutil, "copyfile", write_and_copy)
    copies.renew_backup(workspace.root)
    with connect(files.cold, read_only=True) as backup:
        assert backup.execute("SELECT batch FROM store_state").fetchall() == [(batch,)]
    with writing(workspace.root) as store:
        assert (seen, store.rows("SELECT DISTINCT close FROM bars")) == ([1, 2], [(2,)])
    assert query(workspace, "SELECT DISTINCT close FROM bars").item() == 2
    assert not log_of(files.store).exists()


def test_a_copy_that_another_program_has_spoilt_is_made_again(workspace, monkeypatch):
    files, copyfile, copied = StoreFiles(workspace.root), shutil.copyfile, []
    with writing(workspace.root) as store:
        store.stamp()

    def copy_and_meddle(source, target):
        copied.append(copyfile(source, target))
        if len(copied) == 1:
            with connect(files.store) as other:
                other.execute("CREATE TABLE theirs AS SELECT 1")

    monkeypatch.setattr(shutil, "copyfile", copy_and_meddle)
    copies.renew_backup(workspace.root)
    with connect(files.cold, read_only=True) as backup:
        assert (len(copied), backup.execute("FROM theirs").fetchall()) == (2, [(1,)])


def test_an_urgent_writer_goes_before_those_who_have_waited_longer(tmp_path):
    files, order = StoreFiles(tmp_path), []

    def write(urgent):
        with lock.write_lock(files, urgent):
            order.append(urgent)

    def is_announced():
        try:
            with FileLock(files.state / "urgent.lock").acquire(0.2):
                return False
        except Timeout:
            return True

    writers = [threading.Thread(target=write, args=[n == 5]) for n in range(6)]
    with lock.write_lock(files):
        for writer in writers:
            writer.start()
        while not is_announced():
            time.sleep(0.01)
    for writer in writers:
        writer.join()
    assert order == [True] + [False] * 5


def test_a_snapshot_takes_no_lock_and_stays_at_one_write(workspace):
    query(workspace, "FROM books")
    count = "SELECT count(*) FROM bars"
    with lock.write_lock(StoreFiles(workspace.root)), snapshot(workspace) as store:
        [(bars,)] = store.rows(count)
    with snapshot(workspace) as store:
        assert store.rows(count) == [(bars,)]
        added = ingest_bars(workspace, simulate(workspace.book("eu"), NEXT_DAY, NEXT_DAY), "feed")
        assert store.rows(count) == [(bars,)]
    with snapshot(workspace) as store:
        assert store.rows(count) == [(bars + added.new,)] and added.new


def test_a_snapshot_follows_a_change_of_configuration(workspace):
    (workspace.root / "rvcast.toml").write_text(EU.replace("17:00", "16:00"))
    with snapshot(Workspace.open(workspace.root)) as store:
        assert store.rows("SELECT DISTINCT len(returns) FROM grid") == [(84,)]
