-- One row per book.
SELECT
    book, timezone, instruments, spreads, primary_model, bar_minutes, steps_per_session,
    sessions_per_year, simulated
FROM stored.books
