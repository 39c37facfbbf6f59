import socket
import subprocess
import sys
import time
from contextlib import ExitStack

import pytest
from polars.testing import assert_frame_equal

from tests.support import in_process, query, rvcast

pytestmark = pytest.mark.slow
distributed = pytest.importorskip("distributed")

OPTIONS = ("--every", "10m", "--refit-every", "1", "--warm-up", "54")


def stored(workspace):
    return (
        query(
            workspace, "SELECT * EXCLUDE (issued_at, fit_id) FROM backtest_forecasts ORDER BY ALL"
        ),
        query(workspace, "FROM scores ORDER BY ALL"),
    )


def start(stack, folder, *arguments):
    process = subprocess.Popen([sys.executable, "-m", *map(str, arguments)], cwd=folder)
    stack.callback(process.wait)
    stack.callback(process.kill)
    return process


def test_a_cluster_that_loses_a_worker_gives_the_single_process_results(workspace, tmp_path):
    assert in_process("backtest", *OPTIONS, cwd=workspace.root).returncode == 0
    expected, first_id = (
        stored(workspace),
        query(workspace, "SELECT backtest_id FROM backtests").item(),
    )
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    address = f"tcp://127.0.0.1:{port}"
    quiet = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    with ExitStack() as stack:
        start(stack, tmp_path, "dask", "scheduler", "--port", port, *quiet)
        workers = {
            name: start(
                stack,
                tmp_path,
                "dask",
                "worker",
                address,
                "--name",
                name,
                "--nthreads",
                1,
                "--no-nanny",
                *quiet,
            )
            for name in ("one", "two")
        }
        client = stack.enter_context(distributed.Client(address, timeout=120))
        client.wait_for_workers(2, timeout=120)
        run = start(stack, workspace.root, "rvcast", "backtest", *OPTIONS, "--dask", address)
        while not (busy := [worker for worker, tasks in client.processing().items() if tasks]):
            assert run.poll() is None, "the backtest ended before any worker had work"
            time.sleep(0.02)
        workers[client.scheduler_info()["workers"][busy[0]]["name"]].kill()
        assert run.wait(300) == 0
        assert len(client.nthreads()) == 1
    assert query(workspace, "SELECT backtest_id FROM backtests").item() != first_id
    for ours, theirs in zip(stored(workspace), expected, strict=True):
        assert_frame_equal(ours, theirs, rel_tol=1e-9, abs_tol=1e-18)
    assert query(workspace, "SELECT flow, state FROM runs").rows() == [("backtest", "completed")]


def test_a_local_cluster_needs_no_set_up(workspace):
    done = rvcast("backtest", "--warm-up", "60", "--dask", "local", cwd=workspace.root)
    assert (done.returncode, done.stderr) == (0, "")
    assert "10 sessions scored" in done.stdout


def test_a_malformed_address_is_wrong_usage(workspace):
    done = rvcast("backtest", "--dask", "everywhere", cwd=workspace.root)
    assert done.returncode == 2 and "tcp://HOST:8786" in done.stderr
