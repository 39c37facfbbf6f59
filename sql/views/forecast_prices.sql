-- One row per book, checkpoint, instrument and horizon: the range of the price at its end.
WITH issued AS (
    SELECT
        book, session_date, checkpoint, horizon, horizon_end, origin,
        unnest(instruments) AS instrument,
        unnest(statuses) AS status,
        unnest(priced_at) AS priced_at,
        unnest(prices) AS price,
        unnest(variances) AS variance,
        unnest(baseline_variances) AS baseline_variance,
        unnest(q01) AS q01,
        unnest(q05) AS q05,
        unnest(q95) AS q95,
        unnest(q99) AS q99,
        unnest(actual_prices) AS actual,
        unnest(actual_returns) AS actual_return,
        unnest(actual_variances) AS actual_variance
    FROM stored.risk_laws
)

SELECT
    book, session_date, checkpoint, instrument, horizon, price,
    price * exp(q01) AS q01,
    price * exp(q05) AS q05,
    price * exp(q95) AS q95,
    price * exp(q99) AS q99,
    actual, actual_return, variance, baseline_variance, priced_at, horizon_end, status, origin,
    actual_variance
FROM issued
