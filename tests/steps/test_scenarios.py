import io
from datetime import date

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import stats

from rvcast.pipeline.common.errors import RvcastError
from rvcast.pipeline.reporting.export import write_frames
from rvcast.pipeline.steps import scenarios
from rvcast.pipeline.steps.checkpoint import issue
from rvcast.pipeline.steps.scenarios import scenarios_of
from rvcast.pipeline.store.results.stored_forecast import load_forecast
from tests.support import EU, at, empty_workspace, in_process, query, simulated_workspace

NOON = "2025-04-10 12:00"


def paths_at(workspace, time, model):
    issue(workspace, "eu", at(time))
    found = scenarios_of(workspace, "eu", time, model)
    return found, found.draw(20_000, np.random.default_rng(0))


def assert_follows(draws, law):
    assert min(stats.kstest(pit, "uniform").pvalue for pit in law.cdf(draws).T) > 1e-3
    correlation = law.cov()[0, 1] / law.std().prod()
    assert np.corrcoef(draws.T)[0, 1] == pytest.approx(correlation, abs=0.04)


def test_the_papers_paths_have_the_stored_law_at_every_horizon(workspace):
    _, added = paths_at(workspace, NOON, "liouville")
    assert added.shape == (20_000, 60, 2)
    assert (np.diff(added, axis=1, prepend=0) >= 0).all()
    for horizon, steps in [("30m", 6), ("60m", 12), ("rest", 60)]:
        law = load_forecast(workspace.root, "eu", NOON, model="liouville", horizon=horizon)
        assert_follows(added[:, steps - 1], law)


def test_adaptive_paths_have_its_law_at_the_close_and_its_means_before(workspace):
    found, added = paths_at(workspace, NOON, None)
    assert_follows(added[:, -1], found.forecast)
    for horizon, steps in [("30m", 6), ("60m", 12)]:
        mean = load_forecast(workspace.root, "eu", NOON, horizon=horizon).mean()
        np.testing.assert_allclose(added[:, steps - 1].mean(0), mean, rtol=0.025)


@pytest.mark.parametrize(("time", "steps"), [("2025-04-10 09:00", 96), ("2025-04-10 16:55", 1)])
def test_from_the_open_and_in_the_last_bar(workspace, time, steps):
    found, added = paths_at(workspace, time, "liouville")
    assert added.shape[1] == steps
    assert_follows(added[:, -1], found.forecast)


def test_prices_have_the_stored_variance_correlation_and_range(workspace):
    issue(workspace, "eu", at(NOON))
    found = scenarios_of(workspace, "eu", NOON, None, prices=True)
    rows = pl.concat(found.frames(8000, seed=0))
    prices, added = (rows[name].to_numpy().reshape(-1, 60, 2) for name in ("price", "added"))
    stored = query(
        workspace, "FROM forecast_prices WHERE horizon = 'rest' ORDER BY instrument DESC"
    )
    moves = np.log(prices / stored["price"].to_numpy())
    np.testing.assert_allclose(
        (np.diff(moves, axis=1, prepend=0) ** 2).cumsum(1), added, atol=1e-15
    )
    assert_follows(added[:, -1], found.forecast)
    tied = query(
        workspace, "SELECT min(correlation) FROM forecast_covariances WHERE horizon = 'rest'"
    )
    assert np.corrcoef(moves[:, -1].T)[0, 1] == pytest.approx(tied.item(), abs=0.04)
    below = (prices[:, -1] < stored["q05"].to_numpy()).mean(0)
    assert below == pytest.approx([0.05, 0.05], abs=0.02)


def test_a_lagging_feed_on_a_day_that_closes_early(tmp_path):
    def lag(bars):
        return bars.filter((pl.col("instrument") == "FTSE") | (pl.col("ts") <= cut))

    cut, time = at("2024-12-24 10:00").astimezone(at(NOON, "UTC").tzinfo), "2024-12-24 10:30"
    config, days = EU + 'calendars = ["XLON"]', (date(2024, 10, 1), date(2024, 12, 24))
    workspace = simulated_workspace(tmp_path, config, *days, edit=lag)
    found, added = paths_at(workspace, time, "liouville")
    assert found.stale == ["DAX"]
    assert next(found.frames(1, 0))["ts"].max() == at("2024-12-24 12:30")
    assert_follows(added[:, 5], load_forecast(tmp_path, "eu", model="liouville", horizon="30m"))


def test_a_forecast_under_other_hours_is_refused(workspace):
    issue(workspace, "eu", at(NOON))
    changed = empty_workspace(workspace.root, EU.replace("09:00-17:00", "09:30-17:30"))
    with pytest.raises(RvcastError, match="have changed"):
        scenarios_of(changed, "eu", NOON, None)


def test_files_are_written_in_pieces_and_names_stay_text(tmp_path, monkeypatch):
    config = EU.split("spreads")[0].replace("DAX", "=1+1")
    workspace = simulated_workspace(tmp_path / "workspace", config)
    issue(workspace, "eu", at(NOON))
    monkeypatch.setattr(scenarios, "_ROWS_AT_ONCE", 250)
    found = scenarios_of(workspace, None, None, None)
    for name in ("a.csv", "a.parquet"):
        write_frames(found.frames(5, seed=1), tmp_path / name)
    text, exact = pl.read_csv(tmp_path / "a.csv"), pl.read_parquet(tmp_path / "a.parquet")
    assert exact["scenario"].unique_counts().to_list() == [120] * 5
    assert exact.filter(ts=at("2025-04-10 17:00"))["added"].n_unique() == 10
    assert_frame_equal(*(f.drop("ts", "instrument") for f in (text, exact)), check_exact=True)
    assert (set(text["instrument"]), exact["instrument"][1]) == ({"FTSE", "'=1+1"}, "=1+1")
    np.testing.assert_allclose((exact["accrued"] - exact["added"])[:2], found.forecast.accrued)
    with pytest.raises(RvcastError, match="Cannot write"):
        write_frames(found.frames(1, seed=1), tmp_path / "missing" / "a.csv")
    assert {file.name for file in tmp_path.iterdir()} == {"a.csv", "a.parquet", "workspace"}


@pytest.mark.slow
def test_the_command(workspace):
    def run(*arguments):
        return in_process("scenarios", "--paths", 3, *arguments, cwd=workspace.root)

    early = run()
    assert (early.returncode, early.stdout) == (1, "")
    assert "rvcast forecast" in early.stderr
    issue(workspace, "eu", at(NOON))
    first = run()
    rows = pl.read_csv(io.StringIO(first.stdout))
    assert rows.columns == ["scenario", "ts", "instrument", "added", "accrued"]
    assert rows.row(0)[:3] == (1, "2025-04-10T12:05:00+01:00", "FTSE")
    assert "Simulated 3 paths" in first.stderr
    assert run("--book", "eu", "--at", NOON).stdout == first.stdout != run("--seed", 1).stdout
    assert run("--prices").stdout.startswith("scenario,ts,instrument,added,accrued,price\n")
    assert run("--out", "paths.xlsx").returncode == 2
