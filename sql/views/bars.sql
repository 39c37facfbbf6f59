-- One row per instrument and bar.
SELECT instrument, ts, close, open, high, low, volume, nullif(contract, '') AS contract, bar_seconds
FROM stored.bars
