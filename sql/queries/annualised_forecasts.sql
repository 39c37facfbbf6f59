-- The public columns of a table of forecasts. The catalogue makes this the view stored.annualised_TABLE.
SELECT
    book, session_date, checkpoint, model, instrument, horizon, accrued, mean, sd,
    q01, q05, q10, q25, q50, q75, q90, q95, q99, actual, status, issued_at, fit_id,
    horizon_end, seen_steps, last_step, steps_per_year, origin, estimated, estimated_steps,
    sqrt(mean * horizons_per_year) AS annualised_vol,
    sqrt(q05 * horizons_per_year) AS annualised_vol_q05,
    sqrt(q95 * horizons_per_year) AS annualised_vol_q95,
    sqrt(actual * horizons_per_year) AS annualised_vol_actual,
    sqrt(mean) AS expected_move
FROM (
    SELECT *, {horizons_per_year} AS horizons_per_year FROM stored.{table}
)
