-- One row per book: the configuration from which its grid was built.
CREATE TABLE books (
    book VARCHAR NOT NULL,
    timezone VARCHAR NOT NULL,
    instruments VARCHAR[] NOT NULL,
    spreads VARCHAR[] NOT NULL,
    primary_model VARCHAR NOT NULL,
    bar_minutes INTEGER NOT NULL,
    steps_per_session INTEGER NOT NULL,
    sessions_per_year DOUBLE NOT NULL,
    simulated BOOLEAN NOT NULL,
    grid_key VARCHAR NOT NULL,        -- changes when the grid must be rebuilt from the bars
    batch BIGINT NOT NULL
);

-- One row per book, session and series that has bars. Lists have one entry per step.
-- All of it is derived from bars.
CREATE TABLE grid (
    book VARCHAR NOT NULL,
    session_date DATE NOT NULL,
    instrument VARCHAR NOT NULL,
    is_spread BOOLEAN NOT NULL,
    rv DOUBLE NOT NULL,
    bipower DOUBLE NOT NULL,
    semivariance_down DOUBLE NOT NULL,
    semivariance_up DOUBLE NOT NULL,
    quarticity DOUBLE NOT NULL,
    sound BOOLEAN NOT NULL,           -- over, and complete enough for rv to be believed
    usable BOOLEAN NOT NULL,          -- sound, and of regular hours
    reason VARCHAR,
    steps_known INTEGER NOT NULL,
    first_price DOUBLE NOT NULL,      -- in logs
    last_price DOUBLE NOT NULL,
    first_contract VARCHAR NOT NULL,
    last_contract VARCHAR NOT NULL,
    ends TIMESTAMPTZ[] NOT NULL,
    returns DOUBLE[] NOT NULL,
    accrued DOUBLE[] NOT NULL,
    quality TINYINT[] NOT NULL,       -- 0 good, 1 flat, 2 stale, 3 missing
    seen SMALLINT[] NOT NULL,         -- how many steps were settled at the time this one ended
    fine FLOAT[],                     -- sum of |return| / sqrt(count) over finer bars
    ranges FLOAT[],                   -- log(high / low)
    volume FLOAT[],
    batch BIGINT NOT NULL
);

-- One row per decision made in building the grid.
CREATE TABLE grid_issues (
    book VARCHAR NOT NULL,
    session_date DATE NOT NULL,
    instrument VARCHAR NOT NULL,
    ts TIMESTAMPTZ NOT NULL,
    kind VARCHAR NOT NULL,
    action VARCHAR NOT NULL,
    detail VARCHAR NOT NULL,
    batch BIGINT NOT NULL
);

-- One row per fit, never changed.
CREATE TABLE fits (
    fit_id VARCHAR NOT NULL,
    book VARCHAR NOT NULL,
    session_date DATE NOT NULL,       -- the session that it serves
    fitted_at TIMESTAMPTZ NOT NULL,
    settings_key VARCHAR NOT NULL,    -- a digest of the book's configuration
    inputs_key VARCHAR NOT NULL,      -- a digest of the history and the events that it was given
    first_session DATE NOT NULL,
    last_session DATE NOT NULL,
    sessions INTEGER NOT NULL,
    daily_model VARCHAR NOT NULL,
    mu DOUBLE NOT NULL,
    sigma DOUBLE NOT NULL,
    coefficients STRUCT(name VARCHAR, estimate DOUBLE, std_error DOUBLE)[] NOT NULL,
    series STRUCT(instrument VARCHAR, m DOUBLE, std_error DOUBLE, rho DOUBLE[])[] NOT NULL,
    step_times VARCHAR[] NOT NULL,    -- the wall clock at the end of each step of rho
    carried_from VARCHAR,             -- the fit whose parameters stand in, after a failed refit
    error VARCHAR,
    batch BIGINT NOT NULL
);

-- One row per recent fit: all that a checkpoint needs. Not published. Compressed, every row would
-- have to be read to get one.
CREATE TABLE forecasters (
    fit_id VARCHAR NOT NULL,
    packed BLOB NOT NULL USING COMPRESSION uncompressed,    -- see pipeline/models/outputs/packing.py
    batch BIGINT NOT NULL
);

-- One row per book, checkpoint, model, series and horizon. Only actual ever changes.
CREATE TABLE forecasts (
    book VARCHAR NOT NULL,
    session_date DATE NOT NULL,
    checkpoint TIMESTAMPTZ NOT NULL,
    model VARCHAR NOT NULL,
    instrument VARCHAR NOT NULL,
    horizon VARCHAR NOT NULL,
    horizon_end TIMESTAMPTZ NOT NULL,
    seen_steps SMALLINT NOT NULL,     -- the horizon covers steps seen_steps + 1 to last_step,
    last_step SMALLINT NOT NULL,      -- and 'day' adds accrued to that
    steps_per_year DOUBLE NOT NULL,
    definition VARCHAR NOT NULL,      -- a digest of the hours, bar and weights that it measures
    accrued DOUBLE NOT NULL,
    mean DOUBLE NOT NULL,
    sd DOUBLE NOT NULL,
    q01 DOUBLE NOT NULL,
    q05 DOUBLE NOT NULL,
    q10 DOUBLE NOT NULL,
    q25 DOUBLE NOT NULL,
    q50 DOUBLE NOT NULL,
    q75 DOUBLE NOT NULL,
    q90 DOUBLE NOT NULL,
    q95 DOUBLE NOT NULL,
    q99 DOUBLE NOT NULL,
    coupling DOUBLE,                  -- cov(i, j) / (mean i * mean j) of the law; NULL for a spread
    actual DOUBLE,
    status VARCHAR NOT NULL,
    origin VARCHAR NOT NULL,
    issued_at TIMESTAMPTZ NOT NULL,
    fit_id VARCHAR NOT NULL,
    batch BIGINT NOT NULL
);

-- One row per book, checkpoint, model, horizon and set of series that share a law.
CREATE TABLE laws (
    book VARCHAR NOT NULL,
    session_date DATE NOT NULL,
    checkpoint TIMESTAMPTZ NOT NULL,
    model VARCHAR NOT NULL,
    horizon VARCHAR NOT NULL,         -- never 'day', which is accrued + 'rest'
    instruments VARCHAR[] NOT NULL,
    law VARCHAR NOT NULL,             -- JSON: see pipeline/liouville/codec.py
    batch BIGINT NOT NULL
);

-- One row per book: its latest backtest.
CREATE TABLE backtests (
    book VARCHAR NOT NULL,
    backtest_id VARCHAR NOT NULL,
    ran_at TIMESTAMPTZ NOT NULL,
    every VARCHAR NOT NULL,
    refit_every INTEGER NOT NULL,
    warm_up INTEGER NOT NULL,
    first_session DATE NOT NULL,
    last_session DATE NOT NULL,
    batch BIGINT NOT NULL
);

CREATE TABLE backtest_forecasts AS FROM forecasts LIMIT 0;

-- One row per book, source, session, model, series, horizon and third of the session.
CREATE TABLE scores (
    book VARCHAR NOT NULL,
    source VARCHAR NOT NULL,
    session_date DATE NOT NULL,
    model VARCHAR NOT NULL,
    instrument VARCHAR NOT NULL,
    horizon VARCHAR NOT NULL,
    time_of_day VARCHAR NOT NULL,
    forecasts INTEGER NOT NULL,
    qlike DOUBLE,
    pinball DOUBLE,
    log_score DOUBLE,
    below_q01 SMALLINT NOT NULL,
    below_q05 SMALLINT NOT NULL,
    below_q10 SMALLINT NOT NULL,
    below_q25 SMALLINT NOT NULL,
    below_q50 SMALLINT NOT NULL,
    below_q75 SMALLINT NOT NULL,
    below_q90 SMALLINT NOT NULL,
    below_q95 SMALLINT NOT NULL,
    below_q99 SMALLINT NOT NULL,
    batch BIGINT NOT NULL
);

INSERT INTO published_tables VALUES
    ('books', ['book']),
    ('grid', ['book', 'session_date']),
    ('grid_issues', ['book', 'session_date']),
    ('fits', ['fit_id']),
    ('forecasts', ['book', 'checkpoint']),
    ('laws', ['book', 'checkpoint']),
    ('backtests', ['book']),
    ('backtest_forecasts', ['book']),
    ('scores', ['book', 'source', 'session_date']);
