-- The worst point on the way to a horizon's end, and what each portfolio held. Every one of these
-- columns is NULL in a row of an earlier format.
ALTER TABLE portfolios ADD COLUMN worst_q01 DOUBLE;
ALTER TABLE portfolios ADD COLUMN worst_q05 DOUBLE;
ALTER TABLE portfolios ADD COLUMN currency VARCHAR;
ALTER TABLE portfolios ADD COLUMN positions VARCHAR;  -- in words, the same at any price
ALTER TABLE portfolios ADD COLUMN notes VARCHAR[];    -- what was left out or assumed
-- One entry for each of `contributions`. For an expiry other than the one that the grid follows,
-- `contract` and `leader` name both as the bars do, and `spread` is the log of their prices' ratio.
ALTER TABLE portfolios ADD COLUMN legs STRUCT(
    instrument VARCHAR, contract VARCHAR, leader VARCHAR, spread DOUBLE
)[];

ALTER TABLE backtest_portfolios ADD COLUMN worst_q01 DOUBLE;
ALTER TABLE backtest_portfolios ADD COLUMN worst_q05 DOUBLE;
ALTER TABLE backtest_portfolios ADD COLUMN actual_worst DOUBLE;
ALTER TABLE backtest_portfolios ADD COLUMN currency VARCHAR;
ALTER TABLE backtest_portfolios ADD COLUMN positions VARCHAR;

ALTER TABLE risk_scores ADD COLUMN below_worst_q01 SMALLINT;
ALTER TABLE risk_scores ADD COLUMN below_worst_q05 SMALLINT;

-- How liouville's m was chosen. It is NULL in a row of an earlier format, which used one of the
-- paper's own methods. `fits.series` keeps the paper's m under every method.
ALTER TABLE fits ADD COLUMN activity_method VARCHAR;
ALTER TABLE backtests ADD COLUMN activity_method VARCHAR;
-- The m in use under the method `predictive`, in the order of `series`.
ALTER TABLE fits ADD COLUMN predictive_series STRUCT(
    instrument VARCHAR, m DOUBLE, std_error DOUBLE, m_open DOUBLE, m_midday DOUBLE, m_close DOUBLE,
    scale DOUBLE
)[];
ALTER TABLE fits ADD COLUMN diagnostics STRUCT(name VARCHAR, statistic DOUBLE, p_value DOUBLE)[];

CREATE TABLE baseline_forecasts AS FROM backtest_forecasts LIMIT 0;

-- One row per book, session and series that the book's latest backtest did not score in full.
CREATE TABLE backtest_left_out (
    book VARCHAR NOT NULL,
    session_date DATE NOT NULL,
    instrument VARCHAR NOT NULL,
    forecasts INTEGER NOT NULL,
    unscored INTEGER NOT NULL,
    reason VARCHAR NOT NULL,
    rv DOUBLE,
    rv_rank INTEGER,
    batch BIGINT NOT NULL
);

INSERT INTO published_tables VALUES ('baseline_forecasts', ['book']), ('backtest_left_out', ['book']);
