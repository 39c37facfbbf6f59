-- For each instrument of the book $1, its last $3 sessions that had a price, up to the date $2.
SELECT session_date, instrument, first_price, last_price, last_contract
FROM grid
WHERE book = $1 AND session_date <= $2 AND isfinite(last_price)
QUALIFY row_number() OVER (PARTITION BY instrument ORDER BY session_date DESC) <= $3
