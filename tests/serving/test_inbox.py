import gzip
import io
import os
import time
from datetime import UTC, datetime, timedelta

import polars as pl
import pytest

from rvcast.pipeline.steps.ingest import inbox, ledger
from tests.support import EU, empty_workspace, query

HEADER = "symbol,bar_end,close\n"


def line(step, close=8000.5, symbol="FTSE"):
    end = datetime(2025, 3, 12, 9, tzinfo=UTC) + step * timedelta(minutes=5)
    return f"{symbol},{end.isoformat()},{close}\n"


def lines(count, symbol="FTSE"):
    return "".join(line(step, 8000.5 + step, symbol) for step in range(1, count + 1))


@pytest.fixture
def desk(tmp_path):
    workspace = empty_workspace(tmp_path, EU)
    workspace.inbox.mkdir()
    return workspace


@pytest.fixture
def clock(monkeypatch):
    """The inbox's clock, which a test moves on by adding to `ahead`."""

    class Clock:
        ahead = 60

        def time(self):
            return started + self.ahead

    started = time.time()
    monkeypatch.setattr(inbox, "time", made := Clock())
    monkeypatch.setattr(ledger, "time", made)
    return made


@pytest.fixture(autouse=True)
def _away_from_the_turn_of_the_minute(clock):
    clock.ahead = 3600


def append(workspace, content, name="bars.csv"):
    with (workspace.inbox / name).open("ab") as file:
        file.write(content.encode() if isinstance(content, str) else content)
    return inbox.collect(workspace)


def closes(workspace):
    return query(workspace, "SELECT close FROM bars ORDER BY instrument, ts")["close"].to_list()


def test_only_what_was_appended_is_read(desk):
    append(desk, "Exported prices\n" + HEADER + lines(5))
    [report] = append(desk, line(6, 8010)).reports
    assert (report.new, report.unchanged) == (1, 0)
    assert closes(desk)[-1] == 8010
    assert not inbox.has_news(desk)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_file_written_in_any_pieces_never_shows_a_cut_price(desk, encoding):
    content, true = (HEADER + lines(4)).encode(encoding), [8001.5, 8002.5, 8003.5, 8004.5]
    for start in range(0, len(content), 7):
        assert not append(desk, content[start : start + 7]).rejected
        stored = closes(desk)
        assert stored == true[: len(stored)]
    assert stored == true


def test_a_last_line_without_its_end_counts_only_once_the_file_is_left_alone(desk, clock):
    append(desk, HEADER + lines(5).rstrip())
    assert len(closes(desk)) == 4
    clock.ahead += inbox.ABANDONED_AFTER
    inbox.collect(desk)
    assert len(closes(desk)) == 5
    assert not inbox.has_news(desk)


def test_a_header_may_wait_long_for_its_first_bar(desk, clock):
    append(desk, HEADER)
    clock.ahead += 3600
    assert not inbox.collect(desk).rejected
    append(desk, line(1))
    assert closes(desk) == [8000.5]


def parquet(text):
    pl.read_csv(text.encode(), try_parse_dates=True).write_parquet(buffer := io.BytesIO())
    return buffer.getvalue()


@pytest.mark.parametrize("pack", [parquet, lambda text: gzip.compress(text.encode())])
def test_half_a_packed_file_is_neither_read_nor_rejected(desk, pack):
    content = pack(HEADER + lines(20))
    assert append(desk, content[:-9], "bars") == inbox.Collected()
    append(desk, content[-9:], "bars")
    assert len(closes(desk)) == 20


def test_a_rewritten_file_is_read_afresh(desk):
    append(desk, HEADER + lines(5))
    (desk.inbox / "bars.csv").write_text(HEADER + lines(4) + line(5, 8007.5) + line(6, 8008))
    inbox.collect(desk)
    assert closes(desk)[-2:] == [8007.5, 8008]


def test_a_bad_file_is_set_aside_with_its_reason_and_the_rest_go_on(desk, clock):
    (desk.inbox / "a.csv").write_text("symbol,bar_end,close\nFTSE,2025-03-12 09:05,8000\n")
    append(desk, HEADER + lines(5))
    assert len(closes(desk)) == 5
    clock.ahead += inbox.REJECT_AFTER
    assert list(inbox.collect(desk).rejected) == ["a.csv"]
    assert "zone" in (desk.inbox / "rejected" / "a.csv.reason.txt").read_text()
    assert [path.name for path in inbox.rejected_files(desk)] == ["a.csv"]

    append(desk, "not prices at all", "a.csv")
    for wait in (inbox.ABANDONED_AFTER, inbox.REJECT_AFTER):
        clock.ahead += wait
        inbox.collect(desk)
    assert len(inbox.rejected_files(desk)) == 2


def test_a_bad_line_does_not_cost_a_growing_file_its_place(desk, clock):
    append(desk, HEADER + lines(30))
    append(desk, "connection lost\n")
    clock.ahead += inbox.REJECT_AFTER
    assert not inbox.collect(desk).rejected
    append(desk, line(31))
    assert len(closes(desk)) == 31
    assert "connection lost" in str(query(desk, "FROM data_issues").rows())


@pytest.mark.parametrize(
    "content",
    [
        "symbol,time,close\nFTSE,12 Mar 2025 09:05 UTC,8000\nFTSE,12 Mar 2025 09:10 UTC,8001\n",
        "FTSE,12 Mar 2025 09:05 UTC,8000\nFTSE,12 Mar 2025 09:10 UTC,8001\n",
        '{"error": "limit reached"}',
        '{"error": "limit reached", "time": "soon"}\n',
        "Sorry, try again later\n",
        '{"symbol": "FTSE", "bar_end": "2025-03-12T09:05Z", "close": 8000}\n',
        HEADER,
        "",
    ],
)
def test_every_file_is_stored_or_rejected_in_the_end(desk, clock, content):
    append(desk, content)
    for wait in (
        inbox.ABANDONED_AFTER,
        inbox.REJECT_AFTER,
        inbox.FIRST_BAR_WITHIN * (content in HEADER),
    ):
        clock.ahead += wait
        inbox.collect(desk)
    assert bool(closes(desk)) != bool(inbox.rejected_files(desk))


def test_a_bar_that_was_forming_when_written_is_not_used_however_late_it_is_read(desk):
    (path := desk.inbox / "bars.csv").write_text(HEADER + lines(5))
    os.utime(path, (datetime(2025, 3, 12, 9, 23, tzinfo=UTC).timestamp(),) * 2)
    inbox.collect(desk)
    append(desk, lines(5, "DAX"))
    assert query(desk, "FROM bars WHERE instrument = 'FTSE'").height == 4


def test_a_bar_sent_a_second_early_is_kept_until_its_time(desk, clock):
    (path := desk.inbox / "bars.csv").write_text(HEADER + lines(5))
    clock.ahead += 59 - clock.time() % 60
    os.utime(path, (clock.time(),) * 2)
    assert not inbox.has_news(desk)
    clock.ahead += 1.1
    assert inbox.has_news(desk)


def test_ticks_appended_within_a_minute_make_one_bar(tmp_path):
    desk = empty_workspace(tmp_path, EU + '[ingest.files."inbox/*.csv"]\nbar = "ticks"\n')
    desk.inbox.mkdir()
    append(desk, "symbol,time,price\nFTSE,2025-03-12T09:00:05Z,8000\n")
    append(desk, "FTSE,2025-03-12T09:00:40Z,8002\n")
    assert query(desk, "SELECT open, close FROM bars").rows() == [(8000, 8002)]


def test_downloads_and_hidden_files_are_left_alone(desk):
    for name in ("bars.csv.part", ".bars.csv", "bars.tmp"):
        append(desk, HEADER + lines(5), name)
    assert closes(desk) == []


def test_a_dropped_file_is_moved_away_after_a_day_but_a_growing_one_stays(desk, clock):
    append(desk, HEADER + lines(5), "dropped.csv")
    append(desk, HEADER + lines(5, "DAX"), "growing.csv")
    append(desk, line(6, symbol="DAX"), "growing.csv")
    clock.ahead += 3 * 86_400
    append(desk, HEADER + line(6), "new.csv")
    assert {path.name for path in desk.inbox.iterdir()} == {"done", "growing.csv", "new.csv"}
    assert (desk.inbox / "done" / "dropped.csv").exists()


def test_live_bars_pass_a_large_file_that_is_being_read(desk, monkeypatch):
    monkeypatch.setattr(inbox, "LIVE_BYTES", 20_000)
    (desk.inbox / "history.csv").write_text(HEADER + lines(600, "DAX"))
    assert inbox.collect_live(desk) == inbox.Collected(bulk_waits=True)
    ingest, passed = inbox.ingest_files, []

    def ingest_slowly(workspace, paths, **options):
        if paths[0].name == "history.csv":
            (desk.inbox / "live.csv").write_text(HEADER + line(1))
            inbox.collect_live(desk)
            passed.extend(closes(desk))
        return ingest(workspace, paths, **options)

    monkeypatch.setattr(inbox, "ingest_files", ingest_slowly)
    inbox.collect(desk)
    assert passed == [8000.5]
    assert len(closes(desk)) == 601
    assert not inbox.has_news(desk)


def test_a_large_file_is_live_when_appended_to_but_not_when_rewritten(desk, monkeypatch):
    monkeypatch.setattr(inbox, "LIVE_BYTES", 20_000)
    append(desk, HEADER + lines(600))
    (desk.inbox / "bars.csv").write_text(HEADER + lines(601))
    assert inbox.collect_live(desk).reports[0].new == 1
    (desk.inbox / "bars.csv").write_text(HEADER + lines(602).replace("8001.5", "8001.7"))
    assert inbox.collect_live(desk) == inbox.Collected(bulk_waits=True)
    [report] = inbox.collect(desk).reports
    assert (report.new, report.revised) == (1, 1)
