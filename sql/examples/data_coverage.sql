-- How much history can the fits use, and why not the rest?
SELECT
    book,
    instrument,
    coalesce(split_part(reason, ':', 1), 'usable') AS state,
    count(*) AS sessions,
    min(session_date) AS first_session,
    max(session_date) AS last_session
FROM daily_rv
GROUP BY book, instrument, state
ORDER BY book, instrument, sessions DESC
