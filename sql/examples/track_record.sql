-- Can the bands be believed, and which model loses least?
SELECT
    book,
    source,
    horizon,
    model,
    sum(forecasts) AS scored,
    round(weighted_avg(coverage90, forecasts), 3) AS coverage90,
    round(weighted_avg(pinball, forecasts), 4) AS pinball,
    round(weighted_avg(qlike, forecasts), 4) AS qlike
FROM scores
GROUP BY book, source, horizon, model
ORDER BY book, source, horizon, pinball
