-- How did each session's volatility compare with its first forecast, over the last three months?
-- Annualised, in percent. For the forecasts that were issued, put forecasts for backtest_forecasts.
SELECT
    book,
    instrument,
    session_date,
    round(100 * annualised_vol, 1) AS vol,
    round(100 * annualised_vol_q05, 1) AS vol_low,
    round(100 * annualised_vol_q95, 1) AS vol_high,
    round(100 * annualised_vol_actual, 1) AS vol_actual
FROM backtest_forecasts
JOIN books USING (book)
WHERE horizon = 'rest' AND model = primary_model
QUALIFY
    checkpoint = min(checkpoint) OVER (PARTITION BY book, instrument, session_date)
    AND session_date > max(session_date) OVER (PARTITION BY book) - INTERVAL 3 MONTH
ORDER BY book, instrument, session_date
