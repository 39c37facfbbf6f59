-- One row per span from $start to $end in which an instrument has no bar.
WITH covered AS (
    SELECT ts - to_seconds(bar_seconds) AS opens, ts AS closes
    FROM raw_bars WHERE instrument = $instrument AND ts > $start AND ts <= $end
    UNION ALL SELECT $end, $end
), gaps AS (
    SELECT lag(closes) OVER (ORDER BY closes, opens) AS since, opens AS until FROM covered
)
SELECT coalesce(since, $start), until
FROM gaps
WHERE coalesce(since, $start) < until AND (since IS NULL OR until = $end OR until - since > $pause)
