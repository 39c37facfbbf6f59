import shutil

import duckdb
import pytest

from rvcast.pipeline.common.errors import StoreError, UsageError
from rvcast.pipeline.sources.simulated import simulate
from rvcast.pipeline.steps.checkpoint import issue
from rvcast.pipeline.steps.ingest.load import ingest_bars
from rvcast.pipeline.steps.ingest.undo import undo_import
from rvcast.pipeline.steps.settle import settle
from rvcast.pipeline.store.files import StoreFiles
from rvcast.pipeline.store.query import ask
from rvcast.pipeline.store.writing import migrate
from rvcast.pipeline.store.writing.writer import writing
from rvcast.pipeline.workspace.folder import Workspace
from tests.support import LAST_DAY, at, query

CONTRACT = {
    "bars": "instrument ts close",
    "rv_path": "book session_date ts instrument log_return accrued",
    "daily_rv": "book session_date instrument rv usable",
    **dict.fromkeys(
        ("forecasts", "latest_forecasts", "backtest_forecasts"),
        "book session_date checkpoint model instrument horizon accrued mean sd q01 q05 q10 q25 q50 "
        "q75 q90 q95 q99 actual status issued_at fit_id",
    ),
    "forecast_pairs": "book checkpoint model horizon covariance correlation",
    **dict.fromkeys(("fits", "activity", "seasonality", "scores", "data_issues", "runs"), "book"),
}


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*.duckdb")}


def test_the_contracts_views_exist_with_a_comment_on_every_column(workspace):
    columns = query(
        workspace,
        "SELECT table_name, column_name, comment FROM duckdb_columns() "
        "WHERE schema_name = 'main' AND NOT internal",
    )
    for view, names in CONTRACT.items():
        assert set(names.split()) <= set(columns.filter(table_name=view)["column_name"]), view
    assert columns["comment"].null_count() == 0


def test_a_connection_held_open_sees_each_write_and_blocks_none(workspace):
    query(workspace, "FROM books")
    with duckdb.connect(workspace.catalogue, read_only=True) as analyst:
        for count, time in enumerate(["10:00", "11:00", "12:00"], 1):
            issue(workspace, "eu", at(f"{LAST_DAY} {time}"))
            if count == 2:
                settle(workspace, "eu", LAST_DAY)
            assert analyst.sql("SELECT count(*) FROM forecasts").fetchall() == [(24 * count,)]


def test_latest_forecasts_show_the_newest_checkpoint_with_its_current_outcomes(workspace):
    for time, newest in [("11:00", "11:00"), ("10:00", "11:00"), ("12:00", "12:00")]:
        issue(workspace, "eu", at(f"{LAST_DAY} {time}"))
        shown = query(workspace, "SELECT checkpoint FROM latest_forecasts")["checkpoint"]
        assert shown.to_list() == [at(f"{LAST_DAY} {newest}")] * 12
    dax = simulate(workspace.book("eu"), LAST_DAY, LAST_DAY, seed=9).filter(instrument="DAX")
    outcomes = "SELECT instrument, horizon, actual FROM {} ORDER BY ALL"
    before = query(workspace, outcomes.format("latest_forecasts"))
    revision = ingest_bars(workspace, dax, "revised")
    newest = "forecasts SEMI JOIN latest_forecasts USING (checkpoint, model)"
    after = query(workspace, outcomes.format("latest_forecasts"))
    assert after.equals(query(workspace, outcomes.format(newest))) and not after.equals(before)
    undo_import(workspace, revision.import_id)
    assert query(workspace, outcomes.format("latest_forecasts")).equals(before)


def test_a_write_that_fails_leaves_nothing(workspace):
    before = query(workspace, "SELECT count(*) FROM bars").item()
    with pytest.raises(RuntimeError), writing(workspace.root) as store:
        store.rows("DELETE FROM bars")
        store.rewrote_history()
        raise RuntimeError
    with writing(workspace.root) as store:
        assert store.rows("SELECT count(*) FROM bars") == [(before,)]


@pytest.mark.parametrize("has_snapshots", [True, False])
def test_a_newer_format_is_refused_untouched(workspace, has_snapshots):
    files = StoreFiles(workspace.root)
    with duckdb.connect(files.store) as connection:
        connection.execute("UPDATE store_state SET format_version = 999")
    if not has_snapshots:
        files.manifest.unlink()
    before = contents(workspace.root)
    with pytest.raises(StoreError, match=r"format version 999.*Upgrade rvcast"):
        issue(workspace, "eu", at(f"{LAST_DAY} 10:00"))
    assert contents(workspace.root) == before


def test_a_new_migration_is_applied_once_and_keeps_the_data(workspace, tmp_path, monkeypatch):
    before = query(workspace, "FROM daily_rv ORDER BY ALL")
    script, known = tmp_path / "900_more.sql", migrate.migrations()
    script.write_text("CREATE TABLE more AS SELECT 1 AS one")
    monkeypatch.setattr(migrate, "migrations", lambda: [*known, script])
    for _ in range(2):
        with writing(workspace.root) as store:
            assert store.rows("SELECT one, format_version FROM more, store_state") == [
                (1, len(known) + 1)
            ]
    assert query(workspace, "FROM daily_rv ORDER BY ALL").equals(before)


def test_a_moved_workspace_reads_its_own_files_whatever_its_name(workspace, tmp_path):
    before = query(workspace, "FROM daily_rv ORDER BY ALL")
    moved = Workspace.open(shutil.move(workspace.root, tmp_path / "it's [a] desk*"))
    assert query(moved, "FROM daily_rv ORDER BY ALL").equals(before)
    assert len(issue(moved, "eu", at(f"{LAST_DAY} 10:00")).rows) == 24


def test_a_lost_store_is_not_replaced_by_an_empty_one(workspace):
    files = StoreFiles(workspace.root)
    files.store.unlink()
    with pytest.raises(StoreError, match="Restore it"), writing(workspace.root):
        pass
    shutil.copyfile(files.cold, files.store)
    assert len(issue(workspace, "eu", at(f"{LAST_DAY} 10:00")).rows) == 24


@pytest.mark.parametrize(
    "statement",
    [
        "COPY (SELECT 1) TO '{out}'",
        "SELECT 1; COPY (SELECT 1) TO '{out}'",
        "EXPLAIN ANALYZE COPY (SELECT 1) TO '{out}'",
        "COPY (PIVOT books ON book) TO '{out}'",
        "ATTACH '{out}'",
        "CREATE TEMP TABLE t AS SELECT 1",
        "DROP VIEW forecasts",
        "",
    ],
)
def test_users_sql_only_reads(workspace, tmp_path, statement):
    out = tmp_path / "out.csv"
    with pytest.raises((StoreError, UsageError)), ask(workspace.root, statement.format(out=out)):
        pass
    assert not out.exists()


def test_users_sql_may_pivot(workspace):
    with ask(workspace.root, "PIVOT daily_rv ON instrument USING count(*) GROUP BY book") as answer:
        assert (answer.columns, list(answer.rows)) == (
            ["book", "DAX", "FTSE", "pair"],
            [("eu", 70, 70, 70)],
        )
