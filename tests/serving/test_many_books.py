"""Books whose checkpoints and closes fall together."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, date, timedelta

import polars as pl
import pytest

from benchmarks.desk import until
from rvcast.pipeline.common.errors import NotEnoughHistory, UsageError
from rvcast.pipeline.serving.scheduled import scheduled_request
from rvcast.pipeline.sources.simulated import simulate
from rvcast.pipeline.steps import checkpoint
from rvcast.pipeline.steps.checkpoint import Issued, issue, issue_together
from rvcast.pipeline.steps.fit import fit_book
from rvcast.pipeline.steps.ingest.load import ingest_bars
from rvcast.pipeline.steps.replay import set_replay_clock
from rvcast.pipeline.steps.settle import settle_books
from rvcast.pipeline.workspace.folder import Workspace
from tests.support import at, empty_workspace, query
from tests.without_prefect import run_flow

DAY, NOON, BOOKS = date(2025, 4, 14), at("2025-04-14 12:00").astimezone(UTC), ("a", "b", "c")
CONFIG = "simulated = true\n[serve]\nwait_seconds = 600\n" + "".join(
    f'[books.{name}]\ninstruments = ["{name.upper()}"]\ntimezone = "Europe/London"\n'
    'hours = ["11:00-13:00"]\n'
    for name in (*BOOKS, "empty")
)


@pytest.fixture(scope="module")
def _fitted(tmp_path_factory):
    workspace = empty_workspace(tmp_path_factory.mktemp("books"), CONFIG)
    books = enumerate(map(workspace.book, BOOKS))
    bars = pl.concat(simulate(book, date(2025, 3, 3), DAY, seed) for seed, book in books)
    ingest_bars(workspace, bars.filter(pl.col("ts") < NOON), "simulated", NOON)
    for name in BOOKS:
        fit_book(workspace, name, DAY, NOON)
    set_replay_clock(workspace, NOON)
    return workspace.root, bars


@pytest.fixture
def desk(_fitted, tmp_path):
    return Workspace.open(shutil.copytree(_fitted[0], tmp_path / "desk"))


def writes(workspace):
    """The books that each write has issued, in order."""
    sql = "SELECT list(DISTINCT book ORDER BY book) FROM stored.forecasts GROUP BY batch"
    return query(workspace, f"{sql} ORDER BY batch").to_series().to_list()


def test_books_are_issued_in_one_write_and_a_late_bar_or_a_failure_delays_no_other(desk, _fitted):
    desk.inbox.mkdir()

    def deliver(*instruments):
        bars = _fitted[1].filter(pl.col("instrument").is_in(instruments), ts=NOON)
        rows = [
            f"{name},{NOON.isoformat()},{close}\n"
            for name, close in bars["instrument", "close"].rows()
        ]
        (draft := desk.inbox / "bars.tmp").write_text("symbol,bar_end,close\n" + "".join(rows))
        draft.rename(desk.inbox / f"{instruments[0]}.csv")

    deliver("A", "C")
    with ThreadPoolExecutor(1) as pool:
        run = pool.submit(run_flow, "checkpoint", desk, books=[*BOOKS, "gone"])
        assert until(lambda: writes(desk), 120, pause=0.05) == [["a", "c"]]
        assert not run.done()
        deliver("B")
    assert isinstance(run.exception(), UsageError)
    logged = query(desk, "SELECT book, state FROM runs").rows()
    assert dict(logged) == dict.fromkeys(BOOKS, "completed") | {"gone": "failed"}
    assert writes(desk) == [["a", "c"], ["b"]]
    assert query(desk, "SELECT DISTINCT status FROM forecasts").item() == "ok"


def test_together_each_book_gets_the_forecast_that_it_gets_alone(desk):
    alone = [issue(desk, name, NOON, preview=True).rows["mean"] for name in BOOKS]
    requests = [scheduled_request(desk, name, NOON, {}) for name in (*BOOKS, "empty")]
    *together, empty = issue_together(desk, requests, now=NOON)
    assert all(one.equals(issued.rows["mean"]) for one, issued in zip(alone, together, strict=True))
    assert isinstance(empty, NotEnoughHistory)
    assert writes(desk) == [list(BOOKS)]
    for table in together[0].tables.keys() - {"portfolios"}:
        assert sorted(query(desk, f"SELECT DISTINCT book FROM stored.{table}")["book"]) == [*BOOKS]


@pytest.mark.parametrize("fault", ["in the model", "at the store"])
def test_one_books_fault_is_its_own(desk, monkeypatch, fault):
    condition = checkpoint.condition

    def faulty(fit, spec, *rest):
        tables = condition(fit, spec, *rest)
        if spec.instruments != ("B",):
            return tables
        if fault == "in the model":
            raise FloatingPointError
        return tables | {"laws": tables["laws"].with_columns(law=pl.lit(None, pl.String))}

    monkeypatch.setattr(checkpoint, "condition", faulty)
    results = issue_together(desk, [scheduled_request(desk, name, NOON, {}) for name in BOOKS])
    assert [isinstance(result, Issued) for result in results] == [True, False, True]
    assert sorted(query(desk, "SELECT DISTINCT book FROM forecasts")["book"]) == ["a", "c"]


def test_a_fit_in_memory_gives_way_when_its_history_is_revised(desk, _fitted):
    before = issue(desk, "a", NOON, preview=True).rows["fit_id"][0]
    old = _fitted[1].filter(instrument="A", ts=at("2025-04-11 12:00").astimezone(UTC))
    ingest_bars(desk, old.with_columns(close=(pl.col("high") + pl.col("low") * 2) / 3), "revised")
    assert issue(desk, "a", NOON, preview=True).rows["fit_id"][0] != before


def test_a_run_serves_its_own_book_alone(desk, _fitted):
    ingest_bars(desk, _fitted[1].filter(ts=NOON), "simulated", NOON)
    run_flow("checkpoint", desk, book="b", books=list(BOOKS))
    assert writes(desk) == [["b"]]


def test_books_that_close_together_are_settled_together_and_fail_apart(desk, _fitted, monkeypatch):
    issue_together(desk, [scheduled_request(desk, name, NOON, {}) for name in BOOKS], now=NOON)
    set_replay_clock(desk, evening := NOON + timedelta(hours=2))
    ingest_bars(desk, _fitted[1], "simulated", evening)
    run_flow("settle", desk, books=[])
    batches = []

    def failing_for_b(workspace, days, now):
        batches.append(sorted(days))
        if "b" in days:
            raise FloatingPointError
        return settle_books(workspace, days, now)

    monkeypatch.setattr("rvcast.flows.tasks.settle_books", failing_for_b)
    with pytest.raises(FloatingPointError):
        run_flow("settle", desk, books=list(BOOKS))
    assert batches[0] == list(BOOKS)
    assert sorted(query(desk, "SELECT DISTINCT book FROM scores")["book"]) == ["a", "c"]
