-- One row per fit, instrument or spread, and step of a regular session.
WITH clocks AS (
    SELECT fit_id, book, session_date, step_times, unnest(series) AS part
    FROM stored.fits
),

steps AS (
    SELECT
        fit_id, book, session_date, part.instrument,
        generate_subscripts(step_times, 1) AS step,
        unnest(step_times) AS step_time,
        unnest(part.rho) AS rho,
        len(step_times) AS steps
    FROM clocks
)

SELECT
    fit_id, book, session_date, instrument, step, step_time, rho,
    rho * steps * books.bar_minutes AS minutes
FROM steps
LEFT JOIN stored.books USING (book)
