-- One row per book: its latest backtest.
SELECT
    book, backtest_id, ran_at, every, refit_every, warm_up, first_session, last_session,
    activity_method
FROM stored.backtests
