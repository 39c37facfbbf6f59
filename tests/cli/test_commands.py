import csv
import io
import json
import subprocess
import sys
from itertools import chain

import pytest
from typer.main import get_command

from rvcast.cli import app
from tests.support import LAST_DAY, empty_workspace, in_process, query, rvcast, simulated_workspace

pytestmark = pytest.mark.slow


def test_help_lists_each_command_once_under_what_one_is_doing():
    _, *sections = in_process("--help").stdout.partition("Options:")[2].split("\n\n")
    listed = {
        heading: [line.split()[0] for line in lines]
        for heading, *lines in map(str.splitlines, sections)
    }
    assert listed["Get started:"] == ["demo", "init"]
    assert listed["Run unattended:"] == ["serve", "status", "alerts"]
    assert sorted(chain(*listed.values())) == sorted(get_command(app).commands)


def test_init_writes_a_valid_configuration_and_never_overwrites_one(tmp_path):
    folder = tmp_path / "desk"
    assert rvcast("init", folder).returncode == 0
    assert (
        rvcast("sql", "SELECT count(*) AS n FROM bars", "--format", "csv", "-w", folder).stdout
        == "n\n0\n"
    )
    (folder / "rvcast.toml").write_text("mine")
    assert rvcast("init", cwd=folder).returncode == 1
    assert (folder / "rvcast.toml").read_text() == "mine"


def test_forecast_prints_what_it_stores_in_a_traders_units(workspace):
    done = in_process("--workspace", workspace.root, "forecast", "--at", f"{LAST_DAY}T11:02+00:00")
    assert done.returncode == 0 and "12:00" in done.stderr
    assert f"{LAST_DAY} 12:00 Europe/London" in done.stdout and "simulated" in done.stdout
    stored = query(workspace, "FROM latest_forecasts")
    assert len(stored) == 12
    for row in stored.iter_rows(named=True):
        line = next(
            x
            for x in done.stdout.splitlines()
            if x.split()[:2] == [row["instrument"], row["horizon"]]
        )
        assert f"{row['annualised_vol']:.1%}" in line
        assert f"{row['annualised_vol_q05']:.1%} to {row['annualised_vol_q95']:.1%}" in line


def test_forecast_and_fit_default_to_the_latest_bar(workspace):
    assert f"{LAST_DAY} 16:55" in in_process("forecast", cwd=workspace.root).stdout
    printed = in_process("fit", cwd=workspace.root).stdout
    assert "for 2025-04-14" in printed and "of 70 sessions" in printed
    stored = query(workspace, "FROM activity WHERE session_date = '2025-04-14'")["m"]
    assert [f"{m:.2f}" in printed for m in stored] == [True] * 3


@pytest.mark.parametrize(
    ("arguments", "status", "said"),
    [
        (["forecast", "--book", "ue"], 2, "Its books are: eu"),
        (["forecast", "--at", "teatime"], 2, "2018-03-27 12:00"),
        (["forecast", "--at", "2025-10-26 01:30"], 2, "Add an offset"),
        (["forecast", "--at", "2025-04-05 12:00"], 1, "next opens at 2025-04-07 09:00"),
        (["fit", "--as-of", "2025-01-20"], 1, "has 10 informative sessions"),
        (["sql", "FROM forecast"], 1, "SHOW TABLES"),
        (["sql", "FROM bars", "--format", "xml"], 2, "xml"),
        (["fit", "-w", "nowhere"], 1, "rvcast init"),
    ],
)
def test_a_mistake_gets_a_message_and_its_exit_status(workspace, arguments, status, said):
    done = in_process(*arguments, cwd=workspace.root)
    assert (done.returncode, done.stdout) == (status, "")
    assert said in done.stderr


def test_csv_and_json_keep_precision_offsets_and_text(tmp_path):
    empty_workspace(tmp_path)
    sql = "SELECT 1 / 3 AS x, TIMESTAMPTZ '2025-01-06 12:00:00+00' AS t, '=1+1' AS s, NULL AS n"
    shown = in_process("sql", sql, "--format", "csv", "--tz", "Asia/Kolkata", cwd=tmp_path).stdout
    assert list(csv.reader(io.StringIO(shown)))[1] == [
        repr(1 / 3),
        "2025-01-06T17:30:00+05:30",
        "'=1+1",
        "",
    ]
    assert json.loads(in_process("sql", sql, "--format", "json", cwd=tmp_path).stdout) == [
        {"x": 1 / 3, "t": "2025-01-06T12:00:00+00:00", "s": "=1+1", "n": None}
    ]


def test_names_stay_text_from_configuration_to_output(tmp_path):
    book, names = "x'); DROP TABLE bars; --", ["[red]A'\"", "../<b>"]
    config = f"[books.{json.dumps(book)}]\ninstruments = {json.dumps(names)}\n"
    config += 'timezone = "UTC"\nhours = ["09:00-11:00"]\n'
    simulated_workspace(tmp_path, config)
    for command in (["forecast"], ["fit"]):
        printed = in_process(*command, cwd=tmp_path).stdout
        assert all(text in printed for text in (book, *names))
    assert book in in_process("backtest", "--warm-up", "65", cwd=tmp_path).stdout


@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [(["--help"], "numpy"), (["sql", "FROM books"], "polars"), (["forecast"], "prefect")],
)
def test_commands_import_only_what_they_need(workspace, arguments, unwanted):
    query(workspace, "FROM books")
    command = [sys.executable, "-X", "importtime", "-m", "rvcast", *arguments]
    done = subprocess.run(command, cwd=workspace.root, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported and unwanted not in imported


def test_a_terminal_without_unicode_gets_escapes(tmp_path, monkeypatch):
    empty_workspace(tmp_path)
    monkeypatch.setenv("PYTHONIOENCODING", "ascii")
    assert "\\xb1" in rvcast("sql", "SELECT chr(177) AS sign", cwd=tmp_path).stdout


def test_a_forecast_far_from_any_bar_is_a_preview(workspace):
    done = in_process("forecast", "--at", "2025-05-12 12:00", cwd=workspace.root)
    assert done.returncode == 0 and "Check the date" in done.stderr
    assert query(workspace, "FROM latest_forecasts").is_empty()


def test_json_keeps_columns_of_the_same_name(workspace):
    done = in_process("sql", "SELECT 1 a, 2 a, 3 a_1", "--format", "json", cwd=workspace.root)
    assert json.loads(done.stdout) == [{"a": 1, "a_2": 2, "a_1": 3}]


def test_a_vast_refit_interval_is_refused(workspace):
    done = in_process("backtest", "--refit-every", 9_999_999_999, cwd=workspace.root)
    assert done.returncode == 2 and "at most" in done.stderr
