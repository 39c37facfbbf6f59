-- One row per fit, and instrument or spread.
WITH parts AS (
    SELECT
        fit_id, book, session_date, fitted_at, activity_method,
        unnest(series) AS paper,
        unnest(predictive_series) AS chosen
    FROM stored.fits
)

SELECT
    fit_id, book, session_date, fitted_at, paper.instrument,
    coalesce(chosen.m, paper.m) AS m,
    coalesce(chosen.std_error, paper.std_error) AS std_error,
    activity_method AS method,
    paper.m AS paper_m,
    paper.std_error AS paper_std_error,
    coalesce(chosen.m_open, paper.m) AS m_open,
    coalesce(chosen.m_midday, paper.m) AS m_midday,
    coalesce(chosen.m_close, paper.m) AS m_close,
    coalesce(chosen.scale, 1) AS scale
FROM parts
