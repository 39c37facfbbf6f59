"""What is published equals the store, costs what was written, and takes bounded room."""

import random
import shutil
import time

import pytest

from rvcast.pipeline.store.files import StoreFiles
from rvcast.pipeline.store.integrity.copies import renew_backup
from rvcast.pipeline.store.publishing import manifest, parts
from rvcast.pipeline.store.reader import last_write, reading
from rvcast.pipeline.store.writing import writer
from rvcast.pipeline.store.writing.long_write import writing_long
from rvcast.pipeline.store.writing.writer import writing
from tests.support import query

ROWS = "SELECT import_id, detail FROM stored.import_issues ORDER BY ALL"


def put(store, keys, text):
    """Replace the rows of these keys with two each, in a table whose key is `import_id`."""
    store.rows("DELETE FROM import_issues WHERE list_contains(?, import_id)", [keys])
    store.rows(
        "INSERT INTO import_issues SELECT key, NULL, NULL, '', '', ?, ? "
        "FROM (SELECT unnest(?) AS key), range(2)",
        [text, store.stamp(), keys],
    )


def shown(root):
    with reading(root) as reader:
        return reader.rows(ROWS)


def parquet_files(root):
    return set(StoreFiles(root).published.rglob("*.parquet"))


def change(store, model, rng, keys, text):
    """Make a random change to some of these keys, in the store and in a dictionary."""
    chosen = rng.sample(keys, rng.choice([1, 1, 3, 30]))
    if rng.random() < 0.75:
        put(store, chosen, text)
        model |= dict.fromkeys(chosen, text)
    if rng.random() < 0.3 and (held := [key for key in keys if key in model]):
        del model[key := rng.choice(held)]
        store.rows("DELETE FROM import_issues WHERE import_id = ?", [key])
        store.rewrote_history()


def test_any_run_of_writes_shows_just_what_the_store_holds(tmp_path, monkeypatch):
    monkeypatch.setattr(parts, "_TINY_BYTES", 0)
    rng, model, hid = random.Random(1), {}, False
    with writing(tmp_path):
        pass
    with reading(tmp_path) as reader:
        for turn in range(40):
            if turn % 10 == 7:
                with writing_long(tmp_path, lambda _: None) as long:
                    change(long, model, rng, range(50), f"long {turn}")
                    for _ in range(2):
                        with writing(tmp_path) as store:
                            change(store, model, rng, range(50, 100), f"meanwhile {turn}")
            else:
                with writing(tmp_path) as store:
                    change(store, model, rng, range(100), f"write {turn}")
            if turn % 10 == 4:
                renew_backup(tmp_path)
            assert reader.rows(ROWS) == sorted([*model.items()] * 2), turn
            hid |= any(e.part.hides for e in manifest.read_manifest(StoreFiles(tmp_path)).entries)
    assert hid


def test_a_small_write_rewrites_neither_history_nor_other_tables(workspace):
    query(workspace, "FROM books")
    before = parquet_files(workspace.root)
    with writing(workspace.root) as store:
        store.rows(
            "UPDATE bars SET close = 1, batch = ? WHERE ts = (SELECT min(ts) FROM bars)",
            [store.stamp()],
        )
    [added] = parquet_files(workspace.root) - before
    assert query(workspace, "FROM read_parquet(?)", [str(added)])["close"].to_list() == [1, 1]
    closes = query(
        workspace, "SELECT close FROM raw_bars WHERE ts = (SELECT min(ts) FROM raw_bars)"
    )
    assert closes["close"].to_list() == [1, 1]


@pytest.mark.parametrize(
    ("limit", "value", "most"),
    [("_LONGEST_STAY", 0, 2), ("_MOST_RETIRED_FILES", 3, 5), ("_LEAST_RETIRED_BYTES", 0, 5)],
)
def test_replaced_files_are_removed_once_old_or_many_or_large(
    tmp_path, monkeypatch, limit, value, most
):
    monkeypatch.setattr(manifest, "_SHORTEST_STAY", 0)
    monkeypatch.setattr(manifest, limit, value)
    for turn in range(7):
        with writing(tmp_path) as store:
            put(store, [1], str(turn))
    assert 2 <= sum(path.name != manifest.SCHEMA_FILE for path in parquet_files(tmp_path)) <= most
    assert shown(tmp_path) == [(1, "6")] * 2


def test_no_file_is_removed_in_its_first_minute(tmp_path, monkeypatch):
    monkeypatch.setattr(manifest, "_MOST_RETIRED_FILES", 0)
    for turn in range(4):
        before = parquet_files(tmp_path)
        with writing(tmp_path) as store:
            put(store, [1], str(turn))
        assert before < parquet_files(tmp_path)


def test_a_write_that_was_committed_and_not_published_is_shown_by_the_next(tmp_path, monkeypatch):
    with writing(tmp_path) as store:
        put(store, [1, 2], "old")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(writer, "publish", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt))
        with writing(tmp_path) as store:
            put(store, [2], "new")
    assert shown(tmp_path) == [(1, "old")] * 2 + [(2, "old")] * 2
    with writing(tmp_path):
        pass
    assert shown(tmp_path) == [(1, "old")] * 2 + [(2, "new")] * 2


def test_a_backup_restored_in_place_takes_back_what_came_after_it(tmp_path):
    files = StoreFiles(tmp_path)
    with writing(tmp_path) as store:
        put(store, [1], "backed up")
    renew_backup(tmp_path)
    with writing(tmp_path) as store:
        put(store, [1], "lost")
    shutil.copyfile(files.cold, files.store)
    with writing(tmp_path) as store:
        put(store, [2], "after")
    assert shown(tmp_path) == [(1, "backed up")] * 2 + [(2, "after")] * 2


@pytest.mark.parametrize("harm", ["a part", "half a part", "the manifest", "all"])
def test_published_files_that_are_lost_are_written_again(tmp_path, harm):
    with writing(tmp_path) as store:
        put(store, [1], "kept")
    files = StoreFiles(tmp_path)
    [part] = (path for path in parquet_files(tmp_path) if path.name != manifest.SCHEMA_FILE)
    {
        "a part": part.unlink,
        "half a part": lambda: part.write_bytes(part.read_bytes()[:200]),
        "the manifest": lambda: files.manifest.write_bytes(b"\0" * 100),
        "all": lambda: shutil.rmtree(files.published),
    }[harm]()
    assert shown(tmp_path) == [(1, "kept")] * 2


def test_a_write_made_before_the_clock_was_set_back_is_still_shown(tmp_path, monkeypatch):
    with writing(tmp_path) as store:
        put(store, [1], "first")
    with monkeypatch.context() as patch:
        patch.setattr(manifest, "_now", lambda: time.time_ns() // 1000 + 86_400 * 10**6)
        with writing(tmp_path) as store:
            put(store, [1], "second")
    assert shown(tmp_path) == [(1, "second")] * 2


def test_a_manifest_that_was_slow_to_write_is_dated_afresh(tmp_path, monkeypatch):
    with writing(tmp_path):
        pass
    before, fsync, replace, notices = (
        last_write(tmp_path),
        manifest.os.fsync,
        manifest.replace_file,
        [],
    )

    def noting(draft, path, durable):
        start = manifest.Head(*manifest.json.loads(draft.read_text().partition("\n")[0])).start
        notices.append(start - flushed[-1])
        replace(draft, path, durable=durable)

    def slowly(file):
        time.sleep(0.05)
        fsync(file)
        flushed.append(time.time_ns() // 1000)

    flushed = []
    monkeypatch.setattr(manifest.os, "fsync", slowly)
    monkeypatch.setattr(manifest, "replace_file", noting)
    with writing(tmp_path) as store:
        put(store, [1], "late")
    assert min(notices) >= manifest._NOTICE and last_write(tmp_path) > before
