-- How much will each instrument and spread move until the close? In percent.
SELECT
    book,
    instrument,
    local_time,
    status,
    round(100 * expected_move, 2) AS move,
    round(100 * annualised_vol, 1) AS vol,
    round(100 * annualised_vol_q05, 1) AS vol_low,
    round(100 * annualised_vol_q95, 1) AS vol_high
FROM latest_forecasts
WHERE horizon = 'rest'
ORDER BY book, instrument
