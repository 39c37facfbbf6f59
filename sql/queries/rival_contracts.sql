-- One row per instrument, contract of the import $3, and other contract with bars at its times.
WITH hourly AS MATERIALIZED (
    SELECT instrument, ts, contract, close, import_id IS DISTINCT FROM $3 AS is_earlier
    FROM bars
    WHERE ts BETWEEN $1 AND $2 AND epoch_us(ts) % 3_600_000_000 = 0
)

SELECT instrument, new.contract, other.contract, other.is_earlier, median(new.close / other.close)
FROM hourly AS new
JOIN hourly AS other USING (instrument, ts)
WHERE NOT new.is_earlier AND new.contract <> other.contract
GROUP BY instrument, new.contract, other.contract, other.is_earlier
ORDER BY ALL
