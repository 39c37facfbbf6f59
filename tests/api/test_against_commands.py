"""The Python API gives the views' columns, and the numbers that the commands store."""

import shutil
import tomllib

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import rvcast
from rvcast.pipeline.common.sql_text import sql_folder
from rvcast.pipeline.steps.backtest import Schedule, backtest
from rvcast.pipeline.steps.checkpoint import issue
from rvcast.pipeline.steps.ingest.load import ingest_bars
from rvcast.pipeline.workspace.folder import Workspace
from tests.support import EU, at, empty_workspace, query, real_file

OWN_TO_EACH = ("book", "fit_id", "issued_at", "fitted_at", "origin")
KEYS = (
    *("session_date", "checkpoint", "model", "instrument", "horizon", "time_of_day", "ts"),
    *("driver", "step", "portfolio", "kind", "name", "instrument_a", "instrument_b"),
)


def assert_is_view(frame, workspace, view, lacks=()):
    with rvcast.connect(workspace.root) as views:
        stored = views.sql(f"FROM {view}").pl()
    assert len(stored) > 0
    assert frame.columns == stored.drop(lacks).columns
    shared = [name for name in frame.columns if name not in OWN_TO_EACH]
    ours, theirs = (
        rows.select(shared).sort(key for key in KEYS if key in shared) for rows in (frame, stored)
    )
    assert_frame_equal(ours, theirs, check_dtypes=False, rel_tol=1e-6, abs_tol=1e-15)


@pytest.fixture(scope="module")
def desk(_filled, tmp_path_factory):
    root = shutil.copytree(_filled, tmp_path_factory.mktemp("api") / "desk")
    (root / "rvcast.toml").write_text(EU + 'positions = "held.csv"\n')
    (root / "held.csv").write_text("portfolio,instrument,notional\npair,FTSE,5e6\npair,DAX,-4e6\n")
    workspace = Workspace.open(root)
    issue(workspace, "eu", at("2025-04-08 12:00"))
    backtest(workspace, "eu", Schedule("2h", 12, 46))
    return workspace


def test_realized_is_daily_rv(desk, bars, book):
    assert_is_view(rvcast.realized(bars.to_pandas(), book), desk, "daily_rv")


def test_a_fit_is_the_stored_one(desk, fit):
    assert_is_view(fit.seasonality, desk, "seasonality")
    assert_is_view(fit.activity, desk, "activity", lacks=["fitted_at"])
    with rvcast.connect(desk.root) as views:
        coefficients, mu = views.execute("SELECT coefficients, mu FROM fits").fetchone()
    assert fit.params["mu"] == pytest.approx(mu)
    for item in coefficients:
        ours = fit.params[item["name"]], fit.std_errors[item["name"]]
        assert ours == pytest.approx((item["estimate"], item["std_error"]))
    assert fit.params["m[DAX]"] == fit.activity.filter(instrument="DAX")["m"].item()


def test_a_forecast_is_the_stored_one(desk, noon):
    assert_is_view(noon.table, desk, "forecasts")
    assert_is_view(noon.curve, desk, "forecast_curve")
    assert_is_view(noon.drivers, desk, "forecast_drivers")
    assert_is_view(noon.covariances, desk, "forecast_covariances")
    # Python was released with these two columns in the other order, and programs may rely on it.
    keys = noon.prices.columns[:3]
    assert noon.prices.columns[3:5] == ["horizon", "instrument"]
    prices = noon.prices.select(*keys, "instrument", pl.exclude(*keys, "instrument"))
    assert_is_view(prices, desk, "forecast_prices", ["variance", "baseline_variance", "priced_at"])
    risk = noon.risk({"pair": {"FTSE": 5e6, "DAX": -4e6}})
    assert_is_view(risk, desk, "portfolio_risk", lacks=["baseline_variance"])
    means = noon.table.filter(model="adaptive", horizon="30m")["mean"][:2]
    np.testing.assert_allclose(np.diag(noon.covariance("30m")), means, rtol=1e-6)


@pytest.mark.parametrize(
    "which", [{}, {"model": "liouville", "horizon": "day"}, {"spread": "pair"}]
)
def test_a_law_is_what_load_forecast_gives(desk, noon, which):
    ours, stored = noon.law(**which), rvcast.load_forecast(desk.root, "eu", **which)
    assert (ours.instruments, ours.checkpoint) == (stored.instruments, stored.checkpoint)
    np.testing.assert_allclose(ours.sample(5, 1), stored.sample(5, 1), rtol=1e-6)


def test_a_backtest_is_the_stored_one(desk, result):
    assert_is_view(result.forecasts, desk, "backtest_forecasts")
    assert_is_view(result.baselines, desk, "baseline_forecasts")
    assert_is_view(result.scores, desk, "scores")
    assert_is_view(result.risk, desk, "backtest_risk")
    assert_is_view(result.risk_scores, desk, "risk_scores")


@pytest.mark.parametrize("view", ["backtest_forecasts", "forecasts"])
def test_the_quarters_query_gives_each_sessions_annualised_volatility(desk, view):
    example = (sql_folder() / "examples" / "quarter_of_volatility.sql").read_text()
    rows = query(desk, example.replace("FROM backtest_forecasts", f"FROM {view}"))
    # The backtest's first forecast is at the open, and the one that was issued is at noon.
    seen, sessions = (0, 24) if view == "backtest_forecasts" else (36, 1)
    came = query(
        desk,
        "SELECT instrument, session_date, 100 * sqrt(252 * 96 * avg(log_return ^ 2)) AS vol "
        "FROM rv_path WHERE step > ? GROUP BY instrument, session_date",
        [seen],
    )
    assert len(rows) == 3 * sessions
    expected = rows.join(came, ["instrument", "session_date"], maintain_order="left")["vol_right"]
    np.testing.assert_allclose(rows["vol_actual"], expected, atol=0.051)
    assert (np.diff(rows["vol_low", "vol", "vol_high"].to_numpy()) > 0).all()


def test_a_connection_only_reads_and_sees_later_writes(workspace):
    with rvcast.connect(workspace.root) as views:
        assert views.execute("SELECT count(*) FROM forecasts").fetchone() == (0,)
        issued = issue(workspace, "eu", at("2025-04-08 12:00"))
        assert views.execute("SELECT count(*) FROM forecasts").fetchone() == (len(issued.rows),)
        with pytest.raises(Exception, match="read-only"):
            views.execute("DROP VIEW forecasts")
    with pytest.raises(rvcast.RvcastError, match=r"rvcast\.toml"):
        rvcast.connect(workspace.root.parent)


@pytest.mark.real_data
def test_real_bars_with_their_faults_give_the_stored_forecast(tmp_path):
    """Nifty is stamped a minute late in August 2015, and lacks nine days of December."""
    config = real_file("rvcast.toml").read_text().split("[books.us]")[0]
    frame = pl.read_parquet(real_file("nse_1m.parquet")).rename({"ts": "bar_end"})
    frame = frame.filter(
        pl.col("bar_end").dt.date().is_between(pl.date(2015, 7, 1), pl.date(2016, 1, 8))
    )
    workspace, book = empty_workspace(tmp_path, config), tomllib.loads(config)["books"]["nse"]
    stored = rvcast.read_bars(frame).rename({"symbol": "instrument", "bar_end": "ts"})
    ingest_bars(
        workspace, stored.with_columns(contract=pl.lit(""), bar_seconds=pl.lit(60, pl.Int32)), "nse"
    )
    issue(workspace, "nse", at("2016-01-05 12:00", "Asia/Kolkata"))
    fit = rvcast.fit(frame.to_pandas(), rvcast.Book(**book), as_of="2016-01-05")
    assert_is_view(fit.forecast(frame, "2016-01-05 12:00").table, workspace, "forecasts")
