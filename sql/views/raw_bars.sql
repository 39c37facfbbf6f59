-- One row per instrument, contract and bar, as last delivered.
SELECT
    instrument, ts, close, open, high, low, volume, nullif(contract, '') AS contract, bar_seconds,
    import_id
FROM stored.bars
