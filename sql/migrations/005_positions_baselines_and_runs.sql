-- The worst point on the way to a horizon's end, and what each portfolio held. Every one of these
-- columns is NULL in a row of an earlier format.
ALTER TABLE portfolios ADD COLUMN worst_q01 DOUBLE;
ALTER TABLE portfolios ADD COLUMN worst_q05 DOUBLE;
ALTER TABLE portfolios ADD COLUMN currency VARCHAR;
ALTER TABLE portfolios ADD COLUMN positions VARCHAR;  -- in words, the same at any price
ALTER TABLE portfolios ADD COLUMN notes VARCHAR[];    -- what was left out or assumed
-- One entry for each of `contributions`. For an expiry other than the one that the grid follows,
-- `contract` and `leader` name both as the bars do, and `spread` is the log of their prices' ratio.
ALTER TABLE portfolios ADD COLUMN legs STRUCT(
    instrument VARCHAR, contract VARCHAR, leader VARCHAR, spread DOUBLE
)[];

ALTER TABLE backtest_portfolios ADD COLUMN worst_q01 DOUBLE;
ALTER TABLE backtest_portfolios ADD COLUMN worst_q05 DOUBLE;
ALTER TABLE backtest_portfolios ADD COLUMN actual_worst DOUBLE;
ALTER TABLE backtest_portfolios ADD COLUMN currency VARCHAR;
ALTER TABLE backtest_portfolios ADD COLUMN positions VARCHAR;

ALTER TABLE risk_scores ADD COLUMN below_worst_q01 SMALLINT;
ALTER TABLE risk_scores ADD COLUMN below_worst_q05 SMALLINT;

-- How liouville's m was chosen. It is NULL in a row of an earlier format, which used one of the
-- paper's own methods. `fits.series` keeps the paper's m under every method.
ALTER TABLE fits ADD COLUMN activity_method VARCHAR;
ALTER TABLE backtests ADD COLUMN activity_method VARCHAR;
-- The m in use under the method `predictive`, in the order of `series`.
ALTER TABLE fits ADD COLUMN predictive_series STRUCT(
    instrument VARCHAR, m DOUBLE, std_error DOUBLE, m_open DOUBLE, m_midday DOUBLE, m_close DOUBLE,
    scale DOUBLE
)[];
ALTER TABLE fits ADD COLUMN diagnostics STRUCT(name VARCHAR, statistic DOUBLE, p_value DOUBLE)[];

CREATE TABLE baseline_forecasts AS FROM backtest_forecasts LIMIT 0;

-- One row per book, session and series that the book's latest backtest did not score in full.
CREATE TABLE backtest_left_out (
    book VARCHAR NOT NULL,
    session_date DATE NOT NULL,
    instrument VARCHAR NOT NULL,
    forecasts INTEGER NOT NULL,
    unscored INTEGER NOT NULL,
    reason VARCHAR NOT NULL,
    rv DOUBLE,
    rv_rank INTEGER,
    batch BIGINT NOT NULL
);

INSERT INTO published_tables VALUES ('baseline_forecasts', ['book']), ('backtest_left_out', ['book']);

-- Outcomes are stored beside their forecasts, by pipeline/store/results/outcomes.py. They are all that ever
-- changes in these rows. A list has one entry per instrument, and is NULL until its horizon ends.
ALTER TABLE risk_laws ADD COLUMN actual_prices DOUBLE[];
ALTER TABLE risk_laws ADD COLUMN actual_returns DOUBLE[];
ALTER TABLE risk_laws ADD COLUMN actual_variances DOUBLE[];
ALTER TABLE portfolios ADD COLUMN actual DOUBLE;
ALTER TABLE portfolios ADD COLUMN actual_worst DOUBLE;
ALTER TABLE portfolios ADD COLUMN actual_variance DOUBLE;

-- The views of format 4 read outcomes from the grid. This keeps those that they showed.
CREATE TEMPORARY TABLE shown AS
WITH issued AS (
    SELECT
        rowid AS row_id, book, session_date, checkpoint, horizon, horizon_end, last_step,
        generate_subscripts(instruments, 1) AS place, unnest(instruments) AS instrument,
        unnest(seen_steps) AS seen_steps, unnest(priced_at) AS priced_at
    FROM risk_laws
),

located AS (
    SELECT
        *,
        list_position(ends, horizon_end) AS final,
        CASE
            WHEN seen_steps > 0 THEN list_position(ends, priced_at)
            WHEN final = last_step THEN 0
        END AS skipped,
        list_filter(prices[:final + 1], lambda p: isfinite(p)) AS path,
        prices[final + 1] AS price,
        returns[skipped + 1:final] AS moves,
        final <= steps_known AND skipped IS NOT NULL AND CASE
            WHEN quality[final] IN (0, 4) THEN true
            WHEN quality[final] IN (1, 2) AND (price = list_min(path)) <> (price = list_max(path))
                THEN true
            ELSE sound AND final - skipped
                >= 10 * len(list_filter(quality[skipped + 1:final], lambda q: q IN (1, 2, 3)))
        END AS counts
    FROM issued
    LEFT JOIN grid USING (book, session_date, instrument)
)

SELECT
    row_id, book, checkpoint, horizon, instrument, place,
    CASE WHEN counts AND isfinite(price) THEN price END AS price,
    CASE WHEN counts THEN exp(list_sum(moves)) - 1 END AS simple_return,
    CASE WHEN counts THEN list_sum(list_transform(moves, lambda r: r * r)) END AS squares
FROM located;

UPDATE risk_laws SET actual_prices = a, actual_returns = b, actual_variances = c
FROM (
    SELECT
        row_id, list(price ORDER BY place) AS a, list(simple_return ORDER BY place) AS b,
        list(squares ORDER BY place) AS c
    FROM shown
    GROUP BY row_id
)
WHERE risk_laws.rowid = row_id;

UPDATE portfolios SET actual = profit
FROM (
    SELECT held.row_id, coalesce(sum(notional * simple_return), 0) AS profit
    FROM (
        SELECT rowid AS row_id, book, checkpoint, horizon, unnest(contributions, max_depth := 2)
        FROM portfolios
    ) AS held
    JOIN shown USING (book, checkpoint, horizon, instrument)
    GROUP BY held.row_id
    HAVING bool_and(simple_return IS NOT NULL OR notional = 0)
)
WHERE portfolios.rowid = row_id;

DROP TABLE shown;

-- A session is complete if it is over, and enough of it was observed to believe its variance.
ALTER TABLE grid RENAME COLUMN sound TO complete;
