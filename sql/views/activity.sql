-- One row per fit, and instrument or spread.
SELECT fit_id, book, session_date, fitted_at, part.instrument, part.m, part.std_error
FROM (SELECT fit_id, book, session_date, fitted_at, unnest(series) AS part FROM stored.fits)
