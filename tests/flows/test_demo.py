import signal
import subprocess
import sys

import httpx
import pytest

from benchmarks.desk import free_port, until
from rvcast.pipeline.common.errors import RvcastError
from rvcast.pipeline.serving.demo import claim, simulate_market, start_afresh
from rvcast.pipeline.steps.ingest.load import ingest_bars
from rvcast.pipeline.workspace.folder import Workspace
from tests.support import query, rvcast

# The second run is about the monitor and stopping, which need no years of history.
SHORT_HISTORY = """
import datetime
from rvcast.cli import main
from rvcast.pipeline.serving import demo

demo.FIRST_DAY, demo.WARM_UP = datetime.date(2025, 9, 1), 45
main()
"""


@pytest.mark.slow
def test_the_demo_forecasts_a_day_and_runs_again_under_the_monitor(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(home := tmp_path / "home"))
    (tmp_path / "flows").mkdir()
    for own in ("pipeline.py", "flows/__init__.py"):
        (tmp_path / own).write_text("raise SystemExit('A module of the user was imported.')")
    ran = rvcast("demo", cwd=tmp_path)
    assert ran.returncode == 0, ran.stderr
    assert "simulated prices" in ran.stdout
    assert "16:30" in ran.stdout
    assert "adaptive beats HAR" in ran.stdout
    assert "Risk of eu at 2025-11-12 12:00" in ran.stdout
    assert "Flow run" not in ran.stderr
    assert not (home / ".prefect").exists()
    workspace = Workspace.open(tmp_path / "rvcast-demo")
    issued = (
        "SELECT count(DISTINCT checkpoint), max(status), count(*) - count(actual) FROM forecasts "
        "WHERE horizon NOT IN ('open', '1d', '5d')"
    )
    assert query(workspace, issued).row(0) == (16, "ok", 0)
    assert query(workspace, "SELECT count(DISTINCT checkpoint) FROM portfolio_risk").item() == 16
    runs = query(workspace, "SELECT flow, count(*) FROM runs WHERE error IS NULL GROUP BY flow")
    assert dict(runs.rows()) == {
        "ingest": 1,
        "backtest": 1,
        "prepare": 1,
        "checkpoint": 15,
        "settle": 1,
    }
    assert "demo --serve" in rvcast("serve", "-w", workspace.root).stderr

    port = free_port()
    options = "--serve", f"--port={port}", f"--prefect-port={free_port()}"
    command = [sys.executable, "-c", SHORT_HISTORY, "demo", *options]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as again:
        try:
            assert str(port) in again.stdout.readline()
            until(
                lambda: query(workspace, "FROM runs WHERE flow = 'checkpoint' AND url > ''").height,
                300,
            )
            assert httpx.get(f"http://127.0.0.1:{port}", trust_env=False, timeout=60).is_success
        finally:
            again.send_signal(signal.SIGTERM)
    assert again.returncode == 0
    assert query(workspace, "FROM runs WHERE flow = 'settle'").is_empty()


def test_the_demo_leaves_a_real_workspace_alone(workspace):
    before = {path: path.stat().st_mtime_ns for path in workspace.root.rglob("*")}
    with pytest.raises(RvcastError, match="is not empty"):
        claim(workspace.root)
    assert before == {path: path.stat().st_mtime_ns for path in workspace.root.rglob("*")}


def test_the_demo_leaves_its_own_folder_alone_once_a_user_has_made_it_theirs(tmp_path):
    workspace = start_afresh(claim(tmp_path), "30m")
    config = tmp_path / "rvcast.toml"
    config.write_text((written := config.read_text()) + 'daily_model = "arfima"\n')
    with pytest.raises(RvcastError, match="did not write"):
        claim(tmp_path)
    config.write_text(written)
    held = (positions := tmp_path / "positions.csv").read_bytes()
    positions.write_bytes(held + b"mine,DAX,1000000\n")
    with pytest.raises(RvcastError, match=r"positions\.csv that the demo did not write"):
        claim(tmp_path)
    positions.write_bytes(held)
    ingest_bars(workspace, simulate_market(workspace).today, "my own prices.csv")
    with pytest.raises(RvcastError, match="not the demo's"):
        claim(tmp_path)
