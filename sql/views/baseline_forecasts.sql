-- As backtest_forecasts, for the baselines of each book's latest backtest.
SELECT
    book, session_date, checkpoint, model, instrument, horizon, accrued, mean, sd,
    q01, q05, q10, q25, q50, q75, q90, q95, q99, actual, status, issued_at, fit_id,
    horizon_end, seen_steps, last_step, steps_per_year, origin, estimated, estimated_steps
FROM stored.baseline_forecasts
