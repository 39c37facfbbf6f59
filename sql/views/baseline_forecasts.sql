-- As backtest_forecasts, for the baselines of each book's latest backtest.
FROM stored.annualised_baseline_forecasts
