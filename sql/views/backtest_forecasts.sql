-- As forecasts, for the latest backtest of each book.
FROM stored.annualised_backtest_forecasts
