-- One row per book and live flow whose last run failed, unless a later run has done its work.
WITH latest AS (
    FROM runs
    WHERE flow <> 'backtest' AND state <> 'cancelled'
    QUALIFY row_number() OVER (PARTITION BY book, flow ORDER BY finished_at DESC) = 1
)
SELECT book, flow, error
FROM latest
WHERE state = 'failed' AND NOT EXISTS (
    FROM latest AS later
    WHERE later.state = 'completed' AND later.finished_at > latest.finished_at AND CASE
        WHEN latest.book IS NULL THEN true
        WHEN latest.flow IN ('catch-up', 'prepare') THEN later.book = latest.book
            AND later.flow IN ('catch-up', 'prepare', 'checkpoint')
        ELSE later.book = latest.book AND later.flow = 'catch-up'
    END
)
ORDER BY finished_at DESC
