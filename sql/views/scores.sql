-- One row per book, source, session, model, instrument, horizon and third of the session.
SELECT
    book, source, session_date, model, instrument, horizon, time_of_day, forecasts,
    qlike, pinball, log_score,
    (below_q95 - below_q05) / forecasts AS coverage90,
    below_q01, below_q05, below_q10, below_q25, below_q50, below_q75, below_q90, below_q95, below_q99
FROM stored.scores
