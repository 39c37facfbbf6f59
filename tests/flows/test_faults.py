import resource
import subprocess
import sys

import pytest

from benchmarks.faults import PHASES, kill_writers
from pipeline.steps.checkpoint import issue
from tests.support import at, query

pytestmark = pytest.mark.slow


def test_killed_writers_lose_nothing_and_show_no_part_of_a_checkpoint(tmp_path):
    kills = 2 * len(PHASES)
    assert kill_writers(tmp_path, kills).total() == kills


# A limit on the size of files fails writes as a full disk does: the log, the hot snapshot, or the
# store itself, by how much room is left.
@pytest.mark.parametrize("room", [0, 30_000, 300_000, 1_500_000])
def test_a_full_disk_is_reported_and_the_next_run_recovers(workspace, room):
    issue(workspace, "eu", at("2025-04-10 12:00"))
    before = query(workspace, "FROM forecasts")
    arguments = "forecast", "-w", workspace.root, "--at", "2025-04-11 12:00"
    full = subprocess.run(
        [sys.executable, "-B", "-m", "rvcast", *arguments],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room)),
        capture_output=True,
        text=True,
    )
    assert full.returncode == 1, full.stderr
    assert "free some space" in full.stderr
    assert "Traceback" not in full.stderr
    assert query(workspace, "FROM forecasts").equals(before)

    issue(workspace, "eu", at("2025-04-11 12:00"))
    counts = query(workspace, "SELECT count(*) AS n FROM forecasts GROUP BY checkpoint")
    assert counts["n"].to_list() == [before.height] * 2
