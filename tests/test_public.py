"""What releases have promised to keep. Add to these lists, and never take away.

The views' columns are held by the stored workspaces of tests/store/formats.
"""

import inspect

import typer.main

import rvcast
from rvcast.cli import app
from rvcast.pipeline.workspace.settings import Settings

OF_PARSING = (
    "--symbol --tz --stamp --layout --bar --columns --alias --date-order --decimal --fractions "
    "--encoding --sheet --dry-run"
)
COMMANDS = {
    "demo": "--serve --port --prefect-port --host",
    "init": f"--from --timezone {OF_PARSING}",
    "ingest": OF_PARSING,
    "fetch": "--book -b --since --max-cost",
    "undo": "",
    "fit": "--book -b --as-of",
    "forecast": "--book -b --at --preview --horizon --format",
    "risk": "--book -b --at --position -p --positions --loss-limit --limit "
    "--lots --preview --format --horizon",
    "backtest": "--book -b --every --refit-every --warm-up --dask --reference",
    "sql": "--format --tz",
    "scenarios": "--book -b --at --model --paths --seed --out --prices",
    "serve": "--port --prefect-port --host",
    "status": "",
    "alerts": "--test",
    "monitor": "--port --host",
    "report": "--out --book -b",
}
KEYS = {
    "Book": "instruments timezone hours bar checkpoint_every days calendars daily_model horizons "
    "primary_model activity_method spreads events hours_until summer_hours special_hours closed "
    "night builtin_events positions",
    "SummerHours": "zone hours",
    "IngestSettings": "layout symbol tz stamp bar date_order decimal encoding sheet columns "
    "aliases files fractions",
    "ServeSettings": "wait_seconds stale_bars keep_days work_pool",
    "FeedSettings": "yahoo ib databento",
    "DatabentoFuture": "dataset symbol",
    "DatabentoSettings": "instruments delay_minutes max_cost backfill_days history_gateway "
    "live_gateway",
    "IbContract": "symbol exchange currency multiplier",
    "IbSettings": "instruments delay_minutes host port client_id backfill_days",
    "YahooSettings": "instruments delay_minutes",
}
ARGUMENTS = {
    "ArchimedeanCopula": "law dim",
    "ArchimedeanSurvivalProcess": "law dim time_change",
    "Discrete": "values weights",
    "Gamma": "shape scale",
    "GammaBridge": "activity",
    "GammaRandomBridge": "law activity",
    "InverseGaussian": "mu lam",
    "Liouville": "law concentration scale hidden",
    "LiouvilleCopula": "law concentration hidden",
    "LiouvilleProcess": "law activity time_change",
    "LogNormal": "mu sigma",
    "PointMass": "value",
    "backtest": "bars book every refit_every warm_up portfolios progress",
    "connect": "workspace",
    "fit": "bars book as_of",
    "read_bars": "source book",
    "realized": "bars book",
    "signature": "bars book minutes",
    "simulate": "book first last seed",
    "generating_law": "family theta dim",
    "theta_from_tau": "family tau concentration",
    "load_forecast": "workspace book checkpoint model horizon spread",
}
OF_A_LAW = "mean var std cov quantile ppf isf median interval cdf sf pdf logpdf sample rvs marginal"
MEMBERS = {
    "Backtest": "book forecasts scores risk risk_scores with_forecasts comparison summary plot "
    "baselines left_out",
    "Fit": "book as_of params std_errors activity seasonality forecast summary plot daily_results",
    "Forecast": "book checkpoint table curve drivers law covariance covariances prices risk "
    "summary plot",
    "Liouville": f"{OF_A_LAW} dim labels",
    "Signature": "table summary plot",
    "StoredForecast": f"{OF_A_LAW} book checkpoint model horizon instruments accrued estimated "
    "fit_id concentration",
}


def test_commands_keep_their_options():
    commands = typer.main.get_command(app).commands
    for name, options in COMMANDS.items():
        offered = {option for parameter in commands[name].params for option in parameter.opts}
        assert {"--workspace", "-w", *options.split()} <= offered, name


def test_configuration_keeps_its_keys():
    schema = Settings.model_json_schema()
    assert {"books", "simulated", "ingest", "serve", "feeds"} <= schema["properties"].keys()
    for table, keys in KEYS.items():
        assert set(keys.split()) <= schema["$defs"][table]["properties"].keys(), table


def test_the_library_keeps_its_names_and_arguments():
    assert set(rvcast.__all__) == {*ARGUMENTS, *MEMBERS, "Book", "RvcastError"}
    for name, arguments in ARGUMENTS.items():
        kept = arguments.split()
        assert list(inspect.signature(getattr(rvcast, name)).parameters)[: len(kept)] == kept, name


def test_results_keep_their_members():
    for name, members in MEMBERS.items():
        kind = getattr(rvcast, name)
        assert set(members.split()) <= {*dir(kind), *inspect.get_annotations(kind)}, name
