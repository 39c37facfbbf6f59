-- One row per book, instrument or spread, and horizon: the primary model at the newest checkpoint.
-- Past the close, only adaptive has forecasts.
SELECT
    book, session_date, checkpoint, model, instrument, horizon, accrued, mean, sd,
    q01, q05, q10, q25, q50, q75, q90, q95, q99, actual, status, issued_at, fit_id,
    horizon_end, seen_steps, last_step, steps_per_year, origin,
    timezone(books.timezone, checkpoint) AS local_time,
    annualised_vol, annualised_vol_q05, annualised_vol_q95, expected_move,
    books.simulated, estimated, estimated_steps, annualised_vol_actual
FROM stored.annualised_newest_forecasts
JOIN stored.books USING (book)
WHERE model = books.primary_model OR horizon = 'open' OR horizon LIKE '%d'
