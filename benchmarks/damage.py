"""Spoil, cut short, empty or delete each kind of stored file at random, and go on as a user would.

`python -m benchmarks.faults` runs it. After each harm come `status` and a forecast, in either
order, and then a renewal of the backup. Each must give what an unharmed workspace gives, or refuse
with the way back. Then the backup is put in the store's place, and must give the right forecast.
"""

import random
import shutil
from collections import Counter
from collections.abc import Callable
from datetime import UTC, date, datetime
from functools import partial
from itertools import cycle, islice, product
from pathlib import Path

import duckdb

from rvcast.pipeline import health
from rvcast.pipeline.common.errors import StoreError
from rvcast.pipeline.sources.simulated import simulate
from rvcast.pipeline.steps.checkpoint import issue
from rvcast.pipeline.steps.ingest.load import ingest_bars
from rvcast.pipeline.store.files import StoreFiles, log_of
from rvcast.pipeline.store.integrity.copies import renew_backup
from rvcast.pipeline.workspace.folder import Workspace

FILES = {
    "store": ".rvcast/store.duckdb",
    "backup": ".rvcast/cold.duckdb",
    "part of the grid": ".rvcast/published/grid-*/*-*.parquet",
    "any part": ".rvcast/published/*/*-*.parquet",
    "columns": ".rvcast/published/*/0.parquet",
    "manifest": ".rvcast/published/manifest.csv",
    "catalogue": "forecasts.duckdb",
    "own catalogue": ".rvcast/catalogue.duckdb",
    "note": ".rvcast/*.json",
}
HARMS = ("spoilt", "cut short", "emptied", "deleted")

_CONFIG = """simulated = true
[books.eu]
instruments = ["FTSE", "DAX"]
timezone = "Europe/London"
hours = ["09:00-13:00"]
"""
_FIRST, _AT = date(2020, 1, 6), datetime(2020, 2, 20, 11, tzinfo=UTC)
_SHOWN = (
    "SELECT instrument, ts, close FROM bars ORDER BY ALL",
    "SELECT session_date, instrument, rv FROM daily_rv ORDER BY ALL",
    "SELECT model, instrument, horizon, mean::FLOAT FROM forecasts ORDER BY ALL",
)


def harm(path: Path, how: str, rng: random.Random) -> None:
    content = path.read_bytes()
    at = rng.randrange(max(len(content) - 8, 1))
    if how == "deleted":
        path.unlink()
    elif how == "spoilt":
        path.write_bytes(content[:at] + rng.randbytes(8) + content[at + 8 :])
    else:
        path.write_bytes(content[: at if how == "cut short" else 0])


def damage_files(folder: Path, runs: int, seed: int = 0) -> Counter[tuple[str, str]]:
    """Count the runs by kind of file and by how they ended. Any fault raises AssertionError."""
    rng, ends, original = random.Random(seed), Counter[tuple[str, str]](), folder / "original"
    workspace = _set_up(folder / "workspace")
    shutil.copytree(workspace.root, original)
    right = _forecast(workspace)
    cases = list(product(FILES, HARMS))
    for kind, how in islice(cycle(rng.sample(cases, len(cases))), runs):
        shutil.rmtree(workspace.root)
        shutil.copytree(original, workspace.root)
        _status(workspace)  # It finds the copy whole, so the harm comes to a workspace at rest.
        harm(rng.choice(sorted(workspace.root.glob(FILES[kind]))), how, rng)

        def check_forecast(case: str = f"{kind}, {how}") -> None:
            assert _forecast(workspace) == right, f"A wrong answer: {case}."

        steps = rng.sample([partial(_status, workspace), check_forecast], 2)
        refused = [_is_refused(step) for step in (*steps, partial(renew_backup, workspace.root))]
        assert kind == "store" or not any(refused), f"It could have been mended: {kind}, {how}."
        assert any(refused) == _is_refused(partial(_status, workspace)), f"Unreported: {how}."
        ends[kind, "refused" if any(refused) else "right"] += 1

        files = StoreFiles(workspace.root)
        log_of(files.store).unlink(missing_ok=True)
        shutil.copyfile(files.cold, files.store)
        _status(workspace)
        check_forecast()
    return ends


def _set_up(root: Path) -> Workspace:
    root.mkdir(parents=True)
    (root / "rvcast.toml").write_text(_CONFIG)
    workspace = Workspace.open(root)
    ingest_bars(workspace, simulate(workspace.book("eu"), _FIRST, _AT.date()), "simulated")
    renew_backup(root)
    return workspace


def _forecast(workspace: Workspace) -> list[list[tuple]]:
    """Fit and forecast, and return what an analyst then sees."""
    issue(workspace, "eu", _AT)
    with duckdb.connect(workspace.catalogue, read_only=True) as analyst:
        return [analyst.execute(query).fetchall() for query in _SHOWN]


def _status(workspace: Workspace) -> None:
    for problem in health.check(workspace, _AT):
        if problem.kind == "store":
            raise StoreError(f"{problem.message}\n{problem.cure}")


def _is_refused(step: Callable[[], object]) -> bool:
    try:
        step()
    except StoreError as error:
        assert "Restore it by copying" in str(error), f"No way back is given: {error}"
        return True
    return False
