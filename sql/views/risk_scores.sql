-- One row per book, source, session, instrument's price or portfolio, and horizon.
SELECT
    book, source, session_date, kind, name, horizon, forecasts,
    below_q01, below_q05, above_q95, above_q99, pinball, qlike,
    baseline_pinball, baseline_qlike, baseline_beyond_1, below_worst_q01, below_worst_q05
FROM stored.risk_scores
