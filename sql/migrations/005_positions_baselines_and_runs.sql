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
