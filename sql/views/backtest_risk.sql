-- As portfolio_risk, for the latest backtest of each book, which held its `positions` throughout.
SELECT
    book, session_date, checkpoint, portfolio, horizon, variance, q01, q05, q95, q99, shortfall,
    actual, gross, baseline_variance, horizon_end, status,
    worst_q01, worst_q05, actual_worst, currency, positions
FROM stored.backtest_portfolios
