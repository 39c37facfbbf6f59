"""Damage to a stored file is found, is mended or explained, and never spreads."""

import random
import shutil

import duckdb
import pytest

from benchmarks.damage import damage_files, harm
from rvcast.pipeline import health
from rvcast.pipeline.common.errors import StoreError
from rvcast.pipeline.store.files import StoreFiles, connected
from rvcast.pipeline.store.integrity import checksums
from rvcast.pipeline.store.integrity.copies import renew_backup
from rvcast.pipeline.store.integrity.examine import examine
from rvcast.pipeline.store.writing import long_write
from rvcast.pipeline.store.writing.writer import writing
from tests.store.test_publish import ROWS, put, shown
from tests.support import empty_workspace, in_process

KEPT = [(1, "a text that is kept")] * 2


@pytest.fixture(scope="module")
def _original(tmp_path_factory):
    root = empty_workspace(tmp_path_factory.mktemp("damage") / "workspace").root
    with writing(root) as store:
        put(store, [1], KEPT[0][1])
    renew_backup(root)
    return root, shutil.copytree(root, root.with_name("original"))


@pytest.fixture
def files(_original):
    """A small workspace, put back at the same path so that nothing has to be built again."""
    root, original = _original
    shutil.rmtree(root)
    return StoreFiles(shutil.copytree(original, root))


def misspell(path, right=b"kept", wrong=b"lost"):
    content = path.read_bytes()
    assert right in content
    path.write_bytes(content.replace(right, wrong))


def part_of(files):
    [part] = files.published.glob("import_issues-*/*-*.parquet")
    return part


def test_a_part_that_still_reads_but_wrongly_is_made_again_and_reported(files):
    misspell(part := part_of(files))
    assert shown(files.root) == KEPT
    [warning] = health.warnings(empty_workspace(files.root))
    assert warning.kind == "repaired" and part.name in warning.message


def test_a_part_that_changes_with_no_write_is_found_with_the_next_backup(files, monkeypatch):
    misspell(part_of(files))
    monkeypatch.setattr(checksums, "_COARSEST_CLOCK", 0)
    checksums.write_state(files.state / "checked.json", checksums.time.time_ns())
    assert shown(files.root) != KEPT
    files.backup_state.unlink()
    renew_backup(files.root)
    assert shown(files.root) == KEPT


def test_a_manifest_that_has_lost_its_last_line_is_not_believed(files):
    files.manifest.write_text("".join(files.manifest.read_text().splitlines(True)[:-1]))
    assert shown(files.root) == KEPT


@pytest.mark.parametrize("how", ["emptied", "cut short"])
def test_the_analysts_catalogue_is_made_again(files, how):
    harm(files.catalogue, how, random.Random(0))
    shown(files.root)
    with duckdb.connect(files.catalogue, read_only=True) as analyst:
        assert analyst.execute(ROWS).fetchall() == KEPT


def test_an_analysts_own_view_is_no_damage(files):
    with duckdb.connect(files.catalogue) as analyst:
        analyst.execute("CREATE VIEW mine AS SELECT 1")
    shown(files.root)
    with duckdb.connect(files.catalogue, read_only=True) as analyst:
        assert analyst.execute("FROM mine").fetchall() == [(1,)]


@pytest.mark.parametrize(
    ("how", "cause"),
    [
        ("misspelt", "damaged"),
        ("cut short", "cut short"),
        ("emptied", "empty"),
        ("deleted", "missing"),
    ],
)
def test_a_damaged_store_is_reported_and_never_replaces_the_backup(files, how, cause):
    backup = files.cold.read_bytes()
    misspell(files.store) if how == "misspelt" else harm(files.store, how, random.Random(1))
    status = in_process("status", "-w", files.root)
    assert status.returncode == 1 and cause in status.stdout and "Restore it by" in status.stdout
    with pytest.raises(StoreError, match=cause):
        renew_backup(files.root)
    assert files.cold.read_bytes() == backup
    shutil.copyfile(files.cold, files.store)
    examine(files.root)
    assert shown(files.root) == KEPT


def test_a_store_that_went_with_its_backup_is_not_replaced_by_an_empty_one(files):
    shutil.rmtree(files.state)
    with pytest.raises(StoreError, match=r"(?s)is missing.*start afresh"):
        shown(files.root)


def test_a_damaged_backup_is_made_again(files):
    misspell(files.cold)
    examine(files.root)
    with connected(files.cold, read_only=True) as backup:
        assert backup.execute(ROWS.replace("stored.", "")).fetchall() == KEPT


def test_a_long_write_that_is_interrupted_at_once_is_in_the_backup(files, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(long_write, "publish", interrupt)
    with pytest.raises(KeyboardInterrupt), long_write.writing_long(files.root, print) as store:
        put(store, [1], "imported")
    with connected(files.cold, read_only=True) as backup:
        assert backup.execute("SELECT DISTINCT detail FROM import_issues").fetchall() == [
            ("imported",)
        ]


@pytest.mark.slow
def test_the_benchmark_of_damage(tmp_path):
    assert damage_files(tmp_path, runs=1).total() == 1
