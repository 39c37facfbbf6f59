"""IB's feed, through the real ib_async, against a stand-in for TWS on a free port of loopback."""

import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from rvcast.pipeline.market import clock
from rvcast.pipeline.sources.feeds import BarRequest, ib, tws
from rvcast.pipeline.steps.fetch import feeds
from rvcast.pipeline.steps.fetch.backlog import books_lacking_history
from tests.sources.feeds.market import (
    BOOK,
    DAY,
    NOON,
    PATIENCE_SECONDS,
    STEP,
    newest,
    pull_history,
    until,
)
from tests.sources.feeds.tws_server import NO_DATA, ROLL, tws_server
from tests.support import empty_workspace, in_process, query
from tests.without_prefect import wait_for_bars

pytest.importorskip("ib_async")

DISCONNECTED = (165, "Historical Market Data Service query message:HMDS server disconnect occurred")


def desk(folder, port, days=1, book=BOOK, es='symbol = "ES"'):
    """A workspace whose feed is always at the given port, and never at the default."""
    tables = f"""
        [feeds.ib]
        port = {port}
        backfill_days = {days}
        instruments.ES = {{ {es}, exchange = "CME" }}
        instruments.NQ = {{ symbol = "NQ", exchange = "CME" }}
    """
    return empty_workspace(folder, book + tables)


@pytest.fixture
def gateway(tmp_path, monkeypatch):
    monkeypatch.setattr(tws, "GRACE_SECONDS", 0.05)
    with tws_server() as server:
        server.workspace = desk(tmp_path, server.port)
        yield server
        feeds.close_feeds()


def in_turn(*answers):
    """A script that gives these replies to the next requests, and bars to all later ones."""
    left = list(answers)
    return lambda asked: left.pop(0) if left else ["bars"]


def held(released, which):
    """A script that answers the requests chosen by `which` only once they are released."""

    def script(asked):
        if which(asked):
            released.wait(PATIENCE_SECONDS)
        return ["bars"]

    return script


def span(workspace, instrument="ES"):
    sql = "SELECT min(ts), max(ts), count(*) FROM bars WHERE instrument = ?"
    return query(workspace, sql, [instrument]).row(0)


def test_live_bars_come_under_the_contracts_name_without_the_forming_bar(gateway):
    assert not pull_history(gateway.workspace, ["NQ"]).errors
    stored = query(gateway.workspace, "SELECT max(ts), max(contract), max(volume) FROM bars")
    assert stored.row(0) == (NOON, "NQM", None)
    pull_history(gateway.workspace, ["NQ"])
    assert [asked.duration.total_seconds() for asked in gateway.asked] == [86_400, 1801]


def test_ib_has_a_few_seconds_to_finish_a_bar_that_no_other_follows(gateway, monkeypatch):
    gateway.last = NOON - STEP
    pull_history(gateway.workspace)
    assert newest(gateway.workspace) == {"ES": NOON - STEP}
    monkeypatch.setattr(clock, "now", lambda: NOON.replace(second=5))
    pull_history(gateway.workspace)
    assert newest(gateway.workspace) == {"ES": NOON}


def test_all_threads_share_one_connection_which_asks_nothing_about_the_account(gateway):
    gateway.script = in_turn([(-1, 1100, "Connectivity lost"), (-1, 1102, "Restored"), "bars"])
    with ThreadPoolExecutor(4) as pool:
        pulls = pool.map(lambda name: feeds.pull(gateway.workspace, [name]), ["ES", "NQ"] * 3)
        assert not any(pulled.errors for pulled in pulls)
    assert (gateway.logins, gateway.other_messages) == ([17], [])
    feeds.close_feeds()
    until(lambda: not gateway.ids_in_use)


def test_a_second_process_takes_the_next_client_id(gateway):
    feeds.pull(gateway.workspace, ["ES"])
    settings, folder = gateway.workspace.settings.feeds.ib, gateway.workspace.state / "ib"
    with closing(ib.IbFeed(settings, folder)) as other:
        assert other.fetch(BarRequest("NQ", 5, None, clock.now())).height
    assert gateway.logins == [17, 18]


def test_a_changed_port_is_followed(gateway, tmp_path):
    feeds.pull(gateway.workspace, ["ES"])
    with tws_server() as other:
        assert not feeds.pull(desk(tmp_path, other.port), ["ES"]).errors
        assert other.logins == [17]
    until(lambda: not gateway.ids_in_use)


def test_a_backfill_comes_in_pieces_newest_first_and_no_return_crosses_the_roll(gateway, tmp_path):
    workspace = desk(tmp_path, gateway.port, days=25)
    assert not pull_history(workspace).errors
    first, last, count = span(workspace)
    assert (first <= NOON - 25 * DAY + 2 * STEP, last) == (True, NOON)
    assert count == (last - first) // STEP + 1
    pieces = gateway.asked[1:]
    assert max(asked.duration for asked in pieces) <= 8 * DAY
    for name in ("ESH", "ESM"):
        ends = [asked.end for asked in pieces if asked.name == name]
        assert ends == sorted(ends, reverse=True)
    # The later month is left out once the earlier one leads, and no other is ever asked for.
    assert [asked.name for asked in pieces if asked.end == pieces[-1].end] == ["ESH"]
    assert {asked.name for asked in pieces} == {"ESH", "ESM"}
    days = query(workspace, "FROM daily_rv WHERE instrument = 'ES' AND usable")
    assert days.height >= 24
    assert days["rv"].max() < 1.05 * 288 / 5000**2  # The roll's 50 points would be nine times that.
    for day, contract in days.select("session_date", "contract").rows():
        assert contract == ("ESM" if day > ROLL.date() else "ESH")
    assert books_lacking_history(workspace) == []


def test_a_slow_backfill_holds_up_no_live_poll(gateway, tmp_path, monkeypatch):
    workspace, released = desk(tmp_path, gateway.port, days=3), threading.Event()
    gateway.script = held(released, lambda asked: asked.end)
    with ThreadPoolExecutor(1) as pool:
        catching_up = pool.submit(pull_history, workspace)
        until(lambda: any(asked.end for asked in gateway.asked))
        gateway.last = NOON + STEP
        monkeypatch.setattr(clock, "now", lambda: gateway.last.replace(second=1))
        assert not feeds.pull(workspace, ["ES", "NQ"]).errors
        assert newest(workspace) == dict.fromkeys(("ES", "NQ"), NOON + STEP)
        assert not catching_up.done()
        released.set()
        assert not catching_up.result().errors
    assert span(workspace)[0] < NOON - 2.9 * DAY
    assert gateway.logins == [17]


def test_a_backfill_that_is_cut_off_goes_on_where_it_was_after_a_restart(gateway, tmp_path):
    workspace = desk(tmp_path, gateway.port, days=10)
    gateway.script = lambda asked: [
        "hang up" if asked.end and asked.end < NOON - 7 * DAY else "bars"
    ]
    assert pull_history(workspace).errors["ES"].retry_after == 0
    assert books_lacking_history(workspace) == ["us"]
    feeds.close_feeds()
    until(lambda: not gateway.ids_in_use)
    gateway.script, gateway.asked = in_turn(), []
    assert not pull_history(workspace).errors
    assert all(asked.end < NOON - 7 * DAY for asked in gateway.asked if asked.end)
    first, last, count = span(workspace)
    assert count == (last - first) // STEP + 1 >= 10 * 288 - 1


def test_downtime_behind_a_live_poll_is_filled_in_later(gateway, tmp_path, monkeypatch):
    workspace = desk(tmp_path, gateway.port, days=5)
    with monkeypatch.context() as before:
        gateway.last = NOON - 3 * DAY
        before.setattr(clock, "now", lambda: gateway.last.replace(second=1))
        pull_history(workspace)
    gateway.last, gateway.asked = NOON, []
    feeds.pull(workspace, ["ES"])
    assert [asked.end for asked in gateway.asked] == [None]
    assert books_lacking_history(workspace) == ["us"]
    pull_history(workspace)
    first, last, count = span(workspace)
    assert (last, count) == (NOON, (last - first) // STEP + 1)


def test_refused_history_is_named_and_can_be_done_without(gateway, tmp_path):
    workspace = desk(tmp_path, gateway.port, days=10)
    refusal = (162, "No market data permissions")
    gateway.script = lambda asked: [refusal if asked.end and asked.end < NOON - 7 * DAY else "bars"]
    error = str(pull_history(workspace).errors["ES"])
    assert f"before {NOON - 8 * DAY:%F} is still missing" in error
    assert "No market data permissions" in error
    assert "lower backfill_days" in error
    assert books_lacking_history(desk(tmp_path, gateway.port, days=7)) == []


def test_an_instrument_with_no_trades_at_all_is_an_error(gateway, tmp_path):
    gateway.script = lambda asked: [NO_DATA]
    errors = pull_history(desk(tmp_path, gateway.port, days=3)).errors
    assert f"no trades of ES since {NOON - 3 * DAY:%F}" in str(errors["ES"])


def test_a_grid_off_the_fives_gets_bars_of_one_minute(gateway, tmp_path):
    workspace = desk(tmp_path, gateway.port, days=2, book=BOOK + 'bar = "1m"')
    assert not pull_history(workspace).errors
    first, last, count = span(workspace)
    assert count == (last - first).total_seconds() // 60 + 1 >= 2 * 1440 - 1


def test_a_silent_instrument_delays_no_other(gateway):
    released = threading.Event()
    gateway.script = held(released, lambda asked: asked.name == "ESM")
    with ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(wait_for_bars, gateway.workspace, us=NOON)
        until(lambda: newest(gateway.workspace) == {"NQ": NOON})
        assert not waiting.done()
        released.set()
        assert not waiting.result()
    assert newest(gateway.workspace) == {"ES": NOON, "NQ": NOON}


def test_a_waiting_run_does_not_ask_again_after_a_refusal(gateway, tmp_path):
    gateway.script = lambda asked: [
        (162, "No market data permissions") if asked.name == "ESM" else "bars"
    ]
    workspace = desk(tmp_path, gateway.port, book=f"[serve]\nwait_seconds = 3{BOOK}")
    gateway.last = NOON - STEP
    errors = wait_for_bars(workspace, us=NOON)
    asked = [asked.name for asked in gateway.asked]
    assert asked.count("ESM") == 1 < asked.count("NQM")
    assert list(errors["us"].errors) == ["ES"]


@pytest.mark.parametrize(
    ("reply", "retry_after"),
    [
        ((321, "Error validating request.-'bM' : cause - Please enter exchange"), None),
        (DISCONNECTED, 0),
        ((162, "No market data permissions for CME FUT"), None),
        ((162, "Historical data request pacing violation"), 60),
        ((162, "API historical data query cancelled"), 0),
        ((322, "Error processing request: only 50 simultaneous requests"), 0),
    ],
)
def test_an_error_is_passed_on_in_ibs_words(gateway, reply, retry_after):
    gateway.script = in_turn([reply])
    error = feeds.pull(gateway.workspace, ["ES"]).errors["ES"]
    assert f"IB error {reply[0]} for ESM: {reply[1]}." in str(error)
    assert error.retry_after == retry_after
    assert gateway.logins == [17]


@pytest.mark.parametrize(
    "notice",
    [DISCONNECTED, (165, "HMDS server connection was successful."), (2176, "Fractional sizes")],
)
def test_a_notice_that_the_bars_follow_is_no_error(gateway, monkeypatch, notice):
    monkeypatch.setattr(tws, "GRACE_SECONDS", PATIENCE_SECONDS)
    gateway.script = in_turn([notice, "bars"])
    assert not feeds.pull(gateway.workspace, ["ES"]).errors
    assert newest(gateway.workspace) == {"ES": NOON}


def test_a_span_without_trades_is_no_error(gateway):
    gateway.script = in_turn([NO_DATA])
    assert feeds.pull(gateway.workspace, ["ES"]) == feeds.Pulled()


@pytest.mark.parametrize("frozen", [True, False], ids=["silence", "hang up"])
def test_a_dead_connection_is_replaced(gateway, monkeypatch, frozen):
    feeds.pull(gateway.workspace, ["NQ"])
    gateway.frozen, gateway.script = frozen, lambda asked: ["hang up"]
    with monkeypatch.context() as hurried:
        hurried.setattr(tws, "ANSWER_SECONDS", 0.2 if frozen else PATIENCE_SECONDS)
        assert feeds.pull(gateway.workspace, ["ES"]).errors["ES"].retry_after == 0
    until(lambda: not gateway.ids_in_use)
    gateway.frozen, gateway.script = False, in_turn()
    assert not feeds.pull(gateway.workspace, ["ES"]).errors
    assert gateway.logins == [17, 17]


def test_a_piece_that_times_out_is_cancelled_and_names_the_outage(gateway, tmp_path, monkeypatch):
    monkeypatch.setattr(ib, "PIECE_SECONDS", 0.5)
    outage = (-1, 2105, "HMDS data farm connection is broken:ushmds")
    gateway.script = lambda asked: [outage if asked.end else "bars"]
    error = pull_history(desk(tmp_path, gateway.port, days=3)).errors["ES"]
    assert "IB error 2105: HMDS data farm connection is broken" in str(error)
    until(lambda: gateway.cancelled == [gateway.asked[-1].number])


def test_a_contract_is_never_guessed(gateway, tmp_path):
    gateway.multipliers = ["5", "50"]
    assert "multiplier 5 in USD or 50 in USD" in str(pull_history(gateway.workspace).errors["ES"])
    unknown = desk(tmp_path, gateway.port, es='symbol = "SE"')
    assert 'no future "SE" on CME' in str(pull_history(unknown).errors["ES"])
    assert gateway.asked == []


def test_a_multiplier_chooses_among_contracts(gateway, tmp_path):
    gateway.multipliers = ["5", "50"]
    assert not pull_history(
        desk(tmp_path, gateway.port, es='symbol = "ES", multiplier = 50')
    ).errors


def test_a_large_multiplier_is_sent_in_plain_digits(gateway, tmp_path):
    settings = desk(tmp_path, gateway.port, es='symbol = "ES", multiplier = 12_500_000').settings
    with closing(ib.IbFeed(settings.feeds.ib, tmp_path)) as feed:
        assert feed.front_month("ES").multiplier == "12500000"  # The stand-in echoes it.


def test_withheld_bars_are_named_and_the_rest_are_stored(gateway, tmp_path):
    notice = (2188, "Up-to-the-second historical data requires additional subscription")
    gateway.script, gateway.last = lambda asked: [notice, "bars"], NOON - 3 * STEP
    assert "(IB error 2188: Up-to" in str(feeds.pull(gateway.workspace, ["ES"]).errors["ES"])
    assert newest(gateway.workspace) == {"ES": gateway.last}  # The delayed one is still forming.
    config = tmp_path / "rvcast.toml"
    delayed = config.read_text().replace("port =", "delay_minutes = 15\nport =")
    assert not feeds.pull(empty_workspace(tmp_path, delayed), ["ES"]).errors


def test_fetch_gets_history_from_a_date_without_serve(gateway, tmp_path):
    first = (NOON - 2 * DAY).replace(hour=0)
    assert in_process("fetch", "--since", first.date(), cwd=tmp_path).returncode == 0
    assert span(gateway.workspace) == (first + STEP, NOON, (NOON - first) // STEP)


def test_a_client_id_in_use_is_named_in_ibs_words(gateway):
    gateway.ids_in_use.add(17)
    assert "IB error 326: Unable to connect" in str(feeds.pull(gateway.workspace, ["ES"]).errors)
    gateway.ids_in_use.clear()
    assert not feeds.pull(gateway.workspace, ["ES"]).errors


def test_a_gateway_that_stays_down_is_named(gateway, tmp_path):
    with socket.socket() as reserved:  # Bound but not listening, so nothing else can be there.
        reserved.bind(("127.0.0.1", 0))
        port = reserved.getsockname()[1]
        error = pull_history(desk(tmp_path, port)).errors["ES"]
    assert f"127.0.0.1:{port} does not answer (nothing listens there)" in str(error)
