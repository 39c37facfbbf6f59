-- One row per decision about doubtful data.
SELECT book, session_date, instrument, ts, kind, action, detail
FROM stored.grid_issues
