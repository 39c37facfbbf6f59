-- One row per book, session and instrument that the book's latest backtest did not score in full.
SELECT book, session_date, instrument, forecasts, unscored, reason, rv, rv_rank
FROM stored.backtest_left_out
