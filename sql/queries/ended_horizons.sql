-- The laws of returns of the books $1 whose horizons end at $2 or later and start in a session up
-- to $3, if the bars have reached their ends or they have outcomes. None starts before the date $4.
WITH due AS (
    SELECT unnest($1::VARCHAR[]) AS book, unnest($2::TIMESTAMPTZ[]) AS since,
        unnest($3::DATE[]) AS last
),

reached AS (
    SELECT book, max(ends[steps_known]) AS reached
    FROM grid
    WHERE session_date >= (SELECT min(since)::DATE - 1 FROM due) AND list_contains($1, book)
    GROUP BY book
)

SELECT
    risk_laws.rowid AS row_id, book, session_date, checkpoint, horizon, horizon_end, instruments,
    seen_steps, priced_at, actual_prices, actual_returns, actual_variances
FROM risk_laws
JOIN due USING (book)
LEFT JOIN reached USING (book)
WHERE session_date >= $4 AND session_date <= last AND horizon_end >= since
    AND (horizon_end <= reached OR list_count(actual_returns) > 0)
