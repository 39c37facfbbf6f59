-- One row per book and instrument among $1: the most steps in a row, since the date $2, that had no
-- bar and yet proved to be merely quiet.
WITH recent_bars AS (
    SELECT instrument, ts AS bar_end
    FROM raw_bars
    WHERE list_contains($1::VARCHAR[], instrument) AND ts >= $2::DATE - 1
),
steps AS (
    SELECT book, session_date, instrument, step, ts, bar_minutes
    FROM rv_path JOIN books USING (book)
    WHERE list_contains($1::VARCHAR[], instrument) AND session_date >= $2 AND quality = 'good'
),
quiet AS (
    SELECT steps.book, steps.instrument, session_date, bar_end
    FROM steps ASOF JOIN recent_bars
        ON steps.instrument = recent_bars.instrument AND steps.ts >= recent_bars.bar_end
    WHERE bar_end <= ts - to_minutes(bar_minutes)
),
inactive_runs AS (
    SELECT book, instrument, count(*) AS steps
    FROM quiet
    GROUP BY book, instrument, session_date, bar_end
)
SELECT book, instrument, max(steps) AS steps
FROM inactive_runs
GROUP BY book, instrument
