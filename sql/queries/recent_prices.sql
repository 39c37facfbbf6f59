-- For each instrument of the book $1, its last $3 sessions that had a price, up to the date $2.
WITH recent AS (
    SELECT book, session_date, instrument
    FROM grid
    WHERE book = $1 AND session_date <= $2 AND isfinite(last_price)
    QUALIFY row_number() OVER (PARTITION BY instrument ORDER BY session_date DESC) <= $3
)

SELECT session_date, instrument, ends, prices, last_price, last_contract
FROM grid
SEMI JOIN recent USING (book, session_date, instrument)
WHERE book = $1
