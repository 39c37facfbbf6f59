-- One row per book, checkpoint, portfolio and horizon: the profit that its positions may make.
-- Its outcomes follow `portfolio_outcomes` in pipeline/evaluation/risk_outcomes.py.
WITH listed AS (
    SELECT
        book, session_date, checkpoint, portfolio, horizon,
        generate_subscripts(contributions, 1) AS place,
        unnest(contributions) AS held,
        unnest(legs) AS leg
    FROM stored.portfolios
),

positions AS (
    SELECT
        book, session_date, checkpoint, portfolio, horizon, place, held.notional,
        coalesce(leg.instrument, held.instrument) AS instrument, leg.contract, leg.leader, leg.spread
    FROM listed
),

located AS (
    SELECT
        positions.*, horizon_end, ends, returns, actual_return IS NOT NULL AS is_known,
        coalesce(list_position(ends, priced_at), 0) + 1 AS first_step,
        list_position(ends, horizon_end) AS final_step
    FROM positions
    JOIN forecast_prices USING (book, session_date, checkpoint, horizon, instrument)
    LEFT JOIN stored.grid USING (book, session_date, instrument)
),

-- A position whose last price is not to be trusted has just the last step, with no return.
steps AS (
    SELECT
        * EXCLUDE (ends, returns),
        unnest(CASE WHEN is_known THEN ends[first_step:final_step] ELSE [horizon_end] END) AS ts,
        unnest(CASE WHEN is_known THEN returns[first_step:final_step] END) AS log_return
    FROM located
),

-- An expiry adds the move of its spread, as last seen where it and the leader both had a bar.
paths AS (
    SELECT
        book, session_date, checkpoint, portfolio, horizon, notional, steps.ts, horizon_end,
        log_return, place,
        sum(log_return) OVER so_far AS of_leader,
        CASE WHEN steps.contract IS NULL THEN 0 ELSE last_value(
            CASE WHEN steps.ts > checkpoint THEN ln(own.close / other.close) - spread END
            IGNORE NULLS
        ) OVER so_far END AS of_spread
    FROM steps
    LEFT JOIN (FROM stored.bars WHERE contract <> '' AND close > 0) AS own
        ON own.instrument = steps.instrument AND own.contract = steps.contract AND own.ts = steps.ts
    LEFT JOIN (FROM stored.bars WHERE contract <> '' AND close > 0) AS other
        ON other.instrument = steps.instrument AND other.contract = leader AND other.ts = steps.ts
    WINDOW so_far AS (
        PARTITION BY book, session_date, checkpoint, portfolio, horizon, place ORDER BY steps.ts
    )
),

moves AS (
    SELECT
        *,
        log_return + coalesce(of_spread, 0) - coalesce(lag(of_spread) OVER so_far, 0) AS move
    FROM paths
    WINDOW so_far AS (
        PARTITION BY book, session_date, checkpoint, portfolio, horizon, place ORDER BY ts
    )
),

profits AS (
    SELECT
        book, session_date, checkpoint, portfolio, horizon, ts,
        coalesce(sum(notional * (exp(of_leader + coalesce(of_spread, 0)) - 1)), 0) AS profit,
        coalesce(sum(notional * move), 0) AS step_profit,
        bool_and(of_leader + of_spread IS NOT NULL OR notional = 0 OR ts < horizon_end) AS is_known
    FROM moves
    GROUP BY book, session_date, checkpoint, portfolio, horizon, ts
),

outcomes AS (
    SELECT
        book, session_date, checkpoint, portfolio, horizon,
        CASE WHEN bool_and(is_known) THEN arg_max(profit, ts) END AS actual,
        CASE WHEN bool_and(is_known) THEN least(min(profit), 0) END AS actual_worst,
        CASE WHEN bool_and(is_known) THEN sum(step_profit * step_profit) END AS actual_variance
    FROM profits
    GROUP BY book, session_date, checkpoint, portfolio, horizon
)

SELECT
    book, session_date, checkpoint, portfolio, horizon, variance, q01, q05, q95, q99, shortfall,
    actual, gross, contributions, baseline_variance, horizon_end, status, origin,
    worst_q01, worst_q05, actual_worst, actual_variance, currency, positions, notes
FROM stored.portfolios
JOIN outcomes USING (book, session_date, checkpoint, portfolio, horizon)
