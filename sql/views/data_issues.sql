-- One row per decision about doubtful data.
SELECT book, session_date, instrument, ts, kind, action, detail, NULL::INTEGER AS import_id
FROM stored.grid_issues
UNION ALL
SELECT NULL AS book, NULL AS session_date, instrument, ts, kind, action, detail, import_id
FROM stored.import_issues
