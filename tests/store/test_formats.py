"""A workspace of every released format opens whole, and can be worked in."""

import tarfile
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from rvcast import load_forecast
from rvcast.pipeline.steps.checkpoint import issue
from rvcast.pipeline.store.writing.migrate import migrations
from rvcast.pipeline.workspace.folder import Workspace
from tests.store.formats.make import ISSUED, NOT_ISSUED
from tests.support import query

ARCHIVES = sorted((Path(__file__).parent / "formats").glob("*.tar.xz"))


@pytest.fixture(params=ARCHIVES, ids=lambda archive: archive.name)
def stored(request, tmp_path):
    with tarfile.open(request.param) as tar:
        tar.extractall(tmp_path, filter="data")
    return Workspace.open(tmp_path)


def test_the_current_format_has_a_stored_workspace():
    assert ARCHIVES[-1].name == f"{len(migrations()):03d}.tar.xz"


def test_every_view_keeps_its_columns_and_rows(stored):
    for path in (stored.root / "shown").iterdir():
        then = pl.read_parquet(path)
        columns = ", ".join(f'"{name}"' for name in then.columns)
        assert len(then), path.stem
        assert_frame_equal(
            query(stored, f"SELECT {columns} FROM {path.stem} ORDER BY ALL"), then, abs_tol=0
        )


@pytest.mark.parametrize("model", ["adaptive", "liouville"])
def test_stored_laws_give_the_stored_figures(stored, model):
    law = load_forecast(stored.root, "eu", ISSUED, model=model)
    rows = query(stored, "FROM forecasts WHERE model = ? AND horizon = 'rest'", [model])
    figures = [rows.filter(instrument=name).select("q05", "q95").row(0) for name in law.instruments]
    np.testing.assert_allclose(law.quantile([0.05, 0.95]).T, figures, rtol=1e-5)


def test_it_goes_on_forecasting(stored):
    assert issue(stored, "eu", ISSUED).outcome == "already issued"
    assert issue(stored, "eu", NOT_ISSUED).outcome == "stored"
    assert query(stored, "SELECT count(DISTINCT checkpoint) FROM forecasts").item() == 2
