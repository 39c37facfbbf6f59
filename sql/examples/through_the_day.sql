-- How has the forecast of the day's volatility moved since the open? Annualised, in percent.
WITH today AS (
    SELECT DISTINCT book, session_date, model FROM latest_forecasts
)

SELECT
    book,
    instrument,
    timezone(books.timezone, checkpoint) AS local_time,
    round(100 * annualised_vol, 1) AS vol,
    round(100 * annualised_vol_q05, 1) AS vol_low,
    round(100 * annualised_vol_q95, 1) AS vol_high,
    round(100 * annualised_vol_actual, 1) AS vol_actual
FROM forecasts
JOIN today USING (book, session_date, model)
JOIN books USING (book)
WHERE horizon = 'day'
ORDER BY book, instrument, checkpoint
