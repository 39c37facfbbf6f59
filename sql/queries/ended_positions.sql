-- Each leg of the portfolios over the horizons in `ended`, from the checkpoint $1 on, whose outcomes
-- may have changed: with those of their prices, or with the bars of an expiry that they hold.
WITH listed AS (
    SELECT
        portfolios.rowid AS row_id, book, checkpoint, horizon, actual, actual_worst, actual_variance,
        unnest(contributions) AS held,
        unnest(legs) AS leg
    FROM portfolios
    JOIN ended USING (book, checkpoint, horizon)
    WHERE checkpoint >= $1 AND (
        changed OR (actual IS NOT NULL AND actual_worst IS NULL)
        OR list_count(list_transform(legs, lambda each: each.contract)) > 0
    )
)

SELECT
    * EXCLUDE (held, leg), held.notional,
    coalesce(leg.instrument, held.instrument) AS instrument, leg.contract, leg.leader, leg.spread
FROM listed
ORDER BY row_id
