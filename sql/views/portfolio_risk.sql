-- One row per book, checkpoint, portfolio and horizon: the profit that its positions may make.
SELECT
    book, session_date, checkpoint, portfolio, horizon, variance, q01, q05, q95, q99, shortfall,
    actual, gross, contributions, baseline_variance, horizon_end, status, origin,
    worst_q01, worst_q05, actual_worst, actual_variance, currency, positions, notes
FROM stored.portfolios
