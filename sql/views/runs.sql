-- One row per run of a flow and book that it served.
SELECT run_id, flow, book, scheduled_for, started_at, finished_at, state, error, url
FROM stored.runs
