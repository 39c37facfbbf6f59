-- If one instrument turns out wilder than forecast, how likely is it that another does too?
WITH newest AS (
    SELECT DISTINCT book, checkpoint, model FROM latest_forecasts
)

SELECT book, instrument_a, instrument_b, round(correlation, 2) AS correlation_of_variances
FROM forecast_pairs
JOIN newest USING (book, checkpoint, model)
WHERE horizon = 'rest'
ORDER BY book, correlation DESC
