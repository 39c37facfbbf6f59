-- How has the forecast of the day's volatility moved since the open? Annualised, in percent.
WITH today AS (
    SELECT DISTINCT book, session_date, model FROM latest_forecasts
)

SELECT
    book,
    instrument,
    timezone(books.timezone, checkpoint) AS local_time,
    round(100 * sqrt(mean * sessions_per_year), 1) AS vol,
    round(100 * sqrt(q05 * sessions_per_year), 1) AS vol_low,
    round(100 * sqrt(q95 * sessions_per_year), 1) AS vol_high,
    round(100 * sqrt(actual * sessions_per_year), 1) AS vol_actual
FROM forecasts
JOIN today USING (book, session_date, model)
JOIN books USING (book)
WHERE horizon = 'day'
ORDER BY book, instrument, checkpoint
