-- One row per book, instrument or spread, and horizon: the primary model at the newest checkpoint.
-- Past the close, only adaptive has forecasts.
WITH latest AS (
    SELECT
        forecasts.*,
        books.timezone,
        books.simulated,
        steps_per_year / (last_step - CASE WHEN horizon = 'day' THEN 0 ELSE seen_steps END)
            AS horizons_per_year
    FROM stored.newest_forecasts AS forecasts
    JOIN stored.books USING (book)
    WHERE model = books.primary_model OR horizon = 'open' OR horizon LIKE '%d'
)

SELECT
    book, session_date, checkpoint, model, instrument, horizon, accrued, mean, sd,
    q01, q05, q10, q25, q50, q75, q90, q95, q99, actual, status, issued_at, fit_id,
    horizon_end, seen_steps, last_step, steps_per_year, origin,
    timezone(timezone, checkpoint) AS local_time,
    sqrt(mean * horizons_per_year) AS annualised_vol,
    sqrt(q05 * horizons_per_year) AS annualised_vol_q05,
    sqrt(q95 * horizons_per_year) AS annualised_vol_q95,
    sqrt(mean) AS expected_move,
    simulated,
    estimated,
    estimated_steps
FROM latest
