-- One row per book, checkpoint, model, horizon and pair of instruments, in alphabetical order.
WITH legs AS (
    SELECT
        book, session_date, checkpoint, model, horizon, instrument, sd, coupling, status,
        issued_at, fit_id,
        mean - if(horizon = 'day', accrued, 0) AS to_come
    FROM stored.forecasts
    WHERE coupling IS NOT NULL
)

SELECT
    book, session_date, checkpoint, model,
    a.instrument AS instrument_a,
    b.instrument AS instrument_b,
    horizon,
    a.coupling * a.to_come * b.to_come AS covariance,
    covariance / (a.sd * b.sd) AS correlation,
    if(b.status = 'stale', b.status, a.status) AS status,
    a.issued_at,
    a.fit_id
FROM legs AS a
JOIN legs AS b USING (book, session_date, checkpoint, model, horizon)
WHERE a.instrument < b.instrument
