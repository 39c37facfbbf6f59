"""An import as a whole: atomic, repeatable, rehearsed and undone."""

import random
from datetime import UTC, datetime, timedelta

import pytest

from rvcast.pipeline.common.errors import InputError, UsageError
from rvcast.pipeline.sources.files.tables import unpack
from rvcast.pipeline.steps.ingest import batch
from rvcast.pipeline.steps.ingest.load import ingest_files
from rvcast.pipeline.steps.ingest.undo import latest_imports, undo_import
from rvcast.pipeline.store.reader import last_write
from tests.steps.empty_store import workspace_with_a_store
from tests.support import EU, empty_workspace, query

CONFIG = EU + '[ingest]\nstamp = "end"\nbar = "5m"\n'
NINE = datetime(2025, 3, 12, 9, tzinfo=UTC)


@pytest.fixture
def desk(tmp_path):
    return workspace_with_a_store(tmp_path, CONFIG)


def write(desk, rows, name="bars.csv"):
    """`rows` are (symbol, the bar's number in the day, close)."""
    lines = [f"{symbol},{NINE + timedelta(minutes=5 * n)},{close}" for symbol, n, close in rows]
    (desk.root / name).write_text("\n".join(["symbol,ts,close", *lines]))
    return desk.root / name


def ingest(desk, rows, **keys):
    return ingest_files(desk, [write(desk, rows)], **keys)


def stored(desk):
    rows = query(desk, "SELECT instrument, ts, close FROM bars").rows()
    bars = {(name, (ts - NINE) // timedelta(minutes=5)): close for name, ts, close in rows}
    assert len(bars) == len(rows)
    return bars


def views(desk):
    names = ("raw_bars", "rv_path", "daily_rv", "data_issues")
    return [query(desk, f"FROM {name} ORDER BY ALL").rows() for name in names]


def test_one_bad_file_stores_nothing_of_any(desk):
    good, bad = write(desk, [("DAX", 1, 100)]), write(desk, [("DAX", 2, "much")], "bad.csv")
    with pytest.raises(InputError, match=r"bad\.csv"):
        ingest_files(desk, [good, bad])
    assert stored(desk) == {}


def test_a_file_of_impossible_bars_is_refused(desk):
    with pytest.raises(InputError, match="4 of 4 bars are impossible"):
        ingest(desk, [("DAX", n, -1) for n in range(4)])


def test_a_dry_run_counts_and_leaves_no_trace(tmp_path):
    desk = empty_workspace(tmp_path, CONFIG)
    assert ingest(desk, [("DAX", 1, 100)], dry_run=True).new == 1
    assert {path.name for path in desk.root.iterdir()} == {"rvcast.toml", "bars.csv"}
    ingest(desk, [("DAX", 1, 100), ("DAX", 2, 101)])
    before = views(desk), last_write(desk.root)
    report = ingest(desk, [("DAX", 1, 100), ("DAX", 2, 102), ("DAX", 3, 103)], dry_run=True)
    assert (report.import_id, report.new, report.revised, report.unchanged) == (None, 1, 1, 1)
    assert (views(desk), last_write(desk.root)) == before


def test_an_import_that_changes_nothing_writes_nothing(desk):
    rows = [("DAX", 1, 100), ("DAX", 2, 0), ("DAX", 3, "much"), ("ESH5-ESM5", 1, 3)]
    ingest(desk, rows)
    before = last_write(desk.root)
    assert ingest(desk, rows).set_aside == 3
    assert last_write(desk.root) == before
    kinds = query(desk, "SELECT kind FROM data_issues WHERE import_id = 1 ORDER BY kind")["kind"]
    assert kinds.to_list() == ["impossible_bar", "spread_or_option", "unread_row"]


def test_issues_past_the_limit_are_counted(desk, monkeypatch):
    monkeypatch.setattr(batch, "MOST_FINDINGS", 2)
    ingest(desk, [("DAX", n, 100) for n in range(5)])
    ingest(desk, [("DAX", n, 101) for n in range(5)])
    details = query(desk, "SELECT detail FROM data_issues WHERE import_id = 2 ORDER BY ts")[
        "detail"
    ]
    assert details.to_list()[2:] == ["3 more findings in bars.csv are not listed"]


def test_undo_brings_back_the_bars_the_grid_and_the_issues(desk):
    ingest(desk, [("DAX", n, 100 + n % 3) for n in range(97)])
    before = views(desk)
    report = ingest(desk, [(name, n, 200 + n % 2) for n in range(50, 400) for name in ("DAX", "X")])
    assert views(desk) != before
    assert undo_import(desk, report.import_id) == (700, 47)
    assert views(desk) == before
    assert [row[0] for row in latest_imports(desk, 5)] == [1]
    for number, message in ((2, "undone already"), (3, "no import 3")):
        with pytest.raises(UsageError, match=message):
            undo_import(desk, number)


@pytest.mark.parametrize("seed", range(3))
def test_imports_and_undos_in_any_order_match_a_dictionary(desk, monkeypatch, seed):
    monkeypatch.setattr(unpack, "BLOCK_BYTES", 1)
    monkeypatch.setattr(unpack, "PIECE_BYTES", 300)
    rng, standing = random.Random(seed), {}

    def expected():
        return {key: close for bars in standing.values() for key, close in bars.items()}

    for _ in range(4):
        rows = [(rng.choice("AB"), rng.randrange(20), rng.randint(1, 3)) for _ in range(25)]
        if rng.random() < 0.5:
            rows.sort(key=lambda row: row[1])
        had, given = expected(), {(name, n): close for name, n, close in rows}
        changes = {key: close for key, close in given.items() if had.get(key) != close}
        report = ingest(desk, rows)
        assert report.new == len(given.keys() - had.keys())
        assert report.revised == len(changes) - report.new
        standing[report.import_id] = changes
        assert stored(desk) == expected()
        again = ingest(desk, rows, dry_run=True)
        assert (again.new, again.revised) == (0, 0)
    for number in rng.sample(sorted(standing), len(standing)):
        undo_import(desk, number)
        del standing[number]
        assert stored(desk) == expected()


def test_the_settings_for_a_pattern_apply(tmp_path):
    desk = empty_workspace(
        tmp_path, EU + '[ingest.files."v_*"]\nstamp = "start"\naliases = { FDAX = "DAX" }\n'
    )
    ingest_files(desk, [write(desk, [("FDAXH5", 0, 100)], "v_1.csv")])
    assert stored(desk) == {("DAX", 1): 100}
    with pytest.raises(InputError, match="--stamp"):
        ingest(desk, [("DAX", 0, 100)])


def test_bars_in_no_book_or_too_coarse_for_theirs_are_stored_with_a_warning(tmp_path):
    desk = empty_workspace(tmp_path, EU + '[ingest]\nstamp = "end"\n')
    report = ingest(desk, [(name, 3 * n, 100) for n in range(5) for name in ("DAX", "CAC")])
    assert report.new == 10
    assert [text[:17] for text in report.warnings] == ['No book has "CAC"', '15m bars of "DAX"']


def test_bars_that_would_displace_a_history_without_revising_it_are_named(desk):
    def warned(symbol, close):
        report = ingest(desk, [(symbol, n, close + n % 3) for n in range(1, 50)])
        return [text for text in report.warnings if "may replace its history" in text]

    assert not warned("DAXH5", 20_000) and not warned("DAXM5", 20_100)
    assert "0.4 times their price" in warned("DAX", 8000)[0]
