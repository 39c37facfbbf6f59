-- Scheduled forecasts of prices and portfolios whose outcomes are known, for the books $1 from the
-- session $2 to $3. A price counts as a portfolio with a notional of 1 in its instrument.
WITH prices AS (
    SELECT
        book, session_date, 'price' AS kind, instrument AS name, horizon, variance,
        baseline_variance, q01 / price - 1 AS q01, q05 / price - 1 AS q05,
        q95 / price - 1 AS q95, q99 / price - 1 AS q99, actual_return AS actual, actual_variance
    FROM forecast_prices
    WHERE list_contains($1, book) AND session_date BETWEEN $2 AND $3 AND origin = 'scheduled'
        AND price IS NOT NULL AND actual_return IS NOT NULL
)

FROM prices
UNION ALL BY NAME
SELECT
    book, session_date, 'portfolio' AS kind, portfolio AS name, horizon, variance,
    baseline_variance, q01, q05, q95, q99, actual, actual_variance, worst_q01, worst_q05,
    actual_worst
FROM portfolio_risk
WHERE list_contains($1, book) AND session_date BETWEEN $2 AND $3 AND origin = 'scheduled'
    AND actual IS NOT NULL
