"""Outside clients, in the newest and the oldest DuckDB, get whole and fresh answers."""

import json
import shutil
from contextlib import contextmanager
from pathlib import Path

import duckdb
import pytest

from benchmarks.queries import VERSIONS, query_while_writing, start_client
from rvcast.pipeline.common.sql_text import sql_folder
from rvcast.pipeline.steps.backtest import Schedule, backtest
from rvcast.pipeline.steps.checkpoint import issue
from rvcast.pipeline.steps.settle import settle
from rvcast.pipeline.store.files import StoreFiles
from rvcast.pipeline.store.publishing import manifest
from rvcast.pipeline.store.query import ask
from rvcast.pipeline.store.writing.writer import writing
from rvcast.pipeline.workspace.folder import Workspace
from tests.support import LAST_DAY, at, query

VIEWS = {path.stem: f"FROM {path.stem}" for path in (sql_folder() / "views").glob("*.sql")}
EXAMPLES = {path.name: path.read_text() for path in (sql_folder() / "examples").glob("*.sql")}
# These give the planner other ways to order the joins within the views.
TANGLES = {
    "many filters": "FROM books WHERE book = 'eu' AND simulated AND bar_minutes = 5 "
    "AND timezone LIKE 'E%' AND primary_model = 'adaptive' AND steps_per_session = 96",
    "a star": "SELECT book, ts, mean FROM books JOIN fits USING (book) JOIN forecasts "
    "USING (book, fit_id) JOIN rv_path USING (book, instrument) WHERE ts = checkpoint",
    "a tiny side": "FROM (VALUES ('DAX')) AS v(instrument) JOIN daily_rv USING (instrument)",
    "no rows": "FROM forecasts JOIN runs USING (book)",
    "a top": "FROM raw_bars ORDER BY ts DESC, instrument LIMIT 3",
    "correlated": "SELECT (SELECT max(rv) FROM daily_rv WHERE book = b.book) FROM books AS b",
    "lateral": "FROM books AS b, (FROM latest_forecasts WHERE book = b.book)",
    "outer": "FROM imports FULL JOIN data_issues USING (import_id)",
}


@contextmanager
def client(version, workspace):
    """Give a function that evaluates an expression in client.py, under this version of DuckDB."""
    with start_client(version, Path(__file__).with_name("client.py"), workspace.catalogue) as child:

        def evaluate(expression):
            print(expression, file=child.stdin, flush=True)
            answer = json.loads(child.stdout.readline())
            if "error" in answer:
                raise duckdb.Error(f"{expression}: {answer['error']}")
            return answer["value"]

        try:
            yield evaluate
        finally:
            child.kill()


@pytest.fixture(scope="module")
def busy(_filled, tmp_path_factory):
    """A workspace with forecasts and a backtest, in which each file not shown is spoilt."""
    workspace = Workspace.open(shutil.copytree(_filled, tmp_path_factory.mktemp("busy") / "a"))
    backtest(workspace, "eu", Schedule("2h", 10, 66))
    for time in ("09:00", "12:00"):
        issue(workspace, "eu", at(f"{LAST_DAY} {time}"), origin="scheduled")
    settle(workspace, "eu", LAST_DAY)
    files = StoreFiles(workspace.root)
    for folder, content in manifest.read_manifest(files).contents().items():
        (files.published / folder / "1.parquet").touch()
        shown = {manifest.SCHEMA_FILE, *(part.file for part in content.parts)}
        for path in (files.published / folder).iterdir():
            if path.name not in shown:
                path.write_text("This file might be deleted at any moment.")
    return workspace


def test_every_view_and_example_reads_alike_in_both_versions_and_opens_only_what_is_shown(busy):
    with client("newest", busy) as newest, client("oldest", busy) as oldest:
        assert oldest("duckdb.__version__").startswith("1.5.")
        assert newest("duckdb.__version__") == duckdb.__version__
        for name, text in (VIEWS | EXAMPLES | TANGLES).items():
            expected, found = (run(f"summary({text!r})") for run in (newest, oldest))
            assert found == expected, name


def test_every_example_answers(busy):
    assert EXAMPLES
    for name, text in EXAMPLES.items():
        with ask(busy.root, text) as answer:
            assert list(answer.rows), name


def test_a_moved_catalogue_reads_when_attached_under_another_name(workspace, tmp_path):
    moved = Workspace.open(shutil.move(workspace.root, tmp_path / "it's {a} [desk]=1*"))
    rows = query(moved, "SELECT count(*) FROM daily_rv").item()
    shutil.copyfile(moved.catalogue, copy := tmp_path / "copy.duckdb")
    for version in VERSIONS:
        with client(version, moved) as run:
            run(f"(mine := duckdb.connect()).execute(\"ATTACH '{copy}' AS desk (READ_ONLY)\")")
            assert run("mine.sql('SELECT count(*) FROM desk.daily_rv').fetchall()") == [[rows]]


@pytest.mark.parametrize("version", VERSIONS)
def test_a_connection_stays_fresh_while_another_of_its_cursors_is_half_read(workspace, version):
    bars = query(workspace, "SELECT count(*) FROM raw_bars").item()
    with client(version, workspace) as run:
        run("half_read.execute('SELECT ts::DATE FROM raw_bars, range(20)').fetchone()")
        run("rows('PREPARE issued AS SELECT count(DISTINCT checkpoint) FROM forecasts')")
        for count, time in enumerate(["10:00", "11:00"], 1):
            issue(workspace, "eu", at(f"{LAST_DAY} {time}"))
            assert run("rows('EXECUTE issued')") == [[count]]
        with writing(workspace.root) as store:
            store.rows("DELETE FROM bars WHERE instrument = 'DAX'")
            store.rewrote_history()
        assert run("rows('SELECT count(*) FROM raw_bars')") == [[bars / 2]]
        assert run("len(half_read.fetchall())") == 20 * bars - 1


@pytest.mark.parametrize("version", VERSIONS)
def test_a_transaction_keeps_its_write_and_fails_once_that_is_gone(workspace, version, monkeypatch):
    def rename_the_zone(name):
        with writing(workspace.root) as store:
            store.rows("UPDATE books SET timezone = ?, batch = ?", [name, store.stamp()])

    rename_the_zone("first")
    zone = "rows('SELECT timezone FROM books')"
    with client(version, workspace) as run:
        run("rows('BEGIN')")
        assert run(zone) == [["first"]]
        rename_the_zone("second")
        assert run(zone) == [["first"]]
        monkeypatch.setattr(manifest, "_LONGEST_STAY", 0)
        rename_the_zone("third")
        with pytest.raises(duckdb.Error, match="End it with ROLLBACK"):
            run(zone)
        run("rows('ROLLBACK')")
        assert run(zone) == [["third"]]


@pytest.mark.slow
def test_queries_back_to_back_meet_no_fault_while_checkpoints_are_written(tmp_path):
    for report in query_while_writing(tmp_path, queries=100, least_checkpoints=8, days=200):
        assert report["faults"] == {}
        assert report["queries"] >= 100 and report["checkpoints"] >= 8
