-- One row per book, checkpoint, model, horizon and joint law: the instruments', then each spread's.
SELECT book, session_date, checkpoint, model, horizon, instruments, law
FROM stored.laws
