-- One row per fit.
SELECT
    fit_id, book, session_date, fitted_at, first_session, last_session, sessions, daily_model,
    mu, sigma, coefficients, carried_from, error, activity_method, diagnostics
FROM stored.fits
