-- One row per ingest that changed anything.
SELECT
    import_id, imported_at, sources, read_as, instruments, first_ts, last_ts, new, revised,
    unchanged, set_aside, undone_at
FROM stored.imports
